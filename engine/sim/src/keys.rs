//! Threshold signatures: real BLS, or a stand-in that costs one hash.
//!
//! The stand-in is forgeable by anyone who calls it. It is sound here only because the Byzantine
//! replicas never do, except for their own shares.

use crate::Random;
use alea_config::signing_domain as domain;
use alea_crypto::{CombineError, Signer};
use alea_protocol::{Done, Job};
use alea_wire::{ClusterId, ReplicaId, ReplicaSet, Signature, Subject};
use std::sync::Arc;

/// The stand-in's signer number for the whole group.
const GROUP: u16 = u16::MAX;

pub(crate) struct Keys {
    cluster: ClusterId,
    threshold: usize,
    /// Empty for the stand-in.
    signers: Vec<Signer>,
}

fn signed_by(mut signature: Signature, signer: u16) -> Signature {
    signature.0[32..34].copy_from_slice(&signer.to_le_bytes());
    signature
}

impl Keys {
    pub fn stand_in(cluster: ClusterId, threshold: usize) -> Self {
        Self {
            cluster,
            threshold,
            signers: Vec::new(),
        }
    }

    pub fn real(
        cluster: ClusterId,
        threshold: usize,
        replicas: usize,
        random: &mut Random,
    ) -> Self {
        let (public, secrets) = alea_crypto::deal(replicas, threshold, random);
        let public = Arc::new(public);
        let signer = |secret| Signer::new(public.clone(), secret);
        Self {
            signers: secrets.into_iter().map(signer).collect(),
            ..Self::stand_in(cluster, threshold)
        }
    }

    fn stand_in_signature(&self, subject: &Subject) -> Signature {
        let mut signature = Signature::default();
        signature.0[..32].copy_from_slice(blake3::hash(&subject.message(self.cluster)).as_bytes());
        signed_by(signature, GROUP)
    }

    pub fn sign(&mut self, signer: ReplicaId, subject: &Subject) -> Signature {
        match self.signers.get_mut(signer.index()) {
            Some(real) => Signature(real.sign(domain(subject), &subject.message(self.cluster))),
            None => signed_by(self.stand_in_signature(subject), signer.0),
        }
    }

    pub fn verify(&mut self, subject: &Subject, signature: &Signature) -> bool {
        match self.signers.first_mut() {
            Some(real) => real.verify(
                domain(subject),
                &subject.message(self.cluster),
                &signature.0,
            ),
            None => self.stand_in_signature(subject) == *signature,
        }
    }

    fn combine(
        &mut self,
        subject: &Subject,
        shares: &[(ReplicaId, Signature)],
    ) -> Result<Signature, ReplicaSet> {
        let senders: ReplicaSet = shares.iter().map(|share| share.0).collect();
        assert!(senders.len() >= self.threshold, "too few shares to combine");
        let Some(real) = self.signers.first_mut() else {
            let signature = self.stand_in_signature(subject);
            let is_bad = |(from, share): &&(ReplicaId, _)| *share != signed_by(signature, from.0);
            let culprits: ReplicaSet = shares.iter().filter(is_bad).map(|it| it.0).collect();
            return culprits.is_empty().then_some(signature).ok_or(culprits);
        };
        let shares = Vec::from_iter(shares.iter().map(|(from, share)| (from.0, share.0)));
        if shares.len() > self.threshold
            && let Some(signature) = real.combine_unanimous(&shares)
        {
            return Ok(Signature(signature));
        }
        match real.combine(domain(subject), &subject.message(self.cluster), &shares) {
            Ok(signature) => Ok(Signature(signature)),
            Err(CombineError::BadShares(bad)) => Err(bad.into_iter().map(ReplicaId).collect()),
            Err(error) => unreachable!("{error}"),
        }
    }

    pub fn work(&mut self, replica: ReplicaId, job: &Job) -> Done {
        match *job {
            Job::Sign(subject) => Done::Signed {
                subject,
                share: self.sign(replica, &subject),
            },
            Job::Verify { subject, signature } => Done::Verified {
                subject,
                signature,
                valid: self.verify(&subject, &signature),
            },
            Job::Combine {
                subject,
                ref shares,
            } => match self.combine(&subject, shares) {
                Ok(signature) => Done::Combined {
                    subject,
                    signature,
                    coin: alea_crypto::coin(&signature.0),
                },
                Err(culprits) => Done::BadShares { subject, culprits },
            },
        }
    }
}
