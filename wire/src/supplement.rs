//! What a statement says besides the fields of release 0.1.0: the log's tree, and an annex's hash.
//!
//! They follow the heads as further words, so the statement's type and encoding are unchanged. The
//! first such word has its top bit set, which no slot has, and counts the tree's leaves. Then come
//! four words for each peak, and four for the annex if there is one.

use crate::tree::Frontier;
use crate::{Checkpoint, Committee, Digest, Signature, Slot, Statement};

const MARK: u64 = 1 << 63;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Supplement {
    /// Empty in version 1.
    pub tree: Frontier,
    pub annex: Option<Digest>,
}

/// The state hash of a statement whose tree has `root`, and whose fields hash to `rest`.
pub fn state_hash(rest: Digest, root: Digest) -> Digest {
    let both = [rest.0, root.0];
    Digest(blake3::derive_key(
        "alea v2 checkpoint state",
        both.as_flattened(),
    ))
}

impl Statement {
    fn queues(&self) -> usize {
        (self.heads.iter().take_while(|head| head.0 < MARK)).count()
    }

    /// Empty if it has none, or one that is malformed.
    #[doc(hidden)]
    pub fn supplement(&self) -> Supplement {
        self.read_supplement().unwrap_or_default()
    }

    fn read_supplement(&self) -> Option<Supplement> {
        let Some((first, words)) = self.heads[self.queues()..].split_first() else {
            return Some(Supplement::default());
        };
        let (hashes, odd) = words.as_chunks::<4>();
        let digest = |words: &[Slot; 4]| {
            Digest(std::array::from_fn(|at| {
                words[at / 8].0.to_le_bytes()[at % 8]
            }))
        };
        let (leaves, mut hashes) = (first.0 - MARK, hashes.iter().map(digest));
        let peaks = hashes.by_ref().take(leaves.count_ones() as usize).collect();
        let (tree, annex) = (Frontier { leaves, peaks }, hashes.next());
        let is_whole = tree.is_valid() && odd.is_empty() && hashes.next().is_none();
        is_whole.then_some(Supplement { tree, annex })
    }

    /// The same with this in place of any that it had.
    #[doc(hidden)]
    pub fn with(mut self, tree: &Frontier, annex: Option<Digest>) -> Self {
        self.heads.truncate(self.queues());
        if tree.leaves > 0 || annex.is_some() {
            self.heads.push(Slot(MARK + tree.leaves));
            let words = (tree.peaks.iter().chain(&annex)).flat_map(|hash| hash.0.as_chunks().0);
            (self.heads).extend(words.map(|word| Slot(u64::from_le_bytes(*word))));
        }
        self
    }

    /// The hash of its annex, if it has one.
    #[doc(hidden)]
    pub fn annex(&self) -> Option<Digest> {
        self.supplement().annex
    }

    /// The same without its supplement.
    #[doc(hidden)]
    pub fn bare(&self) -> Self {
        self.clone().with(&Frontier::default(), None)
    }

    /// Whether it has the shape of a statement of `committee`.
    #[doc(hidden)]
    pub fn fits(&self, committee: Committee) -> bool {
        self.queues() == committee.size() && self.read_supplement().is_some()
    }
}

impl Checkpoint {
    /// Whether it is the [opening](crate::membership::Handover::opening) of an epoch, which nobody
    /// signed.
    #[doc(hidden)]
    pub fn is_opening(&self) -> bool {
        let round = self.statement.ledger.round;
        let epoch = crate::membership::Epoch::of(round);
        self.signature == Signature::default() && epoch.0 > 0 && round == epoch.first_round()
    }
}
