//! Getting a snapshot from peers, when the log no longer reaches back to the application.
//!
//! Only what f+1 members offer alike is believed, so they must all take their snapshots at the same
//! position. In an idle cluster that is the end of the log. In a busy one it has to lie a little
//! ahead, so that no peer has passed it when the question arrives.

mod chunks;
mod offers;

use super::Halt;
use super::files::{Directory, write_chunk};
use super::transport::Transport;
use crate::error::Error;
use alea_wire::peer::Offer;
use offers::Offers;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::{Duration, Instant};

/// How long the first attempt waits. Each further one waits twice as long, up to the maximum.
const FIRST_WAIT: Duration = Duration::from_millis(500);
const WAIT_MAX: Duration = Duration::from_secs(120);

/// How long to wait for the snapshot of which a part is here. The links may still be coming up.
const RESUME_WAIT: Duration = Duration::from_secs(5);

pub(super) struct Fetcher<'a> {
    transport: &'a Transport<'a>,
    directory: &'a Directory,
    /// The position of the snapshot of which a part is on the disk.
    partial: Option<u64>,
    /// How the next attempt goes about it, if the last one failed.
    next: Option<Attempt>,
}

struct Attempt {
    wait: Duration,
    /// How far past the end of the log it asks.
    lead: u64,
}

impl<'a> Fetcher<'a> {
    pub(super) fn new(transport: &'a Transport<'a>, directory: &'a Directory) -> Self {
        Self {
            transport,
            directory,
            partial: directory.partial(),
            next: None,
        }
    }

    /// The application has reached `applied`, and needs no snapshot for now.
    pub(super) fn rest(&mut self, applied: u64) {
        self.next = None;
        if self.partial.take_if(|it| *it <= applied).is_some() {
            self.directory.remove_partial();
        }
    }

    /// Tries once to get a snapshot from `oldest` on. Returns it with its checked bytes.
    pub(super) fn attempt(
        &mut self,
        applied: u64,
        oldest: u64,
    ) -> Result<Option<(Offer, File)>, Halt> {
        let (began, end) = (Instant::now(), self.transport.end());
        let resumed = self.partial.filter(|&position| position >= oldest);
        if self.next.is_none() {
            tracing::warn!(
                applied,
                oldest,
                "the log no longer reaches back to the application; asking peers for a snapshot"
            );
        }
        let (position, wait, next_wait) = match (self.next.take(), resumed) {
            (Some(Attempt { wait, lead }), _) => (end + lead, wait, (2 * wait).min(WAIT_MAX)),
            (None, Some(position)) => (position, RESUME_WAIT, FIRST_WAIT),
            (None, None) => (end, FIRST_WAIT, 2 * FIRST_WAIT),
        };
        let mut offers = Offers::new(self.transport, position.max(oldest));
        if let Some(offer) = offers.collect(wait)? {
            tracing::info!(
                applied = offer.applied,
                bytes = offer.bytes,
                "fetching a snapshot"
            );
            self.partial = Some(offer.applied);
            let part = Part::open(self.directory, offer)?;
            if chunks::fetch(self.transport, &mut offers, &part)? {
                return Ok(Some((offer, part.file)));
            }
            // Peers that fail at once must not make this a busy loop.
            while began.elapsed() < FIRST_WAIT {
                self.transport.next_answer()?;
            }
        }
        // At the same pace, the log gets this far in a quarter of the next wait.
        let pace = (self.transport.end() - end) as f64 / began.elapsed().as_secs_f64();
        self.next = Some(Attempt {
            wait: next_wait,
            lead: (pace * next_wait.as_secs_f64() / 4.0) as u64,
        });
        Ok(None)
    }
}

/// The file that a snapshot is fetched into.
struct Part<'a> {
    directory: &'a Directory,
    offer: Offer,
    file: File,
    /// How far it may hold chunks from an earlier attempt.
    earlier_bytes: u64,
}

impl<'a> Part<'a> {
    fn open(directory: &'a Directory, offer: Offer) -> Result<Self, Error> {
        let open = || {
            let file = directory.open_partial(offer.applied)?;
            let earlier = file.metadata()?;
            directory.check_room(offer.bytes.saturating_sub(earlier.blocks() * 512))?;
            let earlier_bytes = earlier.len().min(offer.bytes);
            file.set_len(earlier_bytes)?;
            Ok(Self {
                directory,
                offer,
                file,
                earlier_bytes,
            })
        };
        open().map_err(|cause| cannot_store(directory, offer, &cause))
    }

    /// What an earlier attempt may have left at `offset`.
    fn earlier(&self, offset: u64) -> Option<Vec<u8>> {
        let length = super::manifest::length_at(self.offer, offset);
        let mut bytes = (offset < self.earlier_bytes).then(|| vec![0; length])?;
        self.file.read_exact_at(&mut bytes, offset).ok()?;
        Some(bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let written = write_chunk(&self.file, offset, bytes);
        written.map_err(|cause| cannot_store(self.directory, self.offer, &cause))
    }
}

fn cannot_store(directory: &Directory, offer: Offer, cause: &io::Error) -> Error {
    Error::failure(format!(
        "cannot store a snapshot of {} bytes in {}: {cause}\nMake room for it beside the log, and start again.",
        offer.bytes,
        directory.path().display()
    ))
}
