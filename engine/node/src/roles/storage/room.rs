//! Keeping the disk from filling up.

use super::disk::{DirectDisk, Space};
use crate::boards::StorageMeters;
use crate::notice::Notice;
use alea_config::ReplicaConfig;
use std::time::Duration;

/// How often a lasting shortage is logged again.
const REMINDER: Duration = Duration::from_secs(600);

pub(super) struct Room<'a> {
    config: &'a ReplicaConfig,
    meters: &'a StorageMeters,
    disk: DirectDisk<'a>,
    /// How much free space the log leaves if it can, as last worked out.
    margin: u64,
    /// About how much was written since the last look.
    written: u64,
    tight: Notice,
    short: Notice,
}

impl<'a> Room<'a> {
    pub(super) fn new(
        config: &'a ReplicaConfig,
        meters: &'a StorageMeters,
        disk: DirectDisk<'a>,
    ) -> Self {
        Self {
            config,
            meters,
            disk,
            margin: 0,
            written: 0,
            tight: Notice::every(REMINDER),
            short: Notice::every(REMINDER),
        }
    }

    /// Notes a commit. Returns whether it is time to look at the disk again.
    pub(super) fn is_due_after(&mut self, bytes: usize) -> bool {
        self.written += bytes as u64;
        self.written >= self.margin / 8
    }

    /// How much the log should free now. Warns long before that, given how much it has `kept`.
    pub(super) async fn shortfall(&mut self, kept: Option<u64>) -> u64 {
        let config = self.config;
        self.written = 0;
        // Some file systems report no size. A write that fails still says why.
        let Ok(Space {
            total: total @ 1..,
            free,
        }) = self.disk.space().await
        else {
            self.margin = u64::MAX;
            return 0;
        };
        let largest_commit = super::COMMIT_BYTES + config.cluster.batch_bytes_max;
        self.margin = (2 * config.segment_bytes + 2 * largest_commit as u64).min(total / 3);
        let growth =
            (kept.zip(config.retention())).map_or(0, |(kept, most)| most.saturating_sub(kept));
        let (needed, meters) = (growth + self.margin, self.meters);
        meters.disk_free.set(free);
        meters.disk_needed.set(needed);
        let (free_mib, needed_mib) = (free >> 20, needed >> 20);
        if free < self.margin && self.short.is_due() {
            tracing::warn!(
                free_mib,
                needed_mib,
                "the disk is nearly full, so the log is pruned ahead of retention_bytes; make room"
            );
        } else if (self.margin..needed).contains(&free) && self.tight.is_due() {
            tracing::warn!(
                free_mib,
                needed_mib,
                "the disk will be full before the log reaches retention_bytes; make room, or lower it"
            );
        }
        self.margin.saturating_sub(free)
    }
}
