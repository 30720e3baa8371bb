//! Why the log could not do something.

use alea_wire::Version;
use std::io;

/// The error number of a sector that the drive cannot read. Writing it again mends it.
const EIO: i32 = 5;

/// Why the log could not do something. File names are relative to the data directory.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The directory is missing, or holds no log.
    #[error(
        "the data directory holds no log\nCheck the path. If this replica's disk was lost, start it with --rejoin."
    )]
    NotInitialised,
    /// The directory already holds a log, or part of one.
    #[error("the data directory already holds a log\nTo start without it, move it away first.")]
    AlreadyInitialised,
    /// The log belongs to another cluster or replica, or was written under other parameters.
    #[error(
        "the log was written with {what} {found}, but the configuration has {expected}\nUse the data directory and the configuration that belong together."
    )]
    Mismatch {
        /// The setting that differs.
        what: &'static str,
        /// Its value in the log.
        found: String,
        /// Its value in the configuration.
        expected: String,
    },
    /// The log holds blocks that the cluster's handover does not count.
    #[error(
        "the log goes on past the end of its epoch: it holds blocks that the cluster's handover does not count\nKeep a copy, then move the data directory away and start this replica with --rejoin."
    )]
    PastHandover,
    /// The cluster has signed another history than the log holds.
    #[error(
        "the log contradicts what the cluster signed at position {position}, so the replicas no longer share one history; its data is kept as it was\nMore than f replicas were restored from old copies, or are faulty. Keep every data directory, and see \"Logs that differ\" in docs/guarantees.md."
    )]
    Forked {
        /// Where the two are known to differ. They may part earlier.
        position: u64,
    },
    /// A later release wrote the log.
    #[error(
        "the log has format version {0}, and this release reads up to {latest}\nRun the release that wrote it, or a later one.",
        latest = Version::LATEST as u16
    )]
    Version(u16),
    /// Something durable is no longer as it was written.
    #[error(
        "{file} is damaged at byte {offset}: {what}\nMove the data directory away and start this replica with --rejoin."
    )]
    Damaged {
        /// The file.
        file: String,
        /// Where the damaged part begins.
        offset: u64,
        /// What is wrong there.
        what: &'static str,
    },
    /// The operating system refused.
    #[error("cannot {action} {file}: {cause}\n{}", remedy(cause))]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file.
        file: String,
        /// The refusal.
        cause: io::Error,
    },
    /// The caller passed a record that does not follow from the log. Nothing of it was written.
    #[error("the log refused {0}\nThis is a bug in Alea. Please report it.")]
    Refused(&'static str),
    /// An earlier write failed or was cancelled, so what the disk holds is unknown.
    #[error("the log stopped after a failed write\nStart the replica again.")]
    Stopped,
}

fn remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            "Make room on the disk, then start the replica again. Nothing confirmed is lost."
        }
        io::ErrorKind::Unsupported => {
            "Put the data on a local ext4 or XFS file system, and check any seccomp filter. `alea doctor` tests both."
        }
        io::ErrorKind::ReadOnlyFilesystem => {
            "Mend the disk if the kernel's log shows errors, and mount it for writing."
        }
        _ => "Check the disk and the directory's permissions, then try again.",
    }
}

/// A sector that cannot be read counts as damage.
pub(crate) fn absent_if_unreadable<T>(
    result: Result<Option<T>, Error>,
) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Io { cause, .. }) if cause.raw_os_error() == Some(EIO) => Ok(None),
        other => absent_if_damaged(other),
    }
}

/// A peer can ask another replica, so to a peer what is damaged is just not here.
pub(crate) fn absent_if_damaged<T>(result: Result<Option<T>, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Damaged { .. }) => Ok(None),
        other => other,
    }
}
