//! The append-only Merkle tree over a version 2 log, a mountain range.
//!
//! Its leaves are the blocks that add a request. Each of those is the root of a small tree of the
//! same shape, whose leaves are runs of [`LEAF_ENTRIES`] entries. So it hashes ids and positions,
//! and no payload.
//!
//! A parent is the hash of 64 bytes, and a run never has that length. So a path that leads to a
//! signed root starts at true entries, whatever shape it claims.

use crate::hashing::for_each_id;
use crate::{Digest, Entry};
use rkyv::{Archive, Deserialize, Serialize};
use std::convert::Infallible;

/// More would hash faster, and make every proof longer.
pub const LEAF_ENTRIES: usize = 8;

/// All that it takes to go on with a tree.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, Default, PartialEq, Eq)]
pub struct Frontier {
    /// How many leaves it has.
    pub leaves: u64,
    /// The roots of its full subtrees, one for each bit of `leaves`, the largest first.
    pub peaks: Vec<Digest>,
}

/// One step from a leaf towards the root, with the hash on the other side.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sibling {
    /// It is hashed first.
    Left(Digest),
    /// It is hashed second.
    Right(Digest),
}

fn parent(left: &Digest, right: &Digest) -> Digest {
    Digest(blake3::hash([left.0, right.0].as_flattened()).into())
}

/// `node` under each of `peaks` in turn, from the last.
fn under(peaks: &[Digest], node: Digest) -> Digest {
    (peaks.iter()).rfold(node, |right, left| parent(left, &right))
}

/// The hash of up to [`LEAF_ENTRIES`] entries. Any more are left out.
pub fn leaf(entries: &[Entry]) -> Digest {
    let mut bytes = [[0; Entry::BYTES]; LEAF_ENTRIES];
    (bytes.iter_mut().zip(entries)).for_each(|(bytes, entry)| *bytes = entry.to_bytes());
    let used = &bytes[..entries.len().min(LEAF_ENTRIES)];
    Digest(blake3::hash(used.as_flattened()).into())
}

/// The root of a block's own tree. A block that adds nothing has none.
pub fn block_root(entries: &[Entry]) -> Option<Digest> {
    let bytes = Vec::from_iter(entries.iter().map(|entry| entry.to_bytes()));
    let mut level = hash_each(bytes.as_flattened().chunks(LEAF_ENTRIES * Entry::BYTES));
    // A node without a partner moves up as it is, which joins the peaks from the right.
    while level.len() > 1 {
        let odd = (level.len() % 2 == 1).then(|| level.pop()).flatten();
        level = hash_each(level.chunks(2).map(<[_]>::as_flattened));
        level.extend(odd);
    }
    level.pop().map(Digest)
}

/// Runs and pairs are as short as small requests, and so are hashed side by side like those.
fn hash_each<'a>(inputs: impl Iterator<Item = &'a [u8]>) -> Vec<[u8; 32]> {
    let inputs = Vec::from_iter(inputs);
    let mut hashes = Vec::with_capacity(inputs.len());
    let Ok(()) = for_each_id(&inputs, |_, hash| {
        hashes.push(hash.0);
        Ok::<_, Infallible>(())
    });
    hashes
}

/// The path from the run that holds entry `index` to its block's root.
pub fn block_path(entries: &[Entry], index: usize) -> Vec<Sibling> {
    let leaves = Vec::from_iter(entries.chunks(LEAF_ENTRIES).map(leaf));
    let over = |leaves: &[Digest]| Frontier::default().with(leaves.iter().copied());
    let (whole, before) = (over(&leaves), over(&leaves[..index / LEAF_ENTRIES]));
    let right = |(level, last): (u32, u64)| {
        over(&leaves[..=last as usize][last as usize + 1 - (1 << level)..]).root()
    };
    let rights = whole.right_of(before.leaves).filter_map(right);
    whole.path(&before, rights)
}

/// Where `path` leads from `node`.
pub fn climb(node: Digest, path: &[Sibling]) -> Digest {
    path.iter().fold(node, |node, sibling| match sibling {
        Sibling::Left(left) => parent(left, &node),
        Sibling::Right(right) => parent(&node, right),
    })
}

