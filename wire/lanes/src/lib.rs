//! The BLAKE3 hashes of many small inputs at once.
//!
//! BLAKE3 uses its wide SIMD lanes only within a long input, so a small request takes several times
//! longer per byte than a large one. Small requests that come together can share the lanes instead.
//! The `blake3` crate does that for the chunks of one input, through functions that it exports but
//! does not promise to keep: hence its pinned version, and the test against its ordinary hash.

use blake3::platform::{Platform, le_bytes_from_words_32, words_from_le_bytes_32};
use blake3::{BLOCK_LEN, IncrementCounter, OUT_LEN};

/// The widest that any platform hashes at once.
const LANES: usize = 16;

/// The initial value and the flags, from the BLAKE3 specification.
const IV: [u32; 8] = [
    0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A, 0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19,
];
const CHUNK_START: u8 = 1;
const CHUNK_END: u8 = 2;
const ROOT: u8 = 8;

/// Calls `each` with every input and its BLAKE3 hash, in order, while the input is in the cache.
pub fn for_each_hash<'a, E>(
    inputs: &[&'a [u8]],
    mut each: impl FnMut(&'a [u8], [u8; OUT_LEN]) -> Result<(), E>,
) -> Result<(), E> {
    // Lanes take only whole blocks, so a short last one goes alone.
    let shape = |input: &[u8]| {
        (
            input.len() / BLOCK_LEN,
            input.len().is_multiple_of(BLOCK_LEN),
        )
    };
    let alike = inputs.chunk_by(|a, b| shape(a) == shape(b));
    for group in alike.flat_map(|run| run.chunks(LANES)) {
        macro_rules! by_length {
            ($($blocks:literal)*) => {
                match shape(group[0]).0 {
                    $($blocks if group.len() > 1 => Some(side_by_side::<{ $blocks * BLOCK_LEN }>(group)),)*
                    _ => None,
                }
            };
        }
        // Less than one chunk of 16 blocks. A longer input is a tree.
        let ids = by_length!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
        for (lane, input) in group.iter().enumerate() {
            let id = ids
                .as_ref()
                .map_or_else(|| blake3::hash(input).into(), |ids| ids[lane]);
            each(input, id)?;
        }
    }
    Ok(())
}

/// Hashes inputs that all have `LEADING` bytes, or all have part of a block more.
fn side_by_side<const LEADING: usize>(group: &[&[u8]]) -> [[u8; OUT_LEN]; LANES] {
    let platform = Platform::detect();
    let leading: [&[u8; LEADING]; LANES] = std::array::from_fn(|lane| {
        group[lane.min(group.len() - 1)]
            .first_chunk()
            .expect("the group was made by length")
    });
    let mut states = [[0; OUT_LEN]; LANES];
    let (leading, out) = (&leading[..group.len()], states.as_flattened_mut());
    let is_whole = group[0].len() == LEADING;
    platform.hash_many(
        leading,
        &IV,
        0,
        IncrementCounter::No,
        0,
        CHUNK_START,
        if is_whole { CHUNK_END | ROOT } else { 0 },
        out,
    );
    if is_whole {
        return states;
    }
    for (input, state) in group.iter().zip(&mut states) {
        let (last, mut block) = (&input[LEADING..], [0; BLOCK_LEN]);
        block[..last.len()].copy_from_slice(last);
        let mut words = words_from_le_bytes_32(state);
        platform.compress_in_place(&mut words, &block, last.len() as u8, 0, CHUNK_END | ROOT);
        *state = le_bytes_from_words_32(&words);
    }
    states
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_in_every_company_gets_its_ordinary_hash() {
        let bytes: Vec<u8> = (0..1200u32).map(|n| (n * 31 % 251) as u8).collect();
        for company in [1, 2, 5, 16, 19] {
            let slices = |length| (0..company).map(move |start| start..start + length);
            let inputs: Vec<_> = (0..1100)
                .flat_map(slices)
                .map(|range| &bytes[range])
                .collect();
            let mut ids = Vec::new();
            let collected: Result<(), ()> = for_each_hash(&inputs, |_, id| {
                ids.push(id);
                Ok(())
            });
            assert!(
                collected.is_ok()
                    && ids
                        .into_iter()
                        .eq(inputs.iter().map(|input| *blake3::hash(input).as_bytes()))
            );
        }
    }
}
