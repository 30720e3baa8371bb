//! The snapshot that an application starts from when its log is pruned and it keeps no state itself.
//!
//! If all replicas restart, no peer has a snapshot to give. So the log is pruned only up to the
//! position that the application has made durable, or that a saved snapshot has. When retention wants
//! to go further, another is saved first.

use super::files::Directory;
use super::serve::Stored;
use super::{ApplicationError, Halt, SnapshotWriter};
use crate::error::Error;
use crate::shared::Replay;
use alea_wire::Digest;
use alea_wire::peer::Offer;
use std::fs::File;
use std::io::{self, Seek};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// How long it waits after the disk has refused a snapshot.
const RETRY: Duration = Duration::from_secs(10);

/// The outer error is the application's own, and the inner one the disk's.
type Written = Result<io::Result<()>, ApplicationError>;

pub(super) struct Saved {
    directory: Directory,
    replay: Arc<Replay>,
    /// The position of the snapshot that is saved or being written, if there may be one.
    position: Option<u64>,
    writer: Option<JoinHandle<Written>>,
    cancelled: Arc<AtomicBool>,
    retry: Instant,
}

impl Saved {
    pub(super) fn new(directory: Directory, replay: Arc<Replay>) -> Self {
        let position = directory.saved().map(|it| it.0).max();
        (replay.needed_from).fetch_max(position.unwrap_or(0), Ordering::AcqRel);
        Self {
            directory,
            replay,
            position,
            writer: None,
            cancelled: Arc::default(),
            retry: Instant::now(),
        }
    }

    /// The application's own storage holds the state at `position`.
    pub(super) fn on_durable(&mut self, position: u64) {
        (self.replay.needed_from).fetch_max(position, Ordering::AcqRel);
        let is_needless = |saved: &mut u64| *saved <= position && self.writer.is_none();
        if self.position.take_if(is_needless).is_some() {
            self.directory.remove_saved(position);
        }
    }

    /// Saves the state at `applied`, if retention waits for that.
    pub(super) fn tend(
        &mut self,
        applied: u64,
        set_aside: impl FnOnce() -> Result<SnapshotWriter, ApplicationError>,
    ) -> Result<(), Halt> {
        if let Some(writer) = self.writer.take_if(|it| it.is_finished()) {
            let panicked = |_| Error::failure("the application panicked in a snapshot");
            if let Err(cause) = writer.join().map_err(panicked)?? {
                tracing::warn!(%cause, "cannot save a snapshot, so the log is not pruned; make room");
                self.retry = Instant::now() + RETRY;
            }
        }
        let [needed, wanted] = [&self.replay.needed_from, &self.replay.wanted_from]
            .map(|it| it.load(Ordering::Acquire));
        if wanted <= needed
            || applied < wanted
            || self.writer.is_some()
            || Instant::now() < self.retry
        {
            return Ok(());
        }
        let (state, cancelled) = (set_aside()?, self.cancelled.clone());
        let (directory, replay) = (self.directory.clone(), self.replay.clone());
        let write = move || {
            let stored = Stored::write(&directory, applied, state, &cancelled)?;
            let saved = stored.and_then(|it| it.save(&directory));
            Ok(saved.map(|()| _ = replay.needed_from.fetch_max(applied, Ordering::AcqRel)))
        };
        let thread = std::thread::Builder::new().name("alea-snapshot".into());
        self.writer = Some(thread.spawn(write).map_err(Error::no_thread)?);
        self.position = Some(applied);
        Ok(())
    }

    /// Saves a snapshot that peers gave, since the log does not lead to it.
    pub(super) fn adopt(&mut self, file: &File, offer: Offer) -> Result<(), Error> {
        (self.directory.save_partial(file, offer)).map_err(|cause| {
            let path = self.directory.path().display();
            Error::failure(format!(
                "cannot save a snapshot in {path}: {cause}\nCheck the disk."
            ))
        })?;
        self.position = Some(offer.applied);
        (self.replay.needed_from).fetch_max(offer.applied, Ordering::AcqRel);
        Ok(())
    }

    /// The saved snapshot and its position, if that is past `applied` and it is as it was written.
    pub(super) fn open(&mut self, applied: u64) -> Option<(u64, File)> {
        self.position.filter(|&position| position > applied)?;
        let (position, digest) = self.directory.saved().max_by_key(|it| it.0)?;
        match open_checked(&self.directory.path_of_saved(position, digest), digest) {
            Ok(file) => Some((position, file)).filter(|_| position > applied),
            Err(cause) => {
                tracing::error!(position, %cause, "cannot use the saved snapshot");
                self.position = None;
                None
            }
        }
    }
}

fn open_checked(path: &std::path::Path, digest: Digest) -> io::Result<File> {
    let mut file = File::open(path)?;
    if blake3::Hasher::new().update_reader(&file)?.finalize() != digest.0 {
        return Err(io::Error::other("it does not match its hash"));
    }
    file.rewind()?;
    Ok(file)
}

impl Drop for Saved {
    fn drop(&mut self) {
        self.cancelled.store(true, Ordering::Relaxed);
        self.writer.take().map(JoinHandle::join);
    }
}
