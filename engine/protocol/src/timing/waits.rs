//! How long a certificate waits for the last open shares, which would spare it a pairing.

use crate::context::Context;
use std::time::Duration;

/// Waiting pays only if the last shares arrive. When a queue's waits keep timing out, a peer is
/// down or far away, so the replica stops waiting, and tries again on every 32nd batch.
const MISSES_MAX: u32 = 4;
const PROBE_INTERVAL: u32 = 32;

/// How waiting has paid in one queue. A peer may be in time for some queues only.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Waits {
    misses: u32,
    skipped: u32,
}

impl Waits {
    /// How long the next certificate waits.
    pub fn next(&mut self, cx: &Context) -> Duration {
        if cx.distrusted().is_empty() && self.is_worth_it() {
            cx.broadcast_times.short_wait()
        } else {
            Duration::ZERO
        }
    }

    fn is_worth_it(&mut self) -> bool {
        self.skipped = (self.skipped + 1) % PROBE_INTERVAL;
        self.misses < MISSES_MAX || self.skipped == 0
    }

    pub fn on_all_shares(&mut self) {
        self.misses = self.misses.saturating_sub(1);
    }

    pub fn on_timeout(&mut self) {
        self.misses = MISSES_MAX.min(self.misses + 1);
    }
}
