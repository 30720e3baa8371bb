//! Using a replica from inside its process.

use crate::agreement::{Command, Session, Submission};
use crate::shared::Shared;
use crate::storage;
use alea_config::Cluster;
use alea_wire::client::{BlockHeader, Outcome, Reply, Status};
use alea_wire::{Batch, Request};
use std::sync::{Arc, PoisonError};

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
        let requests = self.batch.requests_except(&self.header.skipped);
        (self.header.position..).zip(requests.flat_map(|(request, _)| request.transactions()))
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
        storage::read_block(&self.shared, position).await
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

    /// Admits the clients that `cluster` lists from now on, and disconnects all others.
    pub async fn set_clients(&self, cluster: &Cluster) {
        let keys = cluster
            .clients
            .iter()
            .map(|client| client.link_key)
            .collect();
        *self
            .shared
            .clients
            .write()
            .unwrap_or_else(PoisonError::into_inner) = keys;
        self.shared.commands.send(Command::ClientsChanged).await;
    }
}