impl Frontier {
    /// Whether it has as many peaks as it should. Check one from a peer or a file.
    pub fn is_valid(&self) -> bool {
        self.leaves < 1 << 62 && self.peaks.len() == self.leaves.count_ones() as usize
    }

    /// Appends a leaf.
    pub fn push(&mut self, leaf: Digest) {
        let joined = self.leaves.trailing_ones();
        let peak = self.top(leaf, joined);
        self.peaks.truncate(self.peaks.len() - joined as usize);
        self.peaks.push(peak);
        self.leaves += 1;
    }

    /// Appends leaves.
    pub fn with(mut self, leaves: impl IntoIterator<Item = Digest>) -> Self {
        leaves.into_iter().for_each(|leaf| self.push(leaf));
        self
    }

    /// The root of the subtree of 2^`level` leaves that `next` would complete.
    pub fn top(&self, next: Digest, level: u32) -> Digest {
        under(
            &self.peaks[self.peaks.len().saturating_sub(level as usize)..],
            next,
        )
    }

    /// None if it is empty.
    pub fn root(&self) -> Option<Digest> {
        (self.peaks.split_last()).map(|(last, peaks)| under(peaks, *last))
    }

    /// The height of the peak over leaf `index`, which it must have.
    fn height_over(&self, index: u64) -> u32 {
        (self.leaves ^ index).ilog2()
    }

    /// The subtrees to the right of leaf `index` under its peak, lowest first: the level and the
    /// last leaf of each.
    pub fn right_of(&self, index: u64) -> impl Iterator<Item = (u32, u64)> + use<> {
        let levels = (0..self.height_over(index)).filter(move |level| index >> level & 1 == 0);
        levels.map(move |level| (level, index | ((2 << level) - 1)))
    }

    /// The path to its root from the leaf that came after `before`. `rights` are the roots of the
    /// subtrees [to the right](Self::right_of) of that.
    pub fn path(&self, before: &Self, rights: impl IntoIterator<Item = Digest>) -> Vec<Sibling> {
        let (index, height) = (before.leaves, self.height_over(before.leaves));
        let mut lefts = before.peaks.iter().rev().copied().map(Sibling::Left);
        let mut rights = rights.into_iter().map(Sibling::Right);
        let step = |level: u32| match index >> level & 1 {
            0 => rights.next(),
            _ => lefts.next(),
        };
        let mut path = Vec::from_iter((0..height).filter_map(step));
        let later = &self.peaks[(self.leaves >> height).count_ones() as usize..];
        path.extend((later.split_last()).map(|(last, peaks)| Sibling::Right(under(peaks, *last))));
        path.extend(lefts);
        path
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RequestId;

    fn entries(count: u64) -> Vec<Entry> {
        let entry = |position| Entry {
            id: RequestId([position as u8; 32]),
            position,
        };
        (0..count).map(entry).collect()
    }

    #[test]
    fn every_entry_of_every_size_of_block_has_a_short_path_to_its_root() {
        for count in (1..150).chain([1024, 1025]) {
            let entries = entries(count);
            let longest = (count.div_ceil(8).next_power_of_two()).ilog2() as usize;
            for (run, index) in entries.chunks(8).zip((0..).step_by(8)) {
                let path = block_path(&entries, index + run.len() - 1);
                assert_eq!(Some(climb(leaf(run), &path)), block_root(&entries));
                assert!(path.len() <= longest, "{index} of {count}");
            }
        }
        assert_eq!(block_root(&[]), None);
    }

    #[test]
    fn the_root_joins_the_peaks_from_the_right() {
        let [a, b, c, d, e, f, g] = [1, 2, 3, 4, 5, 6, 7].map(|byte| Digest([byte; 32]));
        let four = parent(&parent(&a, &b), &parent(&c, &d));
        let tree = Frontier::default().with([a, b, c, d, e, f, g]);
        assert_eq!(tree.peaks, [four, parent(&e, &f), g]);
        let three = parent(&parent(&e, &f), &g);
        assert_eq!(tree.root(), Some(parent(&four, &three)));
    }
}
