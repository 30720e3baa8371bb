//! The routes on a replica. Every answer is that one replica's word.

mod metrics;
mod reports;

pub(crate) use metrics::build_info;

use crate::answer::{self, Answer, Refusal};
use crate::backend::{Backend, Cursor, Start, Undecided};
use crate::routes::Service;
use crate::{Credentials, Error, Reloader, connections, proof};
use alea_client::Error::{Unordered, Unprovable};
use alea_client::Proof;
use alea_config::ReplicaConfig;
use alea_engine::serving::{self, Port};
use alea_engine::{Handle, ReadError, SubmitError};
use alea_wire::client::Outcome;
use alea_wire::inclusion::Evidence;
use alea_wire::{Checkpoint, ClusterId, Request};
use reports::Reports;
use serde_json::json;
use std::convert::Infallible;
use std::ops::Range;
use tokio::sync::watch;
use tokio::time::sleep;

/// A bound port with its token and certificate, ready to serve.
pub struct Server {
    listener: std::net::TcpListener,
    reloader: Reloader,
    address: String,
}

impl Server {
    /// Binds `listen_http`. Off loopback it speaks TLS, with a certificate that it makes beside
    /// the replica's keys unless one is configured.
    pub fn bind(config: &ReplicaConfig) -> Result<Self, Error> {
        let listener = Port::Http.listen(config)?;
        let on_loopback = listener
            .local_addr()
            .is_ok_and(|at| at.ip().to_canonical().is_loopback());
        let current = watch::Sender::new(Credentials::read(config, on_loopback)?);
        Ok(Self {
            listener,
            reloader: Reloader {
                on_loopback,
                current,
            },
            address: config.listen_http.clone(),
        })
    }

    /// A way to replace the token and the certificate while it serves.
    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
    }

    /// Serves `replica` until the future is dropped.
    pub async fn serve(self, replica: Handle) -> std::io::Result<Infallible> {
        self.serve_until(replica, std::future::pending()).await
    }

    /// Serves `replica` until `stop` is ready, and returns what that gave once the requests under way
    /// are answered, which is within [`STOP_TIMEOUT`](crate::STOP_TIMEOUT). Stop the replica after that.
    pub async fn serve_until<T>(
        self,
        replica: Handle,
        stop: impl Future<Output = T>,
    ) -> std::io::Result<T> {
        let (limiter, address) = (replica.http_limiter(), &self.address);
        let reports = Reports::new(replica.clone());
        let service = Service::new(Replica { replica, reports }, self.reloader.current);
        connections::serve(self.listener, address, limiter, service, stop).await
    }
}

struct Replica {
    replica: Handle,
    reports: Reports,
}

impl Backend for Replica {
    type Cursor = serving::Cursor;

    const SUBMITTING_BYTES: usize = 16 << 20;
    const PIECE_BYTES: usize = 24 << 10;
    const CROWDED: Option<&str> = None;

    async fn anchor(&self, _: u64) -> u64 {
        self.replica.anchor()
    }

    async fn order(&self, request: Request<'_>) -> Result<Outcome, Undecided> {
        // A replica that is known to be unable is not handed more work.
        tokio::select! {
            biased;
            trouble = self.replica.trouble() => Err(Undecided::Trouble(trouble)),
            outcome = self.replica.offer(request) => outcome.map_err(|cause| match cause {
                SubmitError::Busy => Undecided::Busy,
                SubmitError::Stopped => Undecided::Stopped,
            }),
        }
    }

    async fn open(&self, start: Start, _: u64) -> Result<(Self::Cursor, Range<u64>), Refusal> {
        let cursor = self.replica.http_cursor();
        let kept = cursor.kept();
        let from = match start {
            Start::Oldest => kept.start,
            Start::At(position) => position,
            Start::End => kept.end,
        };
        if from < kept.start {
            return Err(ReadError::Pruned { oldest: kept.start }.into());
        }
        Ok((cursor, from..kept.end))
    }

    async fn checkpoint(&self) -> Result<Option<(ClusterId, Checkpoint)>, Refusal> {
        let checkpoint = self.reports.ask().await?.checkpoint.clone();
        Ok(checkpoint.map(|checkpoint| (self.replica.cluster().id, checkpoint)))
    }

    async fn proof(&self, position: u64) -> Result<Proof, Refusal> {
        loop {
            let (evidence, place) = self.replica.evidence(position).await;
            match evidence {
                Evidence::Found(inclusion) => {
                    // It fails for a moment while the log is in a later epoch than the handle.
                    if let Some(proof) = Proof::of(position, *inclusion, &self.replica.cluster()) {
                        return Ok(proof);
                    }
                }
                Evidence::Uncovered => {}
                Evidence::Unordered => return Err(Unordered { position }.into()),
                Evidence::Treeless => return Err(Unprovable { position }.into()),
                Evidence::Pruned(oldest) => return Err(ReadError::Pruned { oldest }.into()),
                Evidence::Unreadable => {
                    let error = "this replica cannot read what that proof needs; ask another";
                    return Err(Refusal::unavailable(error));
                }
            }
            drop(place);
            sleep(proof::PAUSE).await;
        }
    }

    async fn status(&self) -> Answer {
        let status = self.reports.ask().await?;
        let troubles = status.troubles();
        Ok(answer::json(&json!({
            "id": status.id.0,
            "epoch": self.replica.cluster().epoch(),
            "version": self.replica.cluster().version as u16,
            "release": status.release.to_string(),
            "position": status.ledger.position,
            "log_hash": status.ledger.log_hash.to_string(),
            "oldest": status.oldest,
            "connected": status.connected.iter().map(|peer| peer.0).collect::<Vec<_>>(),
            "rejoining": status.rejoining,
            "healthy": troubles.is_empty(),
            "troubles": answer::troubles(&troubles),
        })))
    }

    /// Healthy means that it can order now.
    async fn health(&self) -> Result<(), Refusal> {
        match &self.reports.ask().await?.troubles()[..] {
            [] => Ok(()),
            troubles => Err(Refusal::troubled("cannot order", troubles)),
        }
    }

    /// Alive means that a restart would mend nothing: no trouble is one that it would.
    async fn liveness(&self) -> Result<(), Refusal> {
        self.reports.ask().await.map(drop)
    }

    async fn metrics(&self) -> Result<String, Refusal> {
        let status = self.reports.ask().await?;
        Ok(metrics::render(&status, &self.replica.cluster()))
    }
}

impl Cursor for serving::Cursor {
    async fn read(
        &mut self,
        mut position: u64,
        mut take: impl FnMut(&[u8]) -> bool + Send,
    ) -> Result<(), Refusal> {
        let turn = self.turn(position).await?;
        let mut next = Some(turn.block.clone());
        while let Some(block) = next
            && block.transactions_from(position).all(|(_, it)| take(it))
        {
            position = block.end();
            next = self.at_hand(position);
        }
        Ok(())
    }
}
