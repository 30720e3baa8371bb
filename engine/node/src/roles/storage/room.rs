//! Watching the free space: saying early that the disk is filling, and when to stop writing.

use crate::notice::Notice;
use crate::shared::StorageMeters;
use alea_config::ReplicaConfig;
use std::time::{Duration, Instant};

/// How often a lasting shortage is logged again.
const REMINDER: Duration = Duration::from_secs(600);

/// The pace at which the disk fills is that of the last one to two of these.
const PERIOD: Duration = Duration::from_secs(600);

/// A disk is announced this long before it is full, but no further ahead than a multiple of the time
/// that its pace was watched for. A moment's burst says little of next week.
const WARNING_AHEAD: Duration = Duration::from_secs(7 * 24 * 60 * 60);
const FORESIGHT: u32 = 1000;

pub(super) struct Room<'a> {
    config: &'a ReplicaConfig,
    meters: &'a StorageMeters,
    /// The file system's size, and how much of it this user may still fill, as last seen.
    total: u64,
    free: u64,
    /// The beginnings of the last period and of this one.
    samples: Option<[Sample; 2]>,
    tight: Notice,
    filling: Notice,
}

#[derive(Clone, Copy)]
struct Sample {
    at: Instant,
    free: u64,
    kept: u64,
}

impl Sample {
    /// How long `room` lasts at the pace since `self`, if the log has grown. Other files count too.
    fn time_left(self, now: Self, room: u64) -> Option<Duration> {
        let grown = Some(now.kept.saturating_sub(self.kept)).filter(|&bytes| bytes > 0)?;
        let taken = grown.max(self.free.saturating_sub(now.free));
        let seconds = (now.at - self.at).as_secs_f64() * room as f64 / taken as f64;
        Duration::try_from_secs_f64(seconds.ceil()).ok()
    }
}

impl<'a> Room<'a> {
    pub(super) fn new(config: &'a ReplicaConfig, meters: &'a StorageMeters) -> Self {
        Self {
            config,
            meters,
            total: 0,
            free: 0,
            samples: None,
            tight: Notice::every(REMINDER),
            filling: Notice::every(REMINDER),
        }
    }

    /// The free space that the log leaves: enough to finish any roll and commit. Some file systems
    /// report no size, and then it is none.
    fn margin(&self) -> u64 {
        let largest_commit = (super::COMMIT_BYTES + self.config.cluster.batch_bytes_max) as u64;
        (2 * self.config.segment_bytes + 2 * largest_commit).min(self.total / 3)
    }

    /// Looks at the free space. That takes a microsecond and no I/O, so it comes before each commit.
    pub(super) fn look(&mut self) {
        if let Ok(disk) = rustix::fs::statvfs(&self.config.data) {
            [self.total, self.free] =
                [disk.f_blocks, disk.f_bavail].map(|it| it.saturating_mul(disk.f_frsize));
        }
        self.meters.disk_free.set(self.free);
        self.meters.disk_is_full.set(self.is_full().into());
    }

    pub(super) fn is_full(&self) -> bool {
        self.free < self.margin()
    }

    /// Whether there is room for old blocks, which must not take what new ones need.
    pub(super) fn is_ample(&self) -> bool {
        self.free >= (self.margin() + self.total / 100).max(self.margin() * 3 / 2)
    }

    /// Warns if the disk will fill, given how much the log has `kept`.
    pub(super) fn forecast(&mut self, kept: u64) {
        let (free, retention) = (self.free, self.config.retention());
        let needed = self.margin() + retention.map_or(0, |most| most.saturating_sub(kept));
        self.meters.disk_needed.set(needed);
        let (free_mib, needed_mib) = (free >> 20, needed >> 20);
        if !self.is_full() && self.total > 0 && free < needed && self.tight.is_due() {
            tracing::warn!(
                free_mib,
                needed_mib,
                "the disk will be full before the log reaches retention_bytes; make room, or lower it"
            );
        }

        let at = Instant::now();
        let now = Sample { at, free, kept };
        let [earlier, later] = self.samples.get_or_insert([now; 2]);
        if at - later.at >= PERIOD {
            *earlier = std::mem::replace(later, now);
        }
        let (earlier, is_bounded) = (*earlier, retention.is_some() && free >= needed);
        let room = free.saturating_sub(self.margin());
        let left = (earlier.time_left(now, room)).filter(|it| !is_bounded && !it.is_zero());
        (self.meters.disk_seconds_left).set(left.map_or(0, |it| it.as_secs()));
        let horizon = WARNING_AHEAD.min((at - earlier.at) * FORESIGHT);
        if let Some(left) = left.filter(|&left| left < horizon && self.filling.is_due()) {
            tracing::warn!(
                free_mib,
                "at this pace the disk is full in {}, and this replica then stops ordering; make room, or set retention_bytes",
                humantime::format_duration(left)
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_the_log_and_other_files_but_only_while_the_log_grows() {
        let at = Instant::now();
        let left = |free, kept| {
            let later = at + Duration::from_secs(10);
            let earlier = Sample {
                at,
                free: 1000,
                kept: 0,
            };
            earlier
                .time_left(
                    Sample {
                        at: later,
                        free,
                        kept,
                    },
                    600,
                )
                .map(|it| it.as_secs())
        };
        assert_eq!(left(900, 100), Some(60));
        assert_eq!(left(700, 100), Some(20));
        assert_eq!(left(2000, 100), Some(60));
        assert_eq!(left(700, 0), None);
    }
}
