//! Using a replica from inside its process.

use crate::admission::{Clients, Limiter};
use crate::channels::agreement::{Check, Command, Submission};
use crate::channels::session::Session;
use crate::channels::{Block, Budget, ReadError, Sender};
use crate::error::Error;
use crate::reading::{Cursor, LogReader};
use crate::reconfig::Members;
use alea_config::Cluster;
use alea_wire::client::{Outcome, Reply, Status};
use alea_wire::health::Trouble;
use alea_wire::inclusion::Evidence;
use alea_wire::{Batch, Request};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) struct Ports {
    pub(crate) submissions: Sender<Submission>,
    pub(crate) commands: Sender<Command>,
    pub(crate) intake: Arc<Budget>,
    pub(crate) check: Check,
    pub(crate) log: Arc<LogReader>,
    pub(crate) clients: Arc<Clients>,
    pub(crate) members: Arc<Members>,
    pub(crate) http_limiter: Limiter,
}

/// Submits to, reads from and asks about one replica. Its answers are that replica's word alone.
///
/// Its futures run on any async runtime, and may be dropped at any time.
#[derive(Clone)]
pub struct Handle(pub(crate) Arc<Ports>);

/// The replica has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the replica has stopped")]
pub struct Stopped;

/// Why a request has no outcome. It may still be ordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SubmitError {
    /// The request is [keyed](Request::is_keyed) and new, and the cluster gets more of those than it
    /// can remember. Submit the same request again later.
    #[error("the cluster takes no more new idempotency keys for now")]
    Busy,
    /// The replica has stopped.
    #[error("the replica has stopped")]
    Stopped,
}

impl Handle {
    /// Has a request ordered, and waits until the outcome is durable here. Waits, too, while the
    /// replica is full.
    pub async fn submit(&self, request: Request<'_>) -> Result<Outcome, SubmitError> {
        let batch = Batch::new([request]);
        let submit = |session| async {
            let reservation = self.0.intake.acquire(request.bytes().len()).await;
            let submission =
                Submission::checked(&self.0.check, session, 0, batch.clone(), reservation);
            self.0.submissions.send(submission).await;
        };
        match self.ask(submit).await {
            Some(Reply::Receipts { receipts, .. }) if !receipts.is_empty() => {
                Ok(receipts[0].outcome)
            }
            Some(Reply::Busy { .. }) => Err(SubmitError::Busy),
            _ => Err(SubmitError::Stopped),
        }
    }

    /// As [`submit`](Self::submit), for a request that has no anchor or was never sent before. It can
    /// then only lie after the log's present end, so reading from there settles one that is too old
    /// to look up.
    pub async fn offer(&self, request: Request<'_>) -> Result<Outcome, SubmitError> {
        let reading = &self.0.log.reading;
        let mut position = reading.end();
        let outcome = self.submit(request).await?;
        if outcome != Outcome::TooOld {
            return Ok(outcome);
        }
        let (id, end) = (request.id(), reading.end());
        while position < end {
            let Ok(block) = self.read(position).await else {
                return Ok(outcome);
            };
            let (header, batch) = block.parts();
            if let Some(entry) = header.entries(batch).iter().find(|it| it.id == id) {
                let position = entry.position;
                return Ok(Outcome::Ordered { position });
            }
            position = block.end();
        }
        Ok(Outcome::Expired)
    }

    /// How many requests its durable log has, which is the anchor for a new one.
    pub fn anchor(&self) -> u64 {
        self.0.log.reading.requests.load(Relaxed)
    }

    /// The reply to what `send` sends. The end of an epoch drops that, and it is sent again.
    async fn ask<F: Future<Output = ()>>(&self, send: impl Fn(Session) -> F) -> Option<Reply> {
        while !self.0.log.stop.is_raised() {
            let (session, replies) = Session::open(None);
            send(session).await;
            if let Some(reply) = replies.next().await {
                return Some(reply);
            }
        }
        None
    }

    /// Its cluster, in the epoch that it is in now.
    pub fn cluster(&self) -> Arc<Cluster> {
        self.0.members.cluster()
    }

    /// The block that holds `position`, once that is ordered.
    pub async fn read(&self, position: u64) -> Result<Block, ReadError> {
        self.0.log.read(position).await
    }

    /// The replica's account of itself.
    pub async fn status(&self) -> Result<Status, Stopped> {
        let send = |session| self.0.commands.send(Command::Status(session));
        match self.ask(send).await {
            Some(Reply::Status(status)) => Ok(*status),
            _ => Err(Stopped),
        }
    }

    /// Waits until the replica has been unable to order for some seconds, and says why. Race
    /// [`submit`](Self::submit) or [`read`](Self::read) against it, so as not to wait in vain.
    pub async fn trouble(&self) -> Trouble {
        self.0.log.health.lasting_trouble().await
    }

    /// Takes the clients and the peers' addresses from a new copy of its `cluster.toml`, of any
    /// epoch. It disconnects all other clients, and the operators of removed members stay out.
    /// Changes nothing if that is another cluster's.
    pub async fn reload(&self, cluster: &Cluster) -> Result<(), Error> {
        if !self.cluster().is_same(cluster) {
            return Err(Error::configuration(
                "cluster.toml has another id, other keys or other parameters than the replica runs with\nOnly its clients, tokens and addresses may change.",
            ));
        }
        (self.0.members.cluster).send_modify(|own| Arc::make_mut(own).take_edits(cluster));
        self.0.clients.set(cluster, &self.cluster());
        self.0.commands.send(Command::ClientsChanged).await;
        Ok(())
    }

    /// What the log has to prove `position` with. Keep the second part until that has been sent.
    pub async fn evidence(&self, position: u64) -> (Evidence, impl Send + use<>) {
        self.0.log.evidence(position).await
    }

    /// The pools of the HTTP port.
    pub fn http_limiter(&self) -> Limiter {
        self.0.http_limiter.clone()
    }

    /// A reader for the thread that serves HTTP.
    pub fn http_cursor(&self) -> Cursor {
        Cursor::new(self.0.log.clone(), None, true)
    }
}
