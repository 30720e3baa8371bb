//! Using a replica from inside its process.

use crate::Error;
use crate::admission::Door;
use crate::agreement::{Command, Session, Submission};
use crate::reading::{self, Cursor};
use crate::shared::Shared;
use alea_config::Cluster;
use alea_wire::client::{BlockHeader, Outcome, Reply, Status};
use alea_wire::health::Trouble;
use alea_wire::{Batch, Request};
use std::sync::Arc;

/// Submits to, reads from and asks about one replica. Its answers are that replica's word alone.
///
/// Its futures run on any async runtime, and may be dropped at any time.
#[derive(Clone)]
pub struct Handle {
    shared: Arc<Shared>,
}

/// The replica has stopped, or is too busy to keep a request's place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the replica has stopped")]
pub struct Stopped;

/// Why a position could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// The position is no longer kept.
    #[error("that position is no longer kept; the oldest after it is {oldest}")]
    Pruned {
        /// The next position that is kept.
        oldest: u64,
    },
    /// This replica's copy is damaged, and it is asking its peers for a good one.
    #[error("this replica's copy of that position is damaged; read it from another, or try again")]
    Damaged,
    /// The replica has stopped.
    #[error("the replica has stopped")]
    Stopped,
}

/// A run of ordered transactions: what one batch added to the log.
#[derive(Clone, Debug)]
pub struct Block {
    header: BlockHeader,
    batch: Batch,
}

impl Block {
    pub(crate) fn new(header: BlockHeader, batch: Batch) -> Self {
        Self { header, batch }
    }

    /// The position of its first transaction.
    pub fn start(&self) -> u64 {
        self.header.position
    }

    /// The position after its last transaction.
    pub fn end(&self) -> u64 {
        self.header.ledger.position
    }

    /// Its transactions, each with its position.
    pub fn transactions(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.transactions_from(0)
    }

    /// Likewise, from `first` on. Earlier requests are passed over without being read.
    #[doc(hidden)]
    pub fn transactions_from(&self, first: u64) -> impl Iterator<Item = (u64, &[u8])> {
        let requests = self.batch.requests_except(&self.header.skipped);
        let placed = requests.scan(self.start(), |end, (request, summary)| {
            let start = std::mem::replace(end, *end + u64::from(summary.transactions));
            Some((start..*end, request))
        });
        placed
            .skip_while(move |(positions, _)| positions.end <= first)
            .flat_map(|(positions, request)| positions.zip(request.transactions()))
            .skip_while(move |(position, _)| *position < first)
    }

    pub(crate) fn holds(&self, position: u64) -> bool {
        (self.start()..self.end()).contains(&position)
    }

    pub(crate) fn parts(&self) -> (&BlockHeader, &Batch) {
        (&self.header, &self.batch)
    }

    /// About how much memory it keeps alive.
    pub(crate) fn weight(&self) -> usize {
        let lists = size_of_val(self.batch.summaries()) + size_of_val(&self.header.skipped[..]);
        self.batch.bytes().len() + lists + 512
    }
}

impl Handle {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self { shared }
    }

    /// Has a request ordered, and waits until the outcome is durable here. Waits, too, while the
    /// replica is full.
    pub async fn submit(&self, request: Request<'_>) -> Result<Outcome, Stopped> {
        let permit = self.shared.intake.acquire(request.bytes().len()).await;
        let (session, replies) = Session::open(None);
        let submission =
            Submission::checked(&self.shared, session, 0, Batch::new([request]), permit);
        self.shared.submissions.send(submission).await;
        match replies.next().await {
            Some(Reply::Receipts { receipts, .. }) => {
                receipts.first().map(|r| r.outcome).ok_or(Stopped)
            }
            _ => Err(Stopped),
        }
    }

    /// The block that holds `position`, once that is ordered.
    pub async fn read(&self, position: u64) -> Result<Block, ReadError> {
        reading::read_block(&self.shared, position).await
    }

    /// The replica's account of itself.
    pub async fn status(&self) -> Result<Status, Stopped> {
        let (session, replies) = Session::open(None);
        self.shared.commands.send(Command::Status(session)).await;
        match replies.next().await {
            Some(Reply::Status(status)) => Ok(*status),
            _ => Err(Stopped),
        }
    }

    /// Waits until the replica has been unable to order for some seconds, and says why. Race
    /// [`submit`](Self::submit) or [`read`](Self::read) against it, so as not to wait in vain.
    pub async fn trouble(&self) -> Trouble {
        self.shared.health.lasting_trouble().await
    }

    /// Admits the clients that `cluster` lists from now on, and disconnects all others.
    pub async fn set_clients(&self, cluster: &Cluster) {
        self.shared.set_clients(cluster);
        self.shared.commands.send(Command::ClientsChanged).await;
    }

    /// Takes the clients and the peers' addresses from a new copy of its `cluster.toml`. Changes
    /// nothing if that is another cluster's.
    pub async fn reload(&self, cluster: &Cluster) -> Result<(), Error> {
        let identity = |cluster: &Cluster| {
            let keys = Vec::from_iter(cluster.replicas.iter().map(|replica| replica.link_key));
            (cluster.parameters(), cluster.keys.group_key(), keys)
        };
        if identity(cluster) != identity(&self.shared.config.cluster) {
            return Err(Error::configuration(
                "cluster.toml has another id, other keys or other parameters than the replica runs with\nOnly its clients and addresses may change.",
            ));
        }
        self.shared.set_peer_addresses(cluster);
        self.set_clients(cluster).await;
        Ok(())
    }

    /// The rosters of the HTTP port.
    #[doc(hidden)]
    pub fn http_door(&self) -> Door {
        self.shared.admission.http.clone()
    }

    /// A reader for the thread that serves HTTP.
    #[doc(hidden)]
    pub fn http_cursor(&self) -> Cursor {
        Cursor::new(self.shared.clone(), None, true)
    }
}
