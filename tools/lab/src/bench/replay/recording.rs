//! The stand-ins' signatures. The certificates of their batches are made before the clock starts.

use std::collections::BTreeMap;
use std::time::Instant;

use alea_command::failure::{Context, Outcome};
use alea_config::{ReplicaConfig, signing_domain};
use alea_crypto::{Domain, Signer};
use alea_wire::peer::Certificate;
use alea_wire::{Batch, BatchBuffer, Parameters, ReplicaId, Round, Signature, Slot, Subject};
use tokio::task::JoinSet;

use super::REAL;
use super::template::Template;

/// The most rounds that are prepared. Their certificates take under 64 MiB.
const ROUNDS_MAX: u64 = 1 << 18;

/// Signs for a quorum: the real replica and the stand-ins after it.
pub struct Signers {
    parameters: Parameters,
    signers: Vec<Signer>,
    template: Template,
}

impl Signers {
    pub fn new(members: &[ReplicaConfig], template: Template) -> Self {
        let parameters = members[0].cluster.parameters();
        let signers = members[..parameters.committee.quorum()]
            .iter()
            .map(|member| Signer::new(member.cluster.keys.clone(), member.secret_share.clone()));
        Self {
            parameters,
            signers: signers.collect(),
            template,
        }
    }

    /// The shares that make a quorum with the real replica's own.
    pub fn shares(&mut self, subject: Subject) -> Vec<(ReplicaId, Signature)> {
        let domain = signing_domain(&subject);
        let message = subject.message(self.parameters.cluster);
        let stand_ins = self.signers.iter_mut().filter(|s| s.index() != REAL.0);
        stand_ins
            .map(|s| (ReplicaId(s.index()), Signature(s.sign(domain, &message))))
            .collect()
    }

    /// The certificate of the batch that a stand-in proposes for `round`.
    pub fn prove(&mut self, round: Round) -> Certificate {
        let committee = self.parameters.committee;
        let (queue, slot) = (committee.queue_of(round), round.0 / committee.rounds_in(1));
        let mut pieces = self.template.stamp(queue, slot);
        let mut buffer = BatchBuffer::with_capacity(pieces.bytes());
        while let Some(piece) = pieces.next_piece() {
            buffer.extend_from_slice(piece);
        }
        let batch = Batch::validate(buffer, usize::MAX).expect("a nonce may be any bytes");
        let mut cert = Certificate {
            queue,
            slot: Slot(slot),
            digest: batch.digest(),
            signature: Signature::default(),
        };
        let message = cert.subject().message(self.parameters.cluster);
        let signers = self.signers.iter_mut();
        let shares: Vec<_> = signers
            .map(|signer| (signer.index(), signer.sign(Domain::Proof, &message)))
            .collect();
        let combined = self.signers[0].combine_unchecked(&shares);
        cert.signature = Signature(combined.expect("a quorum signed"));
        cert
    }
}

/// Proves the stand-ins' batches from the first round on, on `threads` threads, until `deadline`.
pub async fn record(
    members: &[ReplicaConfig],
    template: &Template,
    threads: usize,
    deadline: Instant,
) -> Outcome<BTreeMap<Round, Certificate>> {
    let committee = members[0].cluster.committee();
    let mut workers = JoinSet::new();
    for worker in 0..threads {
        let mut signers = Signers::new(members, template.clone());
        workers.spawn_blocking(move || {
            let rounds = (0..ROUNDS_MAX).map(Round);
            let theirs = rounds.filter(|&round| committee.queue_of(round) != REAL);
            (theirs.skip(worker).step_by(threads))
                .take_while(|_| Instant::now() < deadline)
                .map(|round| (round, signers.prove(round)))
                .collect::<Vec<_>>()
        });
    }
    let mut certs = BTreeMap::new();
    while let Some(part) = workers.join_next().await {
        certs.extend(part.context("cannot prepare the traffic")?);
    }
    Ok(certs)
}
