//! Running a user's state machine on the ordered log, on a thread of its own.

mod offers;
mod transfer;

use crate::boards::Stop;
use crate::error::Error;
use crate::mail::agreement::Command;
use crate::mail::application::{Delivery, Inbox};
use crate::mail::{Block, Outbound, ReadError, Sender};
use crate::reading::LogReader;
use alea_config::ReplicaConfig;
use alea_wire::peer::Snapshot;
use alea_wire::{Committee, ReplicaId};
use futures_lite::{FutureExt, future::block_on};
use offers::Offers;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use tokio::sync::watch;

/// How long to give the replica to repair a damaged batch before reading it again.
const REPAIR_WAIT: Duration = Duration::from_millis(200);

/// After this many such waits the batch is taken for lost, and a snapshot replaces it.
const REPAIR_WAITS_MAX: u32 = 100;

/// Why an [`Application`] cannot go on. It stops the replica.
pub type ApplicationError = Box<dyn std::error::Error + Send + Sync>;

/// A deterministic state machine that a replica feeds with the ordered log.
///
/// It runs on its own thread. While it is more than 32 MiB behind, its replica takes no requests
/// and casts no new votes, so more than f slow applications slow the cluster down.
pub trait Application: Send + 'static {
    /// Whether a transaction may be ordered at all. It is asked before the replica accepts a
    /// request or signs a batch, on the network threads, and must give the same answer on every
    /// replica at every time: otherwise the requests that a client sends again after a refusal may
    /// be ordered twice. Only transactions that pass reach [`apply`](Self::apply).
    fn check(transaction: &[u8]) -> bool {
        let _ = transaction;
        true
    }

    /// How many transactions its state includes, asked once at the start. Delivery resumes at that
    /// position. An application that keeps its state only in memory answers 0.
    fn applied(&self) -> u64;

    /// Applies the next transaction. Positions come in order and without gaps, other than after
    /// [`restore`](Self::restore).
    fn apply(&mut self, position: u64, transaction: &[u8]) -> Result<(), ApplicationError>;

    /// Its whole state, for a peer whose log no longer reaches back far enough. After the same
    /// transactions, every replica must return the same bytes.
    fn snapshot(&self) -> Result<Vec<u8>, ApplicationError>;

    /// Replaces its state with a snapshot, taken after `applied` transactions, that f+1 peers
    /// vouch for.
    fn restore(&mut self, applied: u64, snapshot: &[u8]) -> Result<(), ApplicationError>;
}

pub(crate) struct Ports {
    pub(crate) deliveries: Arc<Outbound<Delivery>>,
    /// From the peers' applications. What is for them goes out as a command.
    pub(crate) snapshots: Arc<Inbox>,
    pub(crate) commands: Sender<Command>,
    pub(crate) log: Arc<LogReader>,
    /// How far it has come. A replica is admitted to an epoch only once that has caught up.
    pub(crate) applied: watch::Sender<u64>,
    /// Raised at the end of the epoch.
    pub(crate) stop: Arc<Stop>,
}

/// The configuration and the ports of each epoch in turn.
pub(crate) type Epochs = mpsc::Receiver<(Arc<ReplicaConfig>, Ports)>;

/// [`run`] with its application, whose type it hides.
pub(crate) type Run = Box<dyn FnOnce(Epochs) -> Result<(), Error> + Send>;

/// Blocks until the replica stops, or the application fails.
pub(crate) fn run(mut application: impl Application, epochs: Epochs) -> Result<(), Error> {
    let mut applied = application.applied();
    for (config, ports) in epochs {
        ports.applied.send_replace(applied);
        let mut runner = Runner {
            ports: &ports,
            committee: config.cluster.committee(),
            me: config.id,
            applied,
            application: &mut application,
            end: 0,
            offers: Offers::new(),
        };
        if let Err(Halt::Failed(cause)) = runner.run() {
            return Err(Error::failure(format!("the application failed: {cause}")));
        }
        applied = runner.applied;
    }
    Ok(())
}

enum Halt {
    Stopped,
    Failed(ApplicationError),
}

impl From<ApplicationError> for Halt {
    fn from(cause: ApplicationError) -> Self {
        Self::Failed(cause)
    }
}

enum News {
    Delivery(Delivery),
    Message(ReplicaId, Snapshot),
}

struct Runner<'a, A> {
    ports: &'a Ports,
    committee: Committee,
    me: ReplicaId,
    application: &'a mut A,
    applied: u64,
    /// The end of the durable log, as last heard.
    end: u64,
    offers: Offers,
}

impl<A: Application> Runner<'_, A> {
    fn run(&mut self) -> Result<(), Halt> {
        loop {
            let ports = self.ports;
            let message = async {
                let (from, message) = ports.snapshots.receive().await;
                Some(News::Message(from, message))
            };
            let delivery = async { Some(News::Delivery(ports.deliveries.receive().await?.0)) };
            // One of each in turn, so that neither kind can keep the other waiting.
            let first = self.wait(message.or(delivery))?.ok_or(Halt::Stopped)?;
            let second = ports
                .deliveries
                .try_receive()
                .map(|(delivery, _)| News::Delivery(delivery));
            for news in std::iter::once(first).chain(second) {
                match news {
                    News::Delivery(delivery) => self.on_delivery(delivery)?,
                    News::Message(from, message) => self.answer(from, message)?,
                }
            }
        }
    }

    fn wait<T>(&self, future: impl Future<Output = T>) -> Result<T, Halt> {
        let stopped = async {
            self.ports.stop.wait().await;
            Err(Halt::Stopped)
        };
        block_on(stopped.or(async { Ok(future.await) }))
    }

    fn on_delivery(&mut self, delivery: Delivery) -> Result<(), Halt> {
        self.end = self.end.max(delivery.end());
        if let Delivery::Block(block) = &delivery
            && block.start() <= self.applied
        {
            self.apply(block)?;
        }
        let (mut waits, mut attempt) = (0, None);
        while self.applied < self.end {
            let read = self.wait(self.ports.log.read(self.applied))?;
            waits = if read.is_ok() { 0 } else { waits + 1 };
            match read {
                Ok(block) => {
                    attempt = None;
                    self.apply(&block)?;
                }
                Err(ReadError::Pruned { oldest }) => {
                    attempt = self.restore_from_peers(oldest, attempt)?
                }
                Err(ReadError::Damaged) if waits > REPAIR_WAITS_MAX => {
                    attempt = self.restore_from_peers(self.applied + 1, attempt)?;
                }
                Err(ReadError::Damaged) => {
                    // The good copy comes from a peer, and a replica that is held back hears none.
                    self.skip_deliveries();
                    std::thread::sleep(REPAIR_WAIT);
                }
                Err(ReadError::Stopped) => return Err(Halt::Stopped),
            }
        }
        Ok(())
    }

    /// Lets the replica go on. What it has delivered can be read back from the log later.
    fn skip_deliveries(&mut self) {
        while let Some((delivery, _)) = self.ports.deliveries.try_receive() {
            self.end = self.end.max(delivery.end());
        }
    }

    fn apply(&mut self, block: &Block) -> Result<(), Halt> {
        for (position, transaction) in block.transactions_from(self.applied) {
            self.application.apply(position, transaction)?;
            self.applied = position + 1;
        }
        self.ports.applied.send_replace(self.applied);
        self.make_offers()
    }

    fn send(&self, to: ReplicaId, message: Snapshot) -> Result<(), Halt> {
        let packet = alea_wire::peer::Message::Snapshot(message).into();
        self.wait(self.ports.commands.send(Command::Send { to, packet }))
    }
}
