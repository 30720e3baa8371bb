//! Facts that one role writes and others look at when they need to. Only the latest value counts, so
//! they need no queue, and nobody waits to write.

pub(crate) mod acquaintances;
mod health;
mod meters;
mod stop;

pub(crate) use health::{Health, Verdict};
pub(crate) use meters::{Counter, LinkMeters, Meters, StorageMeters, thread_cpu_time};
pub(crate) use stop::Stop;

use std::sync::atomic::{AtomicBool, AtomicU64};

/// What the agreement and storage roles tell each other, so that the log is pruned only under a
/// checkpoint, and its gaps are filled.
#[derive(Default)]
pub(crate) struct Pruning {
    /// What the machine says for the log, set before it hands on any record that this depends on.
    pub(crate) is_covered: AtomicBool,
    /// What the log says for the machine, set before it reports a commit.
    pub(crate) awaits_checkpoint: AtomicBool,
    /// Where the gap that the log wants filled ends, or 0.
    pub(crate) gap_end: AtomicU64,
}

/// What the application and the storage role tell each other, so that the log is pruned only as far
/// as the application could do without it after a restart.
pub(crate) struct Replay {
    /// The position from which the application would need the log.
    pub(crate) needed_from: AtomicU64,
    /// The position up to which retention would prune the log.
    pub(crate) wanted_from: AtomicU64,
}

impl Default for Replay {
    /// As without an application.
    fn default() -> Self {
        Self {
            needed_from: u64::MAX.into(),
            wanted_from: 0.into(),
        }
    }
}
