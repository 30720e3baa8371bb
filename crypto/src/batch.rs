//! Batch verification: many checks folded into two pairings, and bisection when the fold fails.
//!
//! Each fold draws fresh 128-bit weights after the signatures are fixed, so errors cancel with
//! probability 2^-128. That holds only in a group of prime order. The curve's cofactor has factors
//! as small as 3, so every point's subgroup is checked by itself first.

use rand::RngCore;

use crate::curve::{G1, G2, Prepared};
use crate::{PublicKeys, Signature};

const WEIGHT_BITS: usize = 128;
const WEIGHT_BYTES: usize = WEIGHT_BITS / 8;
/// Share keys never change, so their weights are cut into digits over precomputed multiples.
const DIGIT_BITS: usize = 7;
const DIGITS: usize = WEIGHT_BITS.div_ceil(DIGIT_BITS);

/// `key` times the place value of each digit of a weight.
pub fn digit_multiples(key: G2) -> Vec<G2> {
    std::iter::successors(Some(key), |key| Some(key.shifted(DIGIT_BITS)))
        .take(DIGITS)
        .collect()
}

/// For each hashed message and signature, whether `key` made it.
pub fn verify_signatures(key: &Prepared, signed: &[(G1, &Signature)]) -> Vec<bool> {
    let candidates = signed
        .iter()
        .map(|&(hashed, signature)| Some((hashed, G1::decompress_checked(signature)?)));
    sift(candidates, |hashes, signatures| {
        if let ([hashed], [signature]) = (hashes, signatures) {
            return key.signed(hashed, signature);
        }
        let weights = random_weights(signatures.len());
        key.signed(&fold(hashes, &weights), &fold(signatures, &weights))
    })
}

/// For each share of one hashed message, whether its signer made it.
pub fn verify_shares(keys: &PublicKeys, hashed: &G1, shares: &[(u16, Signature)]) -> Vec<bool> {
    let candidates = shares.iter().map(|(signer, share)| {
        keys.share(*signer)?;
        Some((*signer, G1::decompress_checked(share)?))
    });
    sift(candidates, |signers, shares| {
        if let ([signer], [share]) = (signers, shares) {
            return keys
                .share(*signer)
                .is_some_and(|key| key.signed(hashed, share));
        }
        let weights = random_weights(shares.len());
        let multiples: Vec<G2> = signers
            .iter()
            .flat_map(|&s| keys.multiples(s))
            .copied()
            .collect();
        let digits: Vec<u8> = weights.as_chunks().0.iter().flat_map(digits).collect();
        G2::weighted_sum(&multiples, &digits, DIGIT_BITS).signed(hashed, &fold(shares, &weights))
    })
}

fn random_weights(count: usize) -> Vec<u8> {
    let mut weights = vec![0; count * WEIGHT_BYTES];
    rand::rng().fill_bytes(&mut weights);
    weights
}

fn digits(weight: &[u8; WEIGHT_BYTES]) -> [u8; DIGITS] {
    let weight = u128::from_le_bytes(*weight);
    std::array::from_fn(|place| (weight >> (place * DIGIT_BITS)) as u8 & ((1 << DIGIT_BITS) - 1))
}

fn fold(points: &[G1], weights: &[u8]) -> G1 {
    G1::weighted_sum(points, weights, WEIGHT_BITS)
}

/// Which candidates are valid, given a test of whether all in a run are. `None` is invalid.
fn sift<T>(
    candidates: impl Iterator<Item = Option<(T, G1)>>,
    all_valid: impl Fn(&[T], &[G1]) -> bool,
) -> Vec<bool> {
    let (mut verdicts, mut places, mut claims, mut points) = (vec![], vec![], vec![], vec![]);
    for (place, candidate) in candidates.enumerate() {
        verdicts.push(false);
        if let Some((claim, point)) = candidate {
            places.push(place);
            claims.push(claim);
            points.push(point);
        }
    }
    let mut runs = Vec::from_iter((!places.is_empty()).then_some(0..places.len()));
    while let Some(run) = runs.pop() {
        if all_valid(&claims[run.clone()], &points[run.clone()]) {
            places[run].iter().for_each(|&place| verdicts[place] = true);
        } else if run.len() > 1 {
            let middle = run.start.midpoint(run.end);
            runs.extend([run.start..middle, middle..run.end]);
        }
    }
    verdicts
}
