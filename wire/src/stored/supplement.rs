//! What a statement says besides the fields of version 1.
//!
//! It follows the heads as further words, so that statements which are signed and stored keep their
//! encoding. The first such word has its top bit set, which no slot has, and counts the tree's
//! leaves. If its next bit is set too, five words give the end of the window of keyed requests. Then
//! come four words for each peak, and four for the reconfiguration state if there is one.

use crate::tree::Frontier;
use crate::{Checkpoint, Committee, Digest, Signature, Slot, Statement, WindowEnd, WindowKind};

const MARK: u64 = 1 << 63;
const HAS_KEYED: u64 = 1 << 62;

/// What a statement says from version 2 on, besides the fields of version 1.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Supplement {
    /// Empty in version 1.
    pub tree: Frontier,
    /// Empty before version 3.
    pub keyed: WindowEnd,
    /// The hash of the reconfiguration state, from the first reconfiguration message of an epoch on.
    pub reconfig: Option<Digest>,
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
    pub fn supplement(&self) -> Supplement {
        self.read_supplement().unwrap_or_default()
    }

    fn read_supplement(&self) -> Option<Supplement> {
        let Some((first, words)) = self.heads[self.queues()..].split_first() else {
            return Some(Supplement::default());
        };
        let digest = |words: &[Slot; 4]| {
            Digest(std::array::from_fn(|at| {
                words[at / 8].0.to_le_bytes()[at % 8]
            }))
        };
        let (mut keyed, mut words) = (WindowEnd::default(), words);
        if first.0 & HAS_KEYED != 0 {
            let count = words.split_off_first()?.0;
            let hash = digest(words.split_off(..4)?.first_chunk()?);
            keyed = (count > 0).then_some(WindowEnd { count, hash })?;
        }
        let (hashes, odd) = words.as_chunks::<4>();
        let (leaves, mut hashes) = (first.0 % HAS_KEYED, hashes.iter().map(digest));
        let peaks = hashes.by_ref().take(leaves.count_ones() as usize).collect();
        let (tree, reconfig) = (Frontier { leaves, peaks }, hashes.next());
        let is_whole = tree.is_valid() && odd.is_empty() && hashes.next().is_none();
        is_whole.then_some(Supplement {
            tree,
            keyed,
            reconfig,
        })
    }

    /// The same with this in place of any supplement that it had.
    pub fn with(
        mut self,
        Supplement {
            tree,
            keyed,
            reconfig,
        }: Supplement,
    ) -> Self {
        let words = |hash: &Digest| {
            let word = |at: usize| std::array::from_fn(|byte| hash.0[8 * at + byte]);
            [0, 1, 2, 3].map(|at| Slot(u64::from_le_bytes(word(at))))
        };
        self.heads.truncate(self.queues());
        if keyed.count > 0 {
            (self.heads).extend([MARK | HAS_KEYED | tree.leaves, keyed.count].map(Slot));
            self.heads.extend(words(&keyed.hash));
        } else if tree.leaves > 0 || reconfig.is_some() {
            self.heads.push(Slot(MARK | tree.leaves));
        }
        (self.heads).extend(tree.peaks.iter().chain(&reconfig).flat_map(words));
        self
    }

    /// The same with this in place of any reconfiguration state that it named.
    pub fn with_reconfig(&self, reconfig: Option<Digest>) -> Self {
        let supplement = self.supplement();
        self.clone().with(Supplement {
            reconfig,
            ..supplement
        })
    }

    /// How far a deduplication window has come.
    pub fn window(&self, kind: WindowKind) -> WindowEnd {
        let (count, hash) = (self.ledger.requests, self.window_hash);
        [WindowEnd { count, hash }, self.supplement().keyed][kind]
    }

    /// The hash of its reconfiguration state, if it has one.
    pub fn reconfig(&self) -> Option<Digest> {
        self.supplement().reconfig
    }

    /// The same without its supplement.
    pub fn bare(&self) -> Self {
        self.clone().with(Supplement::default())
    }

    /// Whether it has the shape of a statement of `committee`.
    pub fn fits(&self, committee: Committee) -> bool {
        self.queues() == committee.size() && self.read_supplement().is_some()
    }
}

impl Checkpoint {
    /// Whether it is the [opening](crate::membership::Handover::opening) of an epoch, which nobody
    /// signed.
    pub fn is_opening(&self) -> bool {
        let round = self.statement.ledger.round;
        let epoch = crate::membership::Epoch::of(round);
        self.signature == Signature::default() && epoch.0 > 0 && round == epoch.first_round()
    }
}
