//! The pieces in which the log keeps its [tree](alea_wire::tree).

use alea_wire::tree::Frontier;
use alea_wire::{Digest, Stored};
use rkyv::{Archive, Deserialize, Serialize};

/// The part of the tree that one segment or block range adds.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Subtree {
    pub start: Frontier,
    /// The position after each block, and its root.
    pub leaves: Vec<(u64, Digest)>,
}

impl Stored for Subtree {}

impl Subtree {
    /// The tree after the first `count` of its leaves.
    pub fn after(&self, count: usize) -> Frontier {
        let leaves = self.leaves.iter().take(count);
        self.start.clone().with(leaves.map(|leaf| leaf.1))
    }

    /// The tree before the block that holds `position`.
    pub fn before(&self, position: u64) -> Frontier {
        self.after(self.leaves.partition_point(|leaf| leaf.0 <= position))
    }
}
