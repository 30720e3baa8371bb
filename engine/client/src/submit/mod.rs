//! Submitting transactions.
//!
//! Callers queue groups of transactions. One [`task`] gives them to the client's state machine, and
//! feeds one [`link`] per replica.

mod link;
mod task;
mod transactions;

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use alea_config::ClientConfig;
use alea_wire::client::Outcome;
use alea_wire::{Batch, MemberId, Request};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;

use crate::directory::Directory;
use crate::health::Monitor;
use crate::{Error, Health};
use task::{Group, Progress, Submission, Task};
pub use transactions::{Confirmation, Transactions};

/// How much may wait for room in the pipeline before [`Client::send`] blocks.
const QUEUE_BYTES: usize = 1 << 20;
/// What a queued group costs besides its transactions.
const GROUP_BYTES: usize = 256;
pub(crate) const IN_FLIGHT_BYTES_DEFAULT: usize = 32 << 20;

/// How a [`Client`] submits. Start from the default and set what differs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The replica to submit to while it works. By default, one at random.
    pub replica: Option<MemberId>,
    /// The most transactions in a request. By default, as many as fit in 64 KiB. Nothing ever
    /// waits for a request to fill.
    pub bundle: Option<usize>,
    /// Sending pauses when this many bytes are unconfirmed. The default is 32 MiB, of which the
    /// second half is used only while requests are not queueing. Any other figure is used in full.
    pub in_flight_bytes: usize,
    /// Sending pauses when this many requests are unconfirmed. The default is the most that
    /// replicas allow: 32,768, or a quarter of the cluster's window if that is less.
    pub in_flight_requests: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            replica: None,
            bundle: None,
            in_flight_bytes: IN_FLIGHT_BYTES_DEFAULT,
            in_flight_requests: usize::MAX,
        }
    }
}

/// A pipeline of transactions into a cluster. Clones share it.
///
/// Each transaction is ordered at most once, however often it is resent, and after those that were
/// queued before it. In a cluster of version 1, a Byzantine replica can reorder requests that are in
/// flight together. The connections close once every clone and every [`Pending`] is dropped.
#[derive(Clone, Debug)]
pub struct Client(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    /// Bounded by `room`, or by a [`Forwarder`]'s callers.
    submissions: mpsc::UnboundedSender<Submission>,
    room: Arc<Semaphore>,
    monitor: Monitor,
    progress: Arc<Progress>,
    _task: JoinSet<()>,
}

impl Client {
    /// Starts connecting to every replica, in the background.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    pub fn start(config: &ClientConfig, options: Options) -> Result<Self, Error> {
        let directory = Directory::new(config);
        let preferred = options.replica.map(|id| directory.member(id)).transpose()?;
        let first = preferred.map(|it| it.seat);
        let (submissions, queue) = mpsc::unbounded_channel();
        let monitor = Monitor::new(config);
        let progress = Arc::<Progress>::default();
        let task = Task::new(directory.config(), &options, first, progress.clone());
        let task = task.run(directory, queue, monitor.clone());
        let room = Arc::new(Semaphore::new(QUEUE_BYTES));
        Ok(Self(Arc::new(Shared {
            submissions,
            room,
            monitor,
            progress,
            _task: JoinSet::from_iter([task]),
        })))
    }

    /// Orders one transaction and returns its position. Concurrent calls are bundled.
    ///
    /// If the future is dropped, the transaction may still be ordered.
    pub async fn submit(&self, transaction: &[u8]) -> Result<u64, Error> {
        let mut transactions = Transactions::new();
        transactions.push(transaction)?;
        let confirmation = self.send(transactions).await.await;
        confirmation
            .positions()
            .next()
            .unwrap_or(Err(Error::Stopped))
    }

    /// Queues many transactions, waiting only while the pipeline is full.
    ///
    /// This is the fast path: go on sending, and await each [`Pending`] later. If this future is
    /// dropped before it is ready, nothing was queued.
    pub async fn send(&self, transactions: Transactions) -> Pending {
        let count = transactions.len();
        let (reply, answer) = oneshot::channel();
        let cost = (GROUP_BYTES + transactions.bytes()).min(QUEUE_BYTES) as u32;
        if count > 0
            && let Ok(room) = self.0.room.clone().acquire_many_owned(cost).await
        {
            // If the task is gone, so is `reply`, which `Pending` reports.
            let _ = self.0.submissions.send(Submission::Transactions(Group {
                transactions,
                reply,
                room,
            }));
        }
        Pending {
            answer,
            count,
            _client: self.clone(),
        }
    }

    /// How many transactions' fates are known so far. It shows progress inside a large `send`.
    pub fn answered(&self) -> u64 {
        self.0.progress.answered.load(Ordering::Relaxed)
    }

    /// Which replicas are connected now, and which of those say that they cannot order.
    pub fn health(&self) -> Health {
        self.0.monitor.health()
    }
}

/// Has ready-made requests ordered as they are, and in no particular order, for a gateway. Its
/// callers bound how many are under way.
#[derive(Debug)]
pub struct Forwarder(Arc<Shared>);

impl Forwarder {
    /// Starts connecting to every replica. It submits to `replica`, or else to any, while that works.
    pub fn start(config: &ClientConfig, replica: Option<MemberId>) -> Result<Self, Error> {
        let options = Options {
            replica,
            ..Options::default()
        };
        Ok(Self(Client::start(config, options)?.0))
    }

    /// How many requests f+1 replicas had ordered, when one of this forwarder's last got its outcome.
    pub fn anchor(&self) -> u64 {
        self.0.progress.anchor.load(Ordering::Relaxed)
    }

    /// What f+1 replicas say alike of the request. If the future is dropped, it may still be ordered.
    pub async fn order(&self, request: Request<'_>) -> Result<Outcome, Error> {
        let (reply, answer) = oneshot::channel();
        let sent = (self.0.submissions).send(Submission::Request(Batch::new([request]), reply));
        sent.map_err(|_| Error::Stopped)?;
        answer.await.map_err(|_| Error::Stopped)?
    }
}

/// Transactions on their way. It is ready when the fate of each is known.
#[derive(Debug)]
#[must_use = "only its confirmation tells whether the transactions were ordered"]
pub struct Pending {
    answer: oneshot::Receiver<Confirmation>,
    count: usize,
    _client: Client,
}

impl Future for Pending {
    type Output = Confirmation;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Confirmation> {
        Pin::new(&mut self.answer).poll(context).map(|answer| {
            answer.unwrap_or_else(|_| {
                let mut stopped = Confirmation::default();
                stopped.extend(self.count, Err(Error::Stopped));
                stopped
            })
        })
    }
}
