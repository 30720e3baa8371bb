//! Sharing out the process's file descriptors.

use crate::channels::agreement::CONNECTIONS_PER_PEER;
use crate::error::Error;
use alea_config::ReplicaConfig;
use rustix::process::{Resource, getrlimit};

/// The defaults, where there are descriptors enough. Thousands of followers may come at once, and
/// each is a stranger at first.
const PEER_STRANGERS: usize = 256;
const STRANGERS: usize = 2048;
const CLIENTS: usize = 512;
const READERS: usize = 8192;

/// Set aside for the log, the listeners, name lookups, and connections that are being closed.
const RESERVED: usize = 64;
const RESERVED_PER_EXECUTOR: usize = 8;
const RESERVED_PER_PEER: usize = CONNECTIONS_PER_PEER + 2;

/// With fewer to share out, some pool would have no place.
const SPARE_MIN: usize = 32;

/// The sizes of the pools. All but the first hold for the client port and the HTTP port each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limits {
    pub(crate) peer_strangers: usize,
    pub(crate) strangers: usize,
    pub(crate) clients: usize,
    pub(crate) readers: usize,
}

impl Limits {
    /// For this process, once its limit on open files is lifted to the hard one.
    pub(crate) fn of(config: &ReplicaConfig, executors: usize) -> Result<Self, Error> {
        let files = getrlimit(Resource::Nofile).current;
        let files = files.map_or(usize::MAX, |files| files as usize);
        let peers = config.cluster.replicas.len();
        let reserved = RESERVED + executors * RESERVED_PER_EXECUTOR + peers * RESERVED_PER_PEER;
        let spare = files.saturating_sub(reserved);
        let limits = Self::within(spare.max(SPARE_MIN), config.clients_max, config.readers_max);
        if limits.total() > spare {
            let least = reserved + limits.total();
            return Err(Error::configuration(format!(
                "cannot start: this process may open {files} files, and its connections need at least {least}\n\
                 Raise the limit (LimitNOFILE= in systemd, or `ulimit -n`), or lower clients_max and readers_max."
            )));
        }
        Ok(limits)
    }

    /// What is set is kept, even if it does not fit. The rest shrinks to leave it room.
    fn within(spare: usize, clients: Option<usize>, readers: Option<usize>) -> Self {
        let set = 2 * (clients.unwrap_or(0) + readers.unwrap_or(0));
        let rest = spare.saturating_sub(set).max(SPARE_MIN);
        let mut limits = Self {
            peer_strangers: PEER_STRANGERS.min(rest / 16),
            strangers: STRANGERS.min(rest / 8),
            clients: clients.unwrap_or(CLIENTS.min(rest / 8)),
            readers: 0,
        };
        let left = spare.saturating_sub(limits.total()) / 2;
        limits.readers = readers.unwrap_or(left.clamp(1, READERS));
        limits
    }

    fn total(self) -> usize {
        self.peer_strangers + 2 * (self.strangers + self.clients + self.readers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_defaults_fit_any_limit_and_settings_are_kept() {
        for spare in (SPARE_MIN..40_000).chain([usize::MAX]) {
            let limits = Limits::within(spare, None, None);
            assert!(limits.total() <= spare, "{spare}");
            assert!(
                limits
                    .peer_strangers
                    .min(limits.clients)
                    .min(limits.readers)
                    >= 2
            );
        }
        assert_eq!(Limits::within(30_000, None, None).readers, READERS);
        let set = Limits::within(10_000, Some(3), Some(4_900));
        assert_eq!((set.clients, set.readers), (3, 4_900));
        assert!(set.total() <= 10_000);
        assert!(Limits::within(10_000, None, Some(5_000)).total() > 10_000);
    }
}
