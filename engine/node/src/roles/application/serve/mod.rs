//! Making snapshots for peers that ask, and serving them.
//!
//! A peer's question becomes one of the [`Requests`]. When the application reaches that position it
//! sets its state aside. A thread of its own writes that to a file, and the [`Store`] serves it.
//!
//! **What a faulty peer can cost.** It has one request, one thread and one file at a time, and asking
//! for another position gives up the last. After each step that it causes it must rest for a
//! multiple of the time that the step took. Peers that want the same position share all three.

mod requests;
mod store;
mod stored;

pub(super) use requests::Requests;
pub(super) use store::Store;
pub(super) use stored::Stored;

use super::SnapshotWriter;
use std::ops::RangeInclusive;

/// A state that the application has set aside.
pub(super) struct Frozen {
    /// The questions that it answers. The last is its own position.
    pub(super) positions: RangeInclusive<u64>,
    pub(super) writer: SnapshotWriter,
}
