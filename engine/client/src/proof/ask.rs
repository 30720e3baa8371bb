//! Getting a proof. One true answer is enough, and a refusal takes f+1.

use std::time::Duration;

use alea_config::ClientConfig;
use alea_wire::inclusion::Evidence;
use alea_wire::membership::inquiry::{Answer, Question};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Proof;
use crate::Error;
use crate::connection::{Backoff, Endpoint};
use crate::directory::Directory;

/// The replicas are asked one after another within this time, until one has answered.
const SPREAD: Duration = Duration::from_millis(400);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// Once N-f replicas have no proof, how long the others get to have one.
const GRACE: Duration = Duration::from_secs(1);

/// A verified proof of the transaction at `position`.
///
/// It waits for a checkpoint to cover that, which takes up to a second after the transaction was
/// confirmed, and for as long as the cluster is down.
pub async fn prove(config: &ClientConfig, position: u64) -> Result<Proof, Error> {
    let (directory, mut backoff) = (Directory::new(config), Backoff::new());
    loop {
        let (config, mut members) = directory.members();
        let committee = config.cluster.committee();
        members.rotate_left(rand::random_range(0..committee.size()));
        let mut questions = JoinSet::new();
        for (endpoint, turn) in members.into_iter().zip(0..) {
            let directory = directory.clone();
            questions.spawn(async move {
                sleep(SPREAD * turn / committee.size() as u32).await;
                timeout(ANSWER_TIMEOUT, ask(&directory, endpoint, position)).await
            });
        }
        let (mut refusals, mut awaits_checkpoint) = (Vec::new(), 0);
        let mut wait = Duration::MAX;
        while let Ok(Some(answer)) = timeout(wait, questions.join_next()).await {
            match answer.ok().and_then(Result::ok).flatten() {
                Some(Evidence::Found(inclusion)) => {
                    if let Some(proof) =
                        Proof::of(position, *inclusion, &directory.config().cluster)
                    {
                        return Ok(proof);
                    }
                }
                Some(Evidence::Uncovered) => awaits_checkpoint += 1,
                refusal => refusals.extend(refusal),
            }
            if awaits_checkpoint >= committee.one_correct() {
                break;
            }
            if refusals.len() + awaits_checkpoint >= committee.all_correct() {
                wait = GRACE;
            }
        }
        let said = |what: Evidence| refusals.iter().filter(|it| **it == what).count();
        let oldest = refusals.iter().filter_map(|it| match it {
            Evidence::Pruned(oldest) => Some(*oldest),
            _ => None,
        });
        let mut oldest = Vec::from_iter(oldest);
        oldest.sort_unstable();
        match oldest.get(committee.faulty()) {
            _ if directory.epoch().0 > config.cluster.epoch() => {}
            _ if said(Evidence::Treeless) >= committee.one_correct() => {
                return Err(Error::Unprovable { position });
            }
            _ if said(Evidence::Unordered) >= committee.quorum() => {
                return Err(Error::Unordered { position });
            }
            Some(&oldest) => return Err(Error::Pruned { position, oldest }),
            None => {}
        }
        backoff.wait().await;
    }
}

async fn ask(directory: &Directory, endpoint: Endpoint, position: u64) -> Option<Evidence> {
    let mut connection = endpoint.connect().await.ok()?;
    if !directory.config().cluster.version.has_tree() {
        return Some(Evidence::Treeless);
    }
    match connection.ask(&Question::Evidence(position)).await {
        Ok(Answer::Evidence(evidence)) => Some(evidence),
        _ => None,
    }
}
