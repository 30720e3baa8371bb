//! Making the data directory, and keeping two replicas out of one.

use crate::{Error, host};
use alea_config::ReplicaConfig;
use alea_log::{Identity, Log, StdDisk, block_on};
use alea_wire::store::Fence;
use std::fs::{DirBuilder, File};
use std::io::ErrorKind;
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
        StdDisk::new(&config.data),
        identity(config),
        fence,
    ))
}

/// Locks the data directory for as long as the returned file is open. With `rejoin`, gives it a
/// fenced log if it has none.
pub(crate) fn claim_data_directory(config: &ReplicaConfig, rejoin: bool) -> Result<File, Error> {
    let path = config.data.display();
    if rejoin {
        make(config)?;
    }
    let locked = File::open(&config.data).and_then(|directory| {
        host::outwait_predecessor(|| Ok(directory.try_lock()?))?;
        Ok(directory)
    });
    let lock = locked.map_err(|cause| match cause.kind() {
        ErrorKind::NotFound => Error::configuration(format!(
            "the data directory {path} is missing\nCheck the path. If this replica's disk was lost, start it with --rejoin."
        )),
        ErrorKind::WouldBlock => Error::failure(format!(
            "the data directory {path} is in use by another process\nStop that replica first."
        )),
        _ => Error::failure(format!("cannot open the data directory {path}: {cause}\nCheck its owner and permissions.")),
    })?;
    if rejoin {
        let committee = config.cluster.committee();
        match create_log(config, Fence::Unknown) {
            Ok(()) if committee.faulty() == 0 => tracing::error!(
                "a cluster of {} tolerates no lost disk: this replica can follow the log, but will never sign again",
                committee.size()
            ),
            Ok(()) => tracing::warn!("rejoining with an empty log"),
            Err(alea_log::Error::AlreadyInitialised) => {}
            Err(cause) => return Err(Error::of_log(&config.data, &cause)),
        }
    }
    Ok(lock)
}
