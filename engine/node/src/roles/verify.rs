//! The verify role: BLS signing, combining and verifying.
//!
//! Whatever is queued is checked in one fold, so the busier a replica is, the less each proof costs.

use crate::channels::{Receiver, Sender};
use crate::runtime::yield_now;
use crate::shared::Counter;
use alea_config::{ReplicaConfig, signing_domain};
use alea_crypto::{CombineError, Signer};
use alea_protocol::{Done, Event, Job};
use alea_wire::{ClusterId, ReplicaId, Signature, Subject};
use std::sync::Arc;

/// The most jobs in one fold. Larger folds gain little and delay their first job.
const FOLD_MAX: usize = 128;

/// One shard's.
pub(crate) struct Ports {
    pub(crate) jobs: Receiver<Job>,
    pub(crate) results: Sender<Event>,
    pub(crate) cpu: Arc<Counter>,
}

type Share = (u16, alea_crypto::Signature);

/// A threshold signature to check, with the shares it came from if it was combined here.
struct Claim {
    subject: Subject,
    message: Vec<u8>,
    signature: Signature,
    shares: Option<Vec<Share>>,
}

pub(crate) async fn run(config: &ReplicaConfig, ports: Ports) {
    ports.cpu.time(serve(config, &ports)).await;
}

async fn serve(config: &ReplicaConfig, Ports { jobs, results, .. }: &Ports) {
    let mut signer = Signer::new(config.cluster.keys.clone(), config.secret_share.clone());
    let (cluster, mut claims) = (config.cluster.signing_id(), Vec::new());
    loop {
        let mut next = Some(jobs.receive().await);
        while let Some(job) = next {
            if let Some(done) = begin(&mut signer, cluster, job, &mut claims) {
                results.send(Event::Done(done)).await;
            }
            // On a shared executor, this lets shares leave and more proofs arrive before the
            // pairings take the thread.
            if jobs.depth() == 0 && !claims.is_empty() {
                yield_now().await;
                yield_now().await;
            }
            next = (claims.len() < FOLD_MAX)
                .then(|| jobs.try_receive())
                .flatten();
        }
        for done in check(&mut signer, std::mem::take(&mut claims)) {
            results.send(Event::Done(done)).await;
        }
        yield_now().await;
    }
}

/// Does the part of a job that needs no pairing. What does is left in `claims`.
fn begin(
    signer: &mut Signer,
    cluster: ClusterId,
    job: Job,
    claims: &mut Vec<Claim>,
) -> Option<Done> {
    let (subject, signature, shares) = match job {
        Job::Sign(subject) => {
            let share = Signature(signer.sign(signing_domain(&subject), &subject.message(cluster)));
            return Some(Done::Signed { subject, share });
        }
        Job::Verify { subject, signature } => (subject, signature, None),
        Job::Combine { subject, shares } => {
            let shares: Vec<_> = shares
                .iter()
                .map(|(from, share)| (from.0, share.0))
                .collect();
            // All N shares, of which N-f are a quorum of correct ones, vouch for each other.
            let keys = signer.keys();
            if shares.len() == keys.signers() && shares.len() > keys.threshold() {
                return Some(match signer.combine_unanimous(&shares) {
                    Some(signature) => combined(subject, Signature(signature)),
                    None => find_culprits(signer, subject, &subject.message(cluster), &shares),
                });
            }
            match signer.combine_unchecked(&shares) {
                Ok(signature) => (subject, Signature(signature), Some(shares)),
                Err(CombineError::BadShares(culprits)) => return Some(blame(subject, culprits)),
                Err(cause) => unreachable!("the protocol combines only a quorum: {cause}"),
            }
        }
    };
    claims.push(Claim {
        subject,
        message: subject.message(cluster),
        signature,
        shares,
    });
    None
}

fn check(signer: &mut Signer, claims: Vec<Claim>) -> Vec<Done> {
    if claims.is_empty() {
        return Vec::new();
    }
    let signed = claims
        .iter()
        .map(|c| (signing_domain(&c.subject), &c.message[..], &c.signature.0));
    let verdicts = signer.verify_all(&signed.collect::<Vec<_>>());
    let conclude = |(claim, valid): (Claim, bool)| {
        let Claim {
            subject, signature, ..
        } = claim;
        match claim.shares {
            None => Done::Verified {
                subject,
                signature,
                valid,
            },
            Some(_) if valid => combined(subject, signature),
            Some(shares) => find_culprits(signer, subject, &claim.message, &shares),
        }
    };
    claims.into_iter().zip(verdicts).map(conclude).collect()
}

fn combined(subject: Subject, signature: Signature) -> Done {
    Done::Combined {
        subject,
        signature,
        coin: alea_crypto::coin(&signature.0),
    }
}

fn find_culprits(signer: &mut Signer, subject: Subject, message: &[u8], shares: &[Share]) -> Done {
    let culprits = signer.bad_shares(signing_domain(&subject), message, shares);
    blame(subject, culprits)
}

fn blame(subject: Subject, culprits: Vec<u16>) -> Done {
    Done::BadShares {
        subject,
        culprits: culprits.into_iter().map(ReplicaId).collect(),
    }
}
