//! Every replica's account of the log's hashes, each kept flowing by a task.

use std::future::poll_fn;
use std::task::Poll;

use alea_wire::ReplicaId;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::LinkError;
use crate::connection::{Backoff, Endpoint};
use crate::health::Monitor;
use crate::machine::{Claim, Voucher};

const QUEUED_CLAIMS: usize = 64;

pub struct Witnesses {
    streams: Vec<(ReplicaId, mpsc::Receiver<Claim>)>,
    _tasks: JoinSet<()>,
}

impl Witnesses {
    pub fn summon(endpoints: &[Endpoint], from: u64, monitor: &Monitor) -> Self {
        let mut tasks = JoinSet::new();
        let summon = |endpoint: &Endpoint| {
            let (sender, stream) = mpsc::channel(QUEUED_CLAIMS);
            tasks.spawn(testify(endpoint.clone(), from, sender, monitor.clone()));
            (endpoint.seat, stream)
        };
        Self {
            streams: endpoints.iter().map(summon).collect(),
            _tasks: tasks,
        }
    }

    /// Gives `voucher` the claims that it wants and that have come.
    pub fn hear_ready(&mut self, voucher: &mut Voucher) {
        for (replica, stream) in &mut self.streams {
            for _ in 0..QUEUED_CLAIMS {
                let next = voucher.wants_claim(*replica).then(|| stream.try_recv());
                let Some(Ok(claim)) = next else { break };
                voucher.on_claim(*replica, claim);
            }
        }
    }

    /// Waits for one more replica to make a claim about the position being read.
    pub async fn hear(&mut self, voucher: &mut Voucher) {
        poll_fn(|context| {
            let mut heard = Poll::Pending;
            // One claim each per turn, so that a flood of stale ones starves nobody.
            for (replica, stream) in &mut self.streams {
                if voucher.wants_claim(*replica)
                    && let Poll::Ready(Some(claim)) = stream.poll_recv(context)
                {
                    voucher.on_claim(*replica, claim);
                    match voucher.wants_claim(*replica) {
                        true => context.waker().wake_by_ref(),
                        false => heard = Poll::Ready(()),
                    }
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
    let (directory, epoch) = endpoint.origin();
    directory.until_readable(epoch).await;
    loop {
        let (reply, _) = incoming.next().await?;
        let claim = Claim::in_reply(&reply, *from).ok_or_else(LinkError::unexpected)?;
        *from = claim.end;
        if claims.send(claim).await.is_err() || claim.is_pruned() {
            return Ok(());
        }
    }
}
