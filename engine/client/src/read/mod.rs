//! Reading the ordered log.

mod block;
mod source;
mod witnesses;

use std::fmt;

use alea_config::ClientConfig;
use alea_wire::MemberId;
use tokio::time::{Instant, timeout_at};

use crate::connection::Endpoint;
use crate::directory::Directory;
use crate::health::Monitor;
use crate::machine::{Need, Voucher};
use crate::{Error, Health};
pub use block::Block;
use source::Source;
use witnesses::Witnesses;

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

/// Drives a [`Voucher`]. All its state is there, so a cancelled `next` loses nothing.
struct Vouched {
    directory: Directory,
    /// The epoch whose members vouch.
    epoch: u32,
    voucher: Voucher,
    started: Instant,
    endpoints: Vec<Endpoint>,
    witnesses: Witnesses,
    monitor: Monitor,
}

impl Reader {
    /// Reads what f+1 replicas vouch for: hashes come from all, and transactions from one.
    pub fn vouched(config: &ClientConfig, from: u64) -> Self {
        let monitor = Monitor::new(config);
        let vouched = Vouched::new(Directory::new(config), from, monitor.clone());
        Self {
            position: from,
            monitor,
            source: None,
            trust: Trust::Vouched(Box::new(vouched)),
        }
    }

    /// Reads one replica's log, and takes its word for it.
    pub fn replica(config: &ClientConfig, replica: MemberId, from: u64) -> Result<Self, Error> {
        let trust = Trust::One(Directory::new(config).member(replica)?);
        Ok(Self {
            position: from,
            monitor: Monitor::new(config),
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
            Trust::Vouched(vouched) => vouched.next(&mut self.source).await,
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
    fn new(directory: Directory, from: u64, monitor: Monitor) -> Self {
        let (config, endpoints) = directory.members();
        monitor.regroup(&config);
        Self {
            epoch: config.cluster.epoch(),
            voucher: Voucher::new(config.cluster.committee(), from, rand::random()),
            started: Instant::now(),
            witnesses: Witnesses::summon(&endpoints, from, &monitor),
            directory,
            endpoints,
            monitor,
        }
    }

    async fn next(&mut self, current: &mut Option<Source>) -> Result<Block, Error> {
        loop {
            let (directory, epoch) = (self.directory.clone(), self.epoch);
            tokio::select! {
                biased;
                () = directory.passed(epoch) => {}
                block = self.next_in_epoch(current) => return block,
            }
            (*self, *current) = (
                Self::new(directory, self.voucher.position(), self.monitor.clone()),
                None,
            );
        }
    }

    async fn next_in_epoch(&mut self, current: &mut Option<Source>) -> Result<Block, Error> {
        let (position, voucher) = (self.voucher.position(), &mut self.voucher);
        loop {
            self.witnesses.hear_ready(voucher);
            match voucher.poll(self.started.elapsed()) {
                Need::Claims(None) => self.witnesses.hear(voucher).await,
                Need::Claims(Some(until)) => {
                    let _ = timeout_at(self.started + until, self.witnesses.hear(voucher)).await;
                }
                Need::Block(replica, until) => {
                    let source = current.get_or_insert_with(|| {
                        let monitor = self.monitor.clone();
                        let report = move |id, failure| monitor.report_refusal(id, failure);
                        Source::open(self.endpoints[replica.index()].clone(), position, report)
                    });
                    let answer = timeout_at(self.started + until, source.next()).await;
                    match voucher.on_block(self.started.elapsed(), answer.ok()) {
                        Some(block) => return Ok(block),
                        None => *current = None,
                    }
                }
                Need::Pruned(oldest) => return Err(Error::Pruned { position, oldest }),
            }
        }
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Reader(at {})", self.position)
    }
}
