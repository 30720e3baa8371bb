//! The versions of a cluster's rules.

use std::fmt;

/// Which rules turn a cluster's batches into its log. A cluster keeps the version that it was made
/// with until its first change of epoch. Every difference between the versions is a method here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Version {
    /// The rules of release 0.1.0.
    One = 1,
    /// A request may name its predecessor, and checkpoints sign a tree over the log.
    Two = 2,
}

impl Version {
    /// The version of new clusters.
    pub const LATEST: Self = Self::Two;

    /// The version with this number, if this release knows it.
    pub fn new(number: u64) -> Option<Self> {
        [Self::One, Self::Two]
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
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (*self as u16).fmt(formatter)
    }
}
