//! The versions of a cluster's rules.

use rkyv::{Archive, Deserialize, Serialize};
use std::fmt;

/// Which rules turn a cluster's batches into its log. A cluster keeps the version that it was made
/// with until its next change of epoch. Every difference between the versions is a method here.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Version {
    /// The first rules.
    One = 1,
    /// A request may name its predecessor, and checkpoints sign a tree over the log.
    Two = 2,
    /// Keyed requests are remembered in a window of their own.
    Three = 3,
}

impl Version {
    /// The version of new clusters.
    pub const LATEST: Self = Self::Three;

    /// The version with this number, if this release knows it.
    pub fn new(number: u64) -> Option<Self> {
        [Self::One, Self::Two, Self::Three]
            .into_iter()
            .find(|&version| version as u64 == number)
    }

    /// Whether a request that names a [predecessor](crate::Request::predecessor) can be ordered.
    pub fn has_predecessors(self) -> bool {
        self >= Self::Two
    }

    /// Whether blocks enter the tree by which single transactions are proved.
    pub fn has_tree(self) -> bool {
        self >= Self::Two
    }

    /// Whether [keyed](crate::Request::is_keyed) requests are remembered apart from the others.
    pub fn has_keyed_window(self) -> bool {
        self >= Self::Three
    }
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (*self as u16).fmt(formatter)
    }
}
