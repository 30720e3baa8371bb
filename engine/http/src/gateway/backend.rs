//! The gateway's answer to each route.

use super::reading::{Shelf, VouchedCursor};
use super::survey::Surveyor;
use crate::answer::{self, Answer, Refusal};
use crate::backend::{Backend, Start, Undecided};
use crate::proof;
use alea_client::{ClientConfig, Error, Forwarder, MemberId, Proof};
use alea_wire::client::Outcome;
use alea_wire::{Checkpoint, ClusterId, Request};
use serde_json::json;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

/// How long f+1 replicas get to vouch for a block that is known to exist.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

/// How many proofs are asked for at once. Each may connect to every replica.
const PROOFS: usize = 8;

pub(super) struct Vouched {
    forwarder: Forwarder,
    surveyor: Surveyor,
    shelf: Arc<Shelf>,
    /// The log is at least this long. It covers what this gateway has confirmed, which f+1 replicas
    /// may not all show in their statuses yet, so a caller always reads its own writes.
    end: AtomicU64,
    /// The latest whose signature was checked.
    checkpoint: Mutex<Option<Checkpoint>>,
    proving: Semaphore,
}

impl Vouched {
    pub(super) fn start(config: ClientConfig, first: Option<MemberId>) -> Result<Self, Error> {
        Ok(Self {
            forwarder: Forwarder::start(&config, first)?,
            surveyor: Surveyor::start(Arc::new(config)),
            shelf: Shelf::new(),
            end: AtomicU64::new(0),
            checkpoint: Mutex::default(),
            proving: Semaphore::new(PROOFS),
        })
    }

    /// Notes that the log reaches `end`, and returns how far it is known to.
    fn reach(&self, end: u64) -> u64 {
        self.end.fetch_max(end, Relaxed).max(end)
    }

    fn cursor(&self) -> VouchedCursor {
        self.shelf.cursor(self.surveyor.latest().config.clone())
    }

    async fn unvouched(&self) -> Refusal {
        let survey = self.surveyor.ask().await;
        survey.refusal("too few replicas vouch for that part of the log")
    }
}

impl Backend for Vouched {
    type Cursor = VouchedCursor;

    const SUBMITTING_BYTES: usize = 32 << 20;
    const PIECE_BYTES: usize = 240 << 10;
    const CROWDED: Option<&str> =
        Some("this gateway serves as many connections of that kind as it can; start another");

    async fn anchor(&self, least: u64) -> u64 {
        let mut survey = self.surveyor.latest();
        loop {
            match survey.anchor().map(|it| it.max(self.forwarder.anchor())) {
                Some(anchor) if anchor >= least => return anchor,
                _ => survey = self.surveyor.ask().await,
            }
        }
    }

    async fn order(&self, request: Request<'_>) -> Result<Outcome, Undecided> {
        let outcome = self
            .forwarder
            .order(request)
            .await
            .map_err(|cause| match cause {
                Error::Busy => Undecided::Busy,
                _ => Undecided::Stopped,
            })?;
        if let Outcome::Ordered { position } = outcome {
            self.reach(position + request.transactions().count() as u64);
        }
        Ok(outcome)
    }

    fn explain(&self, effect: &str) -> Refusal {
        self.surveyor.latest().refusal(effect)
    }

    async fn open(&self, start: Start, wanted: u64) -> Result<(Self::Cursor, Range<u64>), Refusal> {
        let known = self.end.load(Relaxed);
        let mut positions = match start {
            Start::At(from) if from.saturating_add(wanted) <= known => from..known,
            _ => {
                let survey = self.surveyor.ask().await;
                let end = self.reach(survey.end()?);
                match start {
                    Start::Oldest => survey.oldest()..end,
                    Start::At(from) => from..end,
                    Start::End => end..end,
                }
            }
        };
        // Only reading tells whether a position is kept, since a liar may claim to keep it.
        let mut cursor = self.cursor();
        while !positions.is_empty() {
            match timeout(READ_TIMEOUT, cursor.block(positions.start)).await {
                Ok(Ok(_)) => break,
                Ok(Err(Error::Pruned { oldest, .. })) if start == Start::Oldest => {
                    positions.start = oldest;
                }
                Ok(Err(cause)) => return Err(cause.into()),
                Err(_) => return Err(self.unvouched().await),
            }
        }
        Ok((cursor, positions))
    }

    async fn checkpoint(&self) -> Result<Option<(ClusterId, Checkpoint)>, Refusal> {
        let survey = self.surveyor.ask().await;
        survey.end()?;
        let mut known = self.checkpoint.lock().expect("no holder panics");
        if let Some(later) = survey.checkpoint_after(known.as_ref()) {
            *known = Some(later.clone());
        }
        Ok(known.clone().map(|it| (survey.config.cluster.id, it)))
    }

    async fn proof(&self, position: u64) -> Result<Proof, Refusal> {
        // Without f+1 replicas it refuses at once, as the other routes do.
        let end = self.reach(self.surveyor.ask().await.end()?);
        let _turn = self.proving.acquire().await;
        loop {
            match alea_client::prove(&self.surveyor.latest().config, position).await {
                // Those who said so lag, or lie.
                Err(Error::Unordered { .. }) if position < end => sleep(proof::PAUSE).await,
                outcome => return Ok(outcome?),
            }
        }
    }

    async fn status(&self) -> Answer {
        let survey = self.surveyor.ask().await;
        let end = self.reach(survey.end()?);
        let (position, log_hash) = match survey.log_hash(end) {
            Some(log_hash) => (end, log_hash),
            None if end == 0 => (0, Default::default()),
            // Under load no two replicas need stand at the same position.
            None => match timeout(READ_TIMEOUT, self.cursor().block(end - 1)).await {
                Ok(Ok(block)) => (block.positions().end, block.log_hash()),
                _ => return Err(self.unvouched().await),
            },
        };
        Ok(answer::json(&json!({
            "epoch": survey.config.cluster.epoch(),
            "version": survey.config.cluster.version as u16,
            "release": alea_wire::Release::THIS.to_string(),
            "position": position,
            "log_hash": log_hash.to_string(),
            "oldest": survey.oldest(),
            "connected": Vec::from_iter(survey.statuses().map(|status| status.id.0)),
            "healthy": survey.is_healthy(),
            "troubles": answer::troubles(&survey.troubles()),
        })))
    }

    async fn health(&self) -> Result<(), Refusal> {
        let survey = self.surveyor.ask().await;
        (survey.is_healthy().then_some(())).ok_or_else(|| survey.refusal("cannot order"))
    }

    /// It keeps no state that a restart would mend.
    async fn liveness(&self) -> Result<(), Refusal> {
        Ok(())
    }

    async fn metrics(&self) -> Result<String, Refusal> {
        let survey = self.surveyor.ask().await;
        let gauges = [
            (
                "healthy",
                "1 if a quorum of replicas can order now.",
                survey.is_healthy().into(),
            ),
            (
                "replicas_reachable",
                "Replicas that answer this gateway.",
                survey.statuses().count() as u64,
            ),
            (
                "position",
                "How long f+1 replicas have said that the log is.",
                self.reach(survey.end().unwrap_or(0)),
            ),
        ];
        let lines = gauges.map(|(name, help, value)| {
            let name = format!("alea_gateway_{name}");
            format!("# HELP {name} {help}\n# TYPE {name} gauge\n{name} {value}\n")
        });
        Ok(crate::replica::build_info(&survey.config.cluster) + &lines.concat())
    }
}
