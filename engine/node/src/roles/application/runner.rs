//! The application's own thread: it applies the log, from memory or from the disk.

use super::fetch::Fetcher;
use super::hashes::Hashes;
use super::saved::Saved;
use super::serve::Requests;
use super::transport::Transport;
use super::{Halt, LargeApplication};
use crate::channels::application::Delivery;
use crate::channels::{Block, ReadError, lock};
use alea_wire::Digest;
use futures_lite::FutureExt;
use std::io::{self, BufReader, Read};
use std::ops::RangeInclusive;
use std::sync::Mutex;
use std::time::Duration;

/// How long to give the replica to repair a damaged batch before reading it again.
const REPAIR_WAIT: Duration = Duration::from_millis(200);

/// After this many such waits the batch is taken for lost, and a snapshot replaces it.
const REPAIR_WAITS_MAX: u32 = 100;

/// How much of a snapshot is read from the disk at a time.
const READ_BYTES: usize = 256 << 10;

/// The application, and how far it is.
pub(super) struct State<A> {
    /// First, so that its writer ends before the application is dropped.
    saved: Saved,
    application: A,
    /// It has applied up to the last of these positions. That is the first end of a block from any
    /// of them on.
    reached: RangeInclusive<u64>,
}

impl<A: LargeApplication> State<A> {
    pub(super) fn new(application: A, mut saved: Saved) -> Self {
        let applied = application.applied();
        saved.on_durable(applied);
        Self {
            saved,
            application,
            reached: applied..=applied,
        }
    }
}

pub(super) struct Runner<'a, A> {
    pub(super) state: &'a mut State<A>,
    pub(super) transport: &'a Transport<'a>,
    pub(super) requests: &'a Requests,
    pub(super) hashes: &'a Mutex<Hashes>,
    pub(super) fetcher: Fetcher<'a>,
}

impl<'a, A: LargeApplication> Runner<'a, A> {
    pub(super) fn run(mut self) -> Result<(), Halt> {
        self.reach(self.state.reached.clone())?;
        let (transport, requests) = (self.transport, self.requests);
        loop {
            let delivery = async { Some(transport.ports.deliveries.receive().await) };
            let request = async {
                requests.next().await;
                None
            };
            // Requests are granted after each block too, so deliveries cannot keep them waiting.
            match transport.wait(delivery.or(request))? {
                Some(delivery) => {
                    let (delivery, _) = delivery.ok_or(Halt::Stopped)?;
                    self.on_delivery(delivery)?
                }
                None => self.grant_requests()?,
            }
        }
    }

    fn applied(&self) -> u64 {
        *self.state.reached.end()
    }

    fn on_delivery(&mut self, delivery: Delivery) -> Result<(), Halt> {
        let transport = self.transport;
        transport.note(&delivery);
        if let Delivery::Block(block) = &delivery {
            self.apply(block)?;
        }
        transport.report(self.applied())?;
        let mut waits = 0;
        while self.applied() < transport.end() && !transport.holds_at(self.applied()) {
            let read = transport.wait(transport.ports.log.read(self.applied()))?;
            waits = if read.is_ok() { 0 } else { waits + 1 };
            match read {
                Ok(block) => self.apply(&block)?,
                Err(ReadError::Pruned { oldest }) => self.restore(oldest)?,
                Err(ReadError::Damaged) if waits > REPAIR_WAITS_MAX => {
                    self.restore(self.applied() + 1)?
                }
                Err(ReadError::Damaged) => {
                    // The good copy comes from a peer, and a replica that is held back hears none.
                    transport.skip_deliveries();
                    transport.pause(REPAIR_WAIT)?;
                }
                Err(ReadError::Stopped) => return Err(Halt::Stopped),
            }
        }
        Ok(())
    }

    /// Applies what is new in `block`, if that comes next.
    fn apply(&mut self, block: &Block) -> Result<(), Halt> {
        let applied = self.applied();
        if !block.holds(applied) || self.transport.holds_at(applied) {
            return Ok(());
        }
        let transactions = block.transactions_from(applied);
        self.state.application.apply_block(transactions)?;
        self.fetcher.rest(block.end());
        self.reach(applied + 1..=block.end())
    }

    /// Makes one attempt at a snapshot from `oldest` on. The caller tries its log in between,
    /// because peers may have filled it since.
    fn restore(&mut self, oldest: u64) -> Result<(), Halt> {
        let (applied, file) = match self.state.saved.open(self.applied()) {
            Some(saved) => saved,
            None => {
                let Some((offer, file)) = self.fetcher.attempt(self.applied(), oldest)? else {
                    return Ok(());
                };
                self.state.saved.adopt(&file, offer)?;
                (offer.applied, file)
            }
        };
        let snapshot = BufReader::with_capacity(READ_BYTES, Restoring(file, self.transport));
        match self.state.application.restore(applied, snapshot) {
            Err(_) if self.transport.ports.log.stop.is_raised() => return Err(Halt::Stopped),
            restored => restored?,
        }
        tracing::info!(applied, "restored the application from a snapshot");
        self.fetcher.rest(applied);
        self.reach(applied..=applied)
    }

    fn reach(&mut self, reached: RangeInclusive<u64>) -> Result<(), Halt> {
        self.state.reached = reached;
        self.transport.ports.applied.send_replace(self.applied());
        if let Some(hash) = self.state.application.state_hash() {
            lock(self.hashes).record(self.transport.committee, self.applied(), Digest(hash))?;
        }
        self.transport.report(self.applied())?;
        let (
            applied,
            State {
                saved, application, ..
            },
        ) = (self.applied(), &mut *self.state);
        saved.on_durable(application.durable().min(applied));
        saved.tend(applied, || application.snapshot())?;
        self.grant_requests()
    }

    fn grant_requests(&self) -> Result<(), Halt> {
        let set_aside = || self.state.application.snapshot();
        Ok(self.requests.grant(&self.state.reached, set_aside)?)
    }
}

/// A snapshot that the application reads. That may take minutes, in which the replica must keep up
/// with its peers and be able to stop.
struct Restoring<'a>(std::fs::File, &'a Transport<'a>);

impl Read for Restoring<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(file, transport) = self;
        if transport.ports.log.stop.is_raised() {
            return Err(io::Error::other("the replica has stopped"));
        }
        transport.skip_deliveries();
        file.read(buffer)
    }
}
