//! Every replica's account of the log's hashes, and the blocks on which f+1 of them agree.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use alea_wire::client::{BlockHeader, Reply};
use alea_wire::{Committee, Digest, ReplicaId, ReplicaSet};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use crate::connection::{Backoff, Endpoint};
use crate::health::Monitor;
use crate::{Error, LinkError};

const QUEUED_CLAIMS: usize = 64;
/// Once f+1 replicas have pruned a position, how long the others get to vouch for it.
const PRUNED_GRACE: Duration = Duration::from_secs(2);

/// What one replica says about the positions before `end`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Claim {
    end: u64,
    /// `None` if it has pruned them.
    block: Option<Seal>,
}

/// The hashes fix a block's requests and their positions, however a batch arranges them.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Seal {
    start: u64,
    requests: u64,
    hashes: [Digest; 2],
}

impl Claim {
    pub fn of(header: &BlockHeader) -> Self {
        let BlockHeader {
            position: start,
            previous,
            ledger,
            ..
        } = *header;
        let seal = Seal {
            start,
            requests: ledger.requests,
            hashes: [previous, ledger.log_hash],
        };
        Self {
            end: ledger.position,
            block: Some(seal),
        }
    }

    fn pruned(oldest: u64) -> Self {
        Self {
            end: oldest,
            block: None,
        }
    }
}

pub struct Witnesses {
    committee: Committee,
    streams: Vec<mpsc::Receiver<Claim>>,
    /// Each replica's claim about the position being read.
    claims: Vec<Option<Claim>>,
    pruned_deadline: Option<Instant>,
    _tasks: JoinSet<()>,
}

impl Witnesses {
    pub fn summon(endpoints: &[Endpoint], from: u64, monitor: &Monitor) -> Self {
        let mut tasks = JoinSet::new();
        let summon = |endpoint: &Endpoint| {
            let (sender, stream) = mpsc::channel(QUEUED_CLAIMS);
            tasks.spawn(testify(endpoint.clone(), from, sender, monitor.clone()));
            stream
        };
        Self {
            committee: endpoints[0].parameters.committee,
            streams: endpoints.iter().map(summon).collect(),
            claims: vec![None; endpoints.len()],
            pruned_deadline: None,
            _tasks: tasks,
        }
    }

    /// Waits until f+1 replicas agree on the block that holds `position`. Returns who they are.
    pub async fn vouch(&mut self, position: u64) -> Result<(Claim, ReplicaSet), Error> {
        for claim in &mut self.claims {
            claim.take_if(|claim| claim.end <= position);
        }
        loop {
            // A replica whose vote was not needed must be read too, or it could never catch up.
            self.hear_ready(position);
            if let Some(agreed) = self.agreed() {
                self.pruned_deadline = None;
                return Ok(agreed);
            }
            let claims = self.claims.iter().flatten();
            let pruned = claims.filter(|claim| claim.block.is_none()).count();
            if pruned < self.committee.one_correct() {
                self.hear(position).await;
                continue;
            }
            let deadline = *self
                .pruned_deadline
                .get_or_insert(Instant::now() + PRUNED_GRACE);
            if pruned >= self.committee.all_correct()
                || timeout_at(deadline, self.hear(position)).await.is_err()
            {
                let oldest = self.oldest(position);
                return Err(Error::Pruned { position, oldest });
            }
        }
    }

    /// Where to read on, once f+1 replicas have pruned `position`: the first position that f+1 say
    /// they keep, but no later than f+1 say they have pruned. So no liar can have more skipped than
    /// a correct replica has dropped.
    fn oldest(&self, position: u64) -> u64 {
        let kept_from = |claim: &Claim| claim.block.map_or(claim.end, |_| position);
        let mut starts = Vec::from_iter(self.claims.iter().flatten().map(kept_from));
        starts.sort_unstable();
        let latest = starts[starts.len() - self.committee.one_correct()];
        let mut kept = starts.into_iter().skip(self.committee.faulty());
        (kept.find(|&start| start > position)).map_or(latest, |start| start.min(latest))
    }

    /// Notes that `replica` has pruned a block since it vouched for it.
    pub fn retract(&mut self, replica: ReplicaId, oldest: u64) {
        self.claims[replica.index()] = Some(Claim::pruned(oldest));
    }

    fn agreed(&self) -> Option<(Claim, ReplicaSet)> {
        self.claims
            .iter()
            .flatten()
            .filter(|claim| claim.block.is_some())
            .find_map(|&claim| {
                let backers: ReplicaSet = self
                    .committee
                    .replicas()
                    .filter(|id| self.claims[id.index()] == Some(claim))
                    .collect();
                (backers.len() >= self.committee.one_correct()).then_some((claim, backers))
            })
    }

    fn hear_ready(&mut self, position: u64) {
        for (claim, stream) in self
            .claims
            .iter_mut()
            .zip(&mut self.streams)
            .filter(|(claim, _)| claim.is_none())
        {
            *claim = std::iter::from_fn(|| stream.try_recv().ok())
                .take(QUEUED_CLAIMS)
                .find(|claim| claim.end > position);
        }
    }

    /// Waits for a replica that has made no claim about `position` to make one.
    async fn hear(&mut self, position: u64) {
        poll_fn(|context| {
            let mut heard = Poll::Pending;
            // One claim each per turn, so that a flood of stale ones starves nobody.
            for (claim, stream) in self
                .claims
                .iter_mut()
                .zip(&mut self.streams)
                .filter(|(claim, _)| claim.is_none())
            {
                match stream.poll_recv(context) {
                    Poll::Ready(Some(new)) if new.end > position => {
                        (*claim, heard) = (Some(new), Poll::Ready(()))
                    }
                    Poll::Ready(Some(_)) => context.waker().wake_by_ref(),
                    _ => {}
                }
            }
            heard
        })
        .await
    }
}

/// Forwards one replica's claims, reconnecting for ever.
async fn testify(endpoint: Endpoint, mut from: u64, claims: mpsc::Sender<Claim>, monitor: Monitor) {
    let mut backoff = Backoff::new();
    loop {
        if let Err(cause) = forward(&endpoint, &mut from, &claims, &monitor).await {
            monitor.report(endpoint.id, Some(cause));
        }
        backoff.wait().await;
    }
}

async fn forward(
    endpoint: &Endpoint,
    from: &mut u64,
    claims: &mpsc::Sender<Claim>,
    monitor: &Monitor,
) -> Result<(), LinkError> {
    let mut incoming = endpoint.read(*from, false).await?;
    monitor.report(endpoint.id, None);
    loop {
        let claim = match incoming.next().await?.0 {
            Reply::Block(header) if (header.position..header.ledger.position).contains(from) => {
                Claim::of(&header)
            }
            Reply::Pruned { oldest } if oldest > *from => Claim::pruned(oldest),
            _ => return Err(LinkError::unexpected()),
        };
        *from = claim.end;
        if claims.send(claim).await.is_err() || claim.block.is_none() {
            return Ok(());
        }
    }
}
