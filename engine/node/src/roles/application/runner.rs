//! The application's own thread: it applies the log, from memory or from the disk, and fetches and
//! restores snapshots.

use super::snapshots::{Directory, read_range, write_chunk};
use super::transport::Transport;
use super::{Halt, LargeApplication};
use crate::channels::agreement::Command;
use crate::channels::application::Delivery;
use crate::channels::{Block, ReadError, lock};
use crate::error::Error;
use alea_protocol::snapshots::{Event, Note, Progress, Snapshots, Step};
use alea_wire::Digest;
use futures_lite::FutureExt;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek};

/// How much of a snapshot is read from the disk at a time.
const READ_BYTES: usize = 256 << 10;

pub(super) fn progress(application: &impl LargeApplication, applied: u64) -> Progress {
    Progress {
        applied,
        durable: application.durable(),
        hash: application.state_hash().map(Digest),
    }
}

pub(super) struct Runner<'a, A> {
    pub(super) application: &'a mut A,
    pub(super) transport: &'a Transport<'a>,
    pub(super) directory: &'a Directory,
    /// The file that a snapshot is fetched into.
    pub(super) partial: Option<File>,
}

impl<A: LargeApplication> Runner<'_, A> {
    /// It takes a delivery only when it has no step, which holds the replica back while it is behind.
    pub(super) fn run(mut self) -> Result<(), Halt> {
        let (transport, ports) = (self.transport, self.transport.ports);
        loop {
            let delivery = async {
                let (delivery, _) = ports.deliveries.receive().await.ok_or(Halt::Stopped)?;
                on_delivery(transport, delivery)
            };
            let answer = async {
                let answer = ports.snapshots.answers.receive().await;
                transport.hear(Some(answer)).map(|()| None)
            };
            let bell = async {
                transport.shared.bell.receive().await;
                Ok(None)
            };
            let mut delivered = transport.wait(delivery.or(answer).or(bell))??;
            while let Some(step) = transport.rules(Snapshots::next_step) {
                if let Some(answer) = self.take(step, &mut delivered)? {
                    transport.tell(answer)?;
                }
            }
        }
    }

    fn take(&mut self, step: Step, delivered: &mut Option<Block>) -> Result<Option<Event>, Halt> {
        let (transport, directory) = (self.transport, self.directory);
        let cannot_store = |cause| {
            Error::failure(format!(
                "cannot store a snapshot in {}: {cause}\nCheck the disk, make room for it beside the log, and start again.",
                directory.path().display()
            ))
        };
        let partial = || self.partial.as_ref().expect("the rules open it first");
        match step {
            Step::Apply(from) => return self.apply(from, delivered).map(Some),
            Step::Report(at) => {
                transport.wait(transport.ports.commands.send(Command::Applied(at)))?
            }
            Step::SetAside(id) => {
                let state = self.application.snapshot()?;
                lock(&transport.shared.states).insert(id, state);
                return Ok(Some(Event::SetAside));
            }
            Step::Restore(position) => match self.open_saved(position) {
                Ok(file) => return self.restore(position, &file).map(Some),
                Err(_) if transport.ports.log.stop.is_raised() => return Err(Halt::Stopped),
                Err(cause) => {
                    tracing::error!(position, %cause, "cannot use the saved snapshot");
                    return Ok(Some(Event::Unusable));
                }
            },
            Step::RemoveSaved(last) => directory.remove_saved(last),
            Step::Send(to, question) => transport.send(to, question),
            Step::OpenPartial(offer) => {
                tracing::info!(
                    applied = offer.applied,
                    bytes = offer.bytes,
                    "fetching a snapshot"
                );
                self.partial = Some(directory.open_partial(offer).map_err(cannot_store)?);
            }
            Step::ReadPartial(at) => {
                return Ok(Some(Event::ReadBack(read_range(partial(), at).ok())));
            }
            Step::WritePartial(at, bytes) => {
                write_chunk(partial(), at, &bytes).map_err(cannot_store)?
            }
            Step::Adopt(offer) => {
                let file = self.partial.take().expect("the rules open it first");
                directory.save_partial(&file, offer).map_err(cannot_store)?;
                return self.restore(offer.applied, &file).map(Some);
            }
            Step::RemovePartial => {
                self.partial = None;
                directory.remove_partial();
            }
            Step::Note(note) => log(note),
        }
        Ok(None)
    }

    fn apply(&mut self, from: u64, delivered: &mut Option<Block>) -> Result<Event, Halt> {
        let read = match delivered.take_if(|block| block.holds(from)) {
            Some(block) => Ok(block),
            None => (self.transport).wait(self.transport.ports.log.read(from))?,
        };
        match read {
            Ok(block) => {
                (self.application).apply_block(block.transactions_from(from))?;
                Ok(Event::Applied(self.reach(block.end())))
            }
            Err(ReadError::Pruned { oldest }) => Ok(Event::Pruned(oldest)),
            Err(ReadError::Damaged) => Ok(Event::Damaged),
            Err(ReadError::Stopped) => Err(Halt::Stopped),
        }
    }

    /// The saved snapshot at `position`, if it is as it was written.
    fn open_saved(&self, position: u64) -> io::Result<File> {
        let saved = self.directory.saved().find(|it| it.0 == position);
        let (_, digest) = saved.ok_or(io::ErrorKind::NotFound)?;
        let mut file = File::open(self.directory.path_of_saved(position, digest))?;
        let reader = Restoring(&file, self.transport);
        if blake3::Hasher::new().update_reader(reader)?.finalize() != digest.0 {
            return Err(io::Error::other("it does not match its hash"));
        }
        file.rewind().map(|()| file)
    }

    fn restore(&mut self, applied: u64, file: &File) -> Result<Event, Halt> {
        let snapshot = BufReader::with_capacity(READ_BYTES, Restoring(file, self.transport));
        match self.application.restore(applied, snapshot) {
            Err(_) if self.transport.ports.log.stop.is_raised() => return Err(Halt::Stopped),
            restored => restored?,
        }
        tracing::info!(applied, "restored the application from a snapshot");
        Ok(Event::Restored(self.reach(applied)))
    }

    fn reach(&self, applied: u64) -> Progress {
        self.transport.ports.applied.send_replace(applied);
        progress(self.application, applied)
    }
}

