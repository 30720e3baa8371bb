//! Reading the ordered log.

mod block;
mod source;
mod witnesses;

use std::fmt;
use std::time::Duration;

use alea_config::ClientConfig;
use alea_wire::{ReplicaId, ReplicaSet};
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::connection::{Backoff, Endpoint};
use crate::health::Monitor;
use crate::{Error, Health};
pub use block::Block;
use source::Source;
use witnesses::{Claim, Witnesses};

/// How long a source may take over a block that f+1 replicas have. It doubles on each miss.
const PATIENCE_LEAST: Duration = Duration::from_millis(500);
const PATIENCE_MOST: Duration = Duration::from_secs(600);

/// Reads the log from a position on, without end. Its constructors need a tokio runtime.
pub struct Reader {
    position: u64,
    monitor: Monitor,
    source: Option<Source>,
    trust: Trust,
}

enum Trust {
    One(Endpoint),
    Vouched(Box<Vouched>),
}

struct Vouched {
    endpoints: Vec<Endpoint>,
    witnesses: Witnesses,
    /// Sources that failed. Each other replica gets a turn before these get another.
    failed: ReplicaSet,
    backoff: Backoff,
    /// The end of the pause after every source has failed. It outlives a cancelled `next`.
    resume: Option<Instant>,
    monitor: Monitor,
    patience: Duration,
    /// When the source will be late with the block. It outlives a cancelled `next`.
    deadline: Option<Instant>,
}

impl Reader {
    /// Reads what f+1 replicas vouch for: hashes come from all, and transactions from one.
    pub fn vouched(config: &ClientConfig, from: u64) -> Self {
        let endpoints = Endpoint::all(config);
        let monitor = Monitor::new(endpoints.len());
        let witnesses = Witnesses::summon(&endpoints, from, &monitor);
        let vouched = Vouched {
            endpoints,
            witnesses,
            failed: ReplicaSet::default(),
            backoff: Backoff::new(),
            resume: None,
            monitor: monitor.clone(),
            patience: PATIENCE_LEAST,
            deadline: None,
        };
        Self {
            position: from,
            monitor,
            source: None,
            trust: Trust::Vouched(Box::new(vouched)),
        }
    }

    /// Reads one replica's log, and takes its word for it.
    pub fn replica(config: &ClientConfig, replica: ReplicaId, from: u64) -> Result<Self, Error> {
        let trust = Trust::One(Endpoint::of(config, replica)?);
        Ok(Self {
            position: from,
            monitor: Monitor::new(config.cluster.replicas.len()),
            source: None,
            trust,
        })
    }

    /// The next position it will return.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Which replicas serve it now. One that is full, or cannot order, refuses and gives the cause.
    pub fn health(&self) -> Health {
        self.monitor.health()
    }

    /// The next block. At the end of the log it waits for more. Dropping the future loses nothing.
    ///
    /// A vouched reader fails only with [`Error::Pruned`]. A reader of one replica also fails with
    /// [`Error::Replica`], and dials again on the next call.
    pub async fn next(&mut self) -> Result<Block, Error> {
        let block = match &mut self.trust {
            Trust::Vouched(vouched) => vouched.next(self.position, &mut self.source).await,
            Trust::One(endpoint) => {
                let open = || {
                    let monitor = self.monitor.clone();
                    let report = move |replica, failure| monitor.report(replica, failure);
                    Source::open(endpoint.clone(), self.position, report)
                };
                self.source.get_or_insert_with(open).next().await
            }
        };
        match &block {
            Ok(block) => self.position = block.positions().end,
            Err(_) => self.source = None,
        }
        block
    }
}

impl Vouched {
    async fn next(&mut self, position: u64, current: &mut Option<Source>) -> Result<Block, Error> {
        loop {
            let (claim, backers) = self.witnesses.vouch(position).await?;
            if self.failed.len() == self.endpoints.len() {
                let pause = || self.backoff.next_attempt();
                sleep_until(*self.resume.get_or_insert_with(pause)).await;
                (self.failed, self.resume) = (ReplicaSet::default(), None);
            }
            let source = current.get_or_insert_with(|| {
                let monitor = self.monitor.clone();
                let report = move |replica, failure| monitor.report_refusal(replica, failure);
                Source::open(self.choose(backers).clone(), position, report)
            });
            let deadline = *self.deadline.get_or_insert(Instant::now() + self.patience);
            let outcome = timeout_at(deadline, source.next()).await;
            self.deadline = None;
            match outcome {
                Ok(Ok(block)) if Claim::of(block.header()) == claim => {
                    self.patience = PATIENCE_LEAST.max(self.patience * 15 / 16);
                    return Ok(block);
                }
                Ok(Err(Error::Pruned { oldest, .. })) => {
                    self.witnesses.retract(source.replica, oldest)
                }
                Ok(_) => {}
                Err(_) => self.patience = PATIENCE_MOST.min(self.patience * 2),
            }
            self.failed.insert(source.replica);
            *current = None;
        }
    }

    /// A replica that has not failed, at random, and if possible one that has the block.
    fn choose(&self, backers: ReplicaSet) -> &Endpoint {
        let rank = |endpoint: &&Endpoint| {
            (
                self.failed.contains(endpoint.id),
                !backers.contains(endpoint.id),
                rand::random::<u32>(),
            )
        };
        self.endpoints
            .iter()
            .min_by_key(rank)
            .expect("a cluster has a replica")
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Reader(at {})", self.position)
    }
}
