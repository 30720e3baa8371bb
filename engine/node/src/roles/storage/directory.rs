//! Making the data directory, and keeping two replicas out of one.

use super::is_in_memory;
use crate::error::Error;
use crate::runtime::host;
use alea_config::ReplicaConfig;
use alea_log::{Identity, Log, StdDisk, block_on};
use alea_wire::membership::Epoch;
use alea_wire::store::{Fence, Recovered};
use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;

pub(super) fn identity(config: &ReplicaConfig) -> Identity {
    Identity {
        parameters: config.cluster.parameters(),
        replica: config.id,
    }
}

/// Makes the data directory of a replica that has never run, with an empty log in it.
///
/// Never use this for a replica that lost its log: it would forget what it signed. That one needs
/// [`Builder::rejoin`](crate::Builder::rejoin).
pub fn create_data_directory(config: &ReplicaConfig) -> Result<(), Error> {
    make(config)?;
    create_log(config, Fence::None).map_err(|cause| Error::of_log(&config.data, &cause))
}

fn make(config: &ReplicaConfig) -> Result<(), Error> {
    let path = &config.data;
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.and_then(|()| File::open(path.join(".."))?.sync_all())
        .map_err(|cause| {
            Error::failure(format!(
                "cannot create {}: {cause}\nCheck its parent's permissions.",
                path.display()
            ))
        })
}

fn create_log(config: &ReplicaConfig, fence: Fence) -> Result<(), alea_log::Error> {
    block_on(Log::create(
        config.cluster.version,
        StdDisk::new(&config.data),
        identity(config),
        fence,
    ))
}

/// Whether a start may make a fenced log, and what it does with a log that is there.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rejoin {
    No,
    IfLost,
    OrRefuse,
}

/// Locks the data directory for as long as the returned file is open. With `rejoin`, gives it a
/// fenced log if it has none. Brings `config` and the directory to the later of their epochs.
pub(crate) fn claim_data_directory(
    config: &mut ReplicaConfig,
    rejoin: Rejoin,
) -> Result<File, Error> {
    if rejoin != Rejoin::No {
        make(config)?;
    }
    let locked = File::open(&config.data).and_then(|directory| {
        host::outwait_predecessor(|| Ok(directory.try_lock()?))?;
        Ok(directory)
    });
    let lock = locked.map_err(|cause| cannot_lock(config, &cause))?;
    if is_in_memory(&config.data) {
        tracing::warn!(
            data = %config.data.display(),
            "the data directory is in memory (tmpfs): nothing is durable, and a reboot loses the log"
        );
    }
    (config.catch_up()).map_err(|cause| Error::configuration(cause.to_string()))?;
    config.tighten_secrets();
    let is_lost =
        rejoin != Rejoin::No && matches!(inspect(config), Err(alea_log::Error::NotInitialised));
    (config.check_not_alone(is_lost)).map_err(|cause| Error::configuration(cause.to_string()))?;
    if rejoin != Rejoin::No {
        begin_rejoin(config, rejoin)?;
    }
    check_version(config)?;
    let stored = config.cluster.store_handovers(&config.data, 0);
    stored.map_err(|cause| Error::failure(cause.to_string()))?;
    Ok(lock)
}

/// Erases the secrets of earlier epochs, once the log is in the present one.
pub(crate) fn settle_secrets(config: &ReplicaConfig) -> Result<(), Error> {
    let rewritten = (config.settle_secrets()).map_err(|cause| Error::failure(cause.to_string()))?;
    if let Err(cause) = rewritten {
        tracing::warn!(
            cause = ?cause.to_string(),
            "the key file still holds the share of an earlier epoch; the present one is only in the data directory"
        );
    }
    Ok(())
}

fn cannot_lock(config: &ReplicaConfig, cause: &io::Error) -> Error {
    let path = config.data.display();
    match cause.kind() {
        ErrorKind::NotFound => Error::configuration(format!(
            "the data directory {path} is missing\nCheck the path. If this replica's disk was lost, start it with --rejoin."
        )),
        ErrorKind::WouldBlock => Error::failure(format!(
            "the data directory {path} is in use by another process\nStop that replica first."
        )),
        _ => Error::failure(format!(
            "cannot open the data directory {path}: {cause}\nCheck its owner and permissions."
        )),
    }
}

/// A log that is there is never fenced: a fence cannot be taken back, so a flag that was
/// left in the commands of f+1 replicas would end the cluster.
fn begin_rejoin(config: &ReplicaConfig, rejoin: Rejoin) -> Result<(), Error> {
    let committee = config.cluster.committee();
    // A lost log may have signed with a share that was left behind.
    if let Err(alea_log::Error::NotInitialised) = inspect(config) {
        settle_secrets(config)?;
    }
    match create_log(config, Fence::Unknown) {
        Ok(()) if committee.faulty() == 0 => tracing::error!(
            "a cluster of {} tolerates no lost disk: this replica can follow the log, but will never sign again unless the cluster has grown since its cluster.toml was written",
            committee.size()
        ),
        Ok(()) => tracing::warn!("rejoining with an empty log"),
        Err(alea_log::Error::AlreadyInitialised) if rejoin == Rejoin::IfLost => tracing::warn!(
            "asked to rejoin, but going on from the log that is there; it must not be a backup"
        ),
        Err(alea_log::Error::AlreadyInitialised) if read(config)?.fence == Fence::None => {
            return Err(Error::configuration(format!(
                "--rejoin is for a lost log, but {} holds one\nIf that is a backup or a copy, move it away first. If it is this replica's latest, start without --rejoin.",
                config.data.display()
            )));
        }
        Err(alea_log::Error::AlreadyInitialised) => {}
        Err(cause) => return Err(Error::of_log(&config.data, &cause)),
    }
    Ok(())
}

/// A log of any version turns to a later epoch.
fn check_version(config: &ReplicaConfig) -> Result<(), Error> {
    if config.cluster.epoch() > 0 {
        return Ok(());
    }
    let checked = Log::check_version(StdDisk::new(&config.data), config.cluster.version);
    block_on(checked).map_err(|cause| Error::of_log(&config.data, &cause))
}

fn read(config: &ReplicaConfig) -> Result<Recovered, Error> {
    check_version(config)?;
    inspect(config).map_err(|cause| Error::of_log(&config.data, &cause))
}

fn inspect(config: &ReplicaConfig) -> Result<Recovered, alea_log::Error> {
    let (disk, epoch) = (StdDisk::new(&config.data), Epoch(config.cluster.epoch()));
    block_on(Log::inspect(disk, identity(config), epoch))
}

/// What a data directory holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    /// A replica is running on it.
    InUse,
    /// A log that this replica can start from.
    Log {
        /// Its end.
        position: u64,
    },
}

/// Checks, without changing anything, that a replica could start on its data directory.
pub fn inspect_data_directory(config: &ReplicaConfig) -> Result<Stored, Error> {
    match File::open(&config.data).and_then(|directory| Ok(directory.try_lock()?)) {
        Ok(()) => Ok(Stored::Log {
            position: read(config)?.statement.ledger.position,
        }),
        Err(cause) if cause.kind() == ErrorKind::WouldBlock => Ok(Stored::InUse),
        Err(cause) => Err(cannot_lock(config, &cause)),
    }
}