/// Returns the block, which spares a read of the log if it is the next to apply.
fn on_delivery(transport: &Transport, delivery: Delivery) -> Result<Option<Block>, Halt> {
    let (event, block) = match delivery {
        Delivery::Block(block) => (Event::Delivered(block.end()), Some(block)),
        Delivery::Reached(end) => (Event::Reached(end), None),
        Delivery::EpochSettled => (Event::EpochSettled, None),
    };
    transport.tell(event).map(|()| block)
}

fn log(note: Note) {
    match note {
        Note::Needed(oldest) => tracing::warn!(
            oldest,
            "the log no longer reaches back to the application; asking peers for a snapshot"
        ),
        Note::False(peer, what) => tracing::warn!(
            peer = peer.0,
            "a peer sent a false {what}; fetching from the others"
        ),
        Note::Outrun => tracing::warn!(
            "the log was pruned past the snapshot while that was fetched; raise retention_bytes"
        ),
        Note::Whole { fetched, kept } => {
            tracing::info!(fetched, kept, "has all the chunks of a snapshot");
        }
    }
}

/// A snapshot that is read from end to end. That may take minutes, in which the replica must keep up
/// with its peers and be able to stop.
struct Restoring<'a>(&'a File, &'a Transport<'a>);

impl Read for Restoring<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(file, transport) = self;
        if transport.ports.log.stop.is_raised() {
            return Err(io::Error::other("the replica has stopped"));
        }
        while let Some((delivery, _)) = transport.ports.deliveries.try_receive() {
            // The block can be read back from the log later, and news of the log cannot fail.
            let _ = on_delivery(transport, delivery);
        }
        file.read(buffer)
    }
}
