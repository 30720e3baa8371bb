//! Dumbo2's subset: the multi-valued validated agreement of Cachin, Kursawe, Petzold and Shoup.
//!
//! 1. Each delivered broadcast is signed. A threshold signature proves that it will deliver.
//! 2. A replica offers N-f such proofs, and gets a certificate by consistent broadcast.
//! 3. With N-f certified proposals it commits to which it holds, again by consistent broadcast.
//! 4. With N-f certified commits it releases its share of the permutation.
//! 5. For each candidate in turn, all say whether they hold its certificate, and agree on that.
//!
//! **Why it ends.** Every correct replica holds N-f proposals before it votes, so some proposal is
//! held by f+1 of them. Any N-f votes on that candidate include its certificate, so all input 1.
//! A replica may say that it lacks only what its commit lacks, which fixes the good candidates
//! before the permutation is known. Whoever inputs 1 passes the certificate on.

use super::Core;
use crate::epoch::Context;
use crate::note::{Note, Stage, set_from_bytes, set_to_bytes};
use alea_protocol::{Done, Fault, Job, Shares};
use alea_wire::{Digest, ReplicaId, ReplicaSet, Signature, Slot, Subject};
use std::collections::{BTreeMap, BTreeSet};

/// What is known of one replica at one stage.
#[derive(Clone, Default)]
struct Claim {
    shares: Shares,
    /// The set that it asked this replica to sign.
    offer: Option<ReplicaSet>,
    certificate: Option<(ReplicaSet, Signature)>,
    /// Who has shown a certificate. Each gets one try.
    showers: ReplicaSet,
}

pub struct Dumbo2 {
    /// By stage, then owner.
    claims: [Vec<Claim>; 3],
    /// By stage, the owners with a certificate.
    certified: [ReplicaSet; 3],
    /// This replica's offers, by stage.
    own: [Option<ReplicaSet>; 3],
    /// The proposals that wait for a proof to be checked, each with its proofs.
    unsigned: BTreeMap<ReplicaId, Vec<(ReplicaId, Signature)>>,
    checked: BTreeSet<(Subject, Signature)>,
    /// By candidate, who said that it lacks the certificate.
    lackers: Vec<ReplicaSet>,
    /// How many candidates were turned down.
    turn: usize,
    /// What this replica last said of the present candidate.
    said: Option<bool>,
}

fn subject(stage: Stage, owner: ReplicaId, set: ReplicaSet, context: &Context) -> Subject {
    let mut digest = Digest::default();
    digest.0[..16].copy_from_slice(&set_to_bytes(set));
    let slot = Slot(context.epoch * Stage::ALL.len() as u64 + stage as u64);
    Subject::Batch {
        queue: owner,
        slot,
        digest,
    }
}

pub fn vouch_for(proposer: ReplicaId, context: &mut Context) {
    context.job(Job::Sign(will_deliver(proposer, context)));
}

/// That the broadcast of `proposer` will deliver.
fn will_deliver(proposer: ReplicaId, context: &Context) -> Subject {
    subject(Stage::Delivered, proposer, ReplicaSet::default(), context)
}

impl Dumbo2 {
    pub fn new(size: usize) -> Self {
        Self {
            claims: Stage::ALL.map(|_| vec![Claim::default(); size]),
            certified: Default::default(),
            own: [Some(ReplicaSet::default()), None, None],
            unsigned: BTreeMap::new(),
            checked: BTreeSet::new(),
            lackers: vec![ReplicaSet::default(); size],
            turn: 0,
            said: None,
        }
    }

    fn claim(&mut self, stage: Stage, owner: ReplicaId) -> &mut Claim {
        &mut self.claims[stage as usize][owner.index()]
    }

    pub fn on_note(&mut self, from: ReplicaId, note: Note<'_>, context: &mut Context) {
        match note {
            Note::Share {
                stage,
                owner,
                share,
            } if stage == Stage::Delivered || owner == context.me => {
                self.claim(stage, owner).shares.add(from, share);
                self.combine(stage, owner, context);
            }
            Note::Offer { stage, set, proofs } if stage != Stage::Delivered => {
                self.on_offer(from, stage, set, proofs, context)
            }
            Note::Certificate {
                stage,
                owner,
                set,
                signature,
            } if stage != Stage::Delivered => {
                let claim = self.claim(stage, owner);
                if claim.showers.insert(from) && claim.certificate.is_none() {
                    self.verify(subject(stage, owner, set, context), signature, context);
                }
            }
            Note::Lacks(candidate) => drop(self.lackers[candidate.index()].insert(from)),
            _ => context.blame(from, Fault::Malformed),
        }
    }

    fn on_offer(
        &mut self,
        from: ReplicaId,
        stage: Stage,
        set: ReplicaSet,
        proofs: &[u8],
        context: &mut Context,
    ) {
        let (proofs, _) = proofs.as_chunks();
        if set.len() < context.committee.all_correct()
            || (stage == Stage::Proposal && proofs.len() != set.len())
        {
            return context.blame(from, Fault::Malformed);
        }
        let claim = self.claim(stage, from);
        if claim.offer.is_some() {
            return;
        }
        claim.offer = Some(set);
        if stage == Stage::Commit {
            context.job(Job::Sign(subject(stage, from, set, context)));
        } else {
            self.unsigned.insert(
                from,
                set.iter()
                    .zip(proofs.iter().copied().map(Signature))
                    .collect(),
            );
        }
    }

    fn verify(&mut self, subject: Subject, signature: Signature, context: &mut Context) {
        if self.checked.insert((subject, signature)) {
            context.job(Job::Verify { subject, signature });
        }
    }

    fn combine(&mut self, stage: Stage, owner: ReplicaId, context: &mut Context) {
        // Proofs serve only to make this replica's own proposal.
        let needless = stage == Stage::Delivered && self.own[Stage::Proposal as usize].is_some();
        if let Some(set) = self.own[stage as usize].filter(|_| !needless) {
            let subject = subject(stage, owner, set, context);
            let job = self
                .claim(stage, owner)
                .shares
                .combine(subject, context.committee.quorum());
            context.effects.jobs.extend(job);
        }
    }

    pub fn on_done(
        &mut self,
        owner: ReplicaId,
        slot: Slot,
        digest: Digest,
        done: Done,
        context: &mut Context,
    ) {
        let stage = Stage::ALL[(slot.0 % Stage::ALL.len() as u64) as usize];
        let set = digest
            .0
            .first_chunk()
            .and_then(|bytes| set_from_bytes(*bytes, context.committee));
        let set = set.expect("this replica made the subject");
        match done {
            Done::Signed { share, .. } => {
                let note = Note::Share {
                    stage,
                    owner,
                    share,
                };
                match stage {
                    Stage::Delivered => context.broadcast(note),
                    Stage::Proposal | Stage::Commit => context.send(owner, note),
                }
            }
            Done::Combined { signature, .. }
            | Done::Verified {
                signature,
                valid: true,
                ..
            } => {
                self.claim(stage, owner).certificate = Some((set, signature));
                self.certified[stage as usize].insert(owner);
                if stage != Stage::Delivered && matches!(done, Done::Combined { .. }) {
                    context.broadcast(Note::Certificate {
                        stage,
                        owner,
                        set,
                        signature,
                    });
                }
            }
            Done::BadShares { culprits, .. } => {
                self.claim(stage, owner).shares.reject(culprits);
                self.combine(stage, owner, context);
            }
            Done::Verified { .. } => {}
        }
    }

    pub(super) fn advance(&mut self, core: &mut Core, context: &mut Context) {
        self.sign_proposals(core.delivered, context);
        let enough = context.committee.all_correct();
        for (stage, before) in [
            (Stage::Proposal, Stage::Delivered),
            (Stage::Commit, Stage::Proposal),
        ] {
            let set = self.certified[before as usize];
            if set.len() >= enough && self.own[stage as usize].is_none() {
                self.own[stage as usize] = Some(set);
                let proven = self.claims[before as usize]
                    .iter()
                    .filter(|_| stage == Stage::Proposal);
                let proofs: Vec<_> = proven
                    .filter_map(|claim| Some(claim.certificate?.1.0))
                    .collect();
                context.broadcast(Note::Offer {
                    stage,
                    set,
                    proofs: proofs.as_flattened(),
                });
            }
        }
        if self.certified[Stage::Commit as usize].len() >= enough {
            core.release_election_share(context);
        }
        while core.decided.is_none()
            && self.own[Stage::Commit as usize].is_some()
            && self.try_candidate(core, context).is_some()
        {}
    }

    /// Signs the proposals whose broadcasts will all deliver. One that has needs no proof checked.
    fn sign_proposals(&mut self, delivered: ReplicaSet, context: &mut Context) {
        let certain = delivered.union(self.certified[Stage::Delivered as usize]);
        for (owner, mut proofs) in std::mem::take(&mut self.unsigned) {
            proofs.retain(|(proposer, _)| !certain.contains(*proposer));
            for &(proposer, proof) in &proofs {
                self.verify(will_deliver(proposer, context), proof, context);
            }
            match self.claim(Stage::Proposal, owner).offer {
                Some(set) if proofs.is_empty() => {
                    context.job(Job::Sign(subject(Stage::Proposal, owner, set, context)))
                }
                _ => drop(self.unsigned.insert(owner, proofs)),
            }
        }
    }

    /// `Some` if the present candidate was settled.
    fn try_candidate(&mut self, core: &mut Core, context: &mut Context) -> Option<()> {
        let owner = *core.order.as_ref()?.get(self.turn)?;
        let certificate = self.claim(Stage::Proposal, owner).certificate;
        if self.said.replace(certificate.is_some()) != Some(certificate.is_some()) {
            context.broadcast(match certificate {
                Some((set, signature)) => Note::Certificate {
                    stage: Stage::Proposal,
                    owner,
                    set,
                    signature,
                },
                None => Note::Lacks(owner),
            });
        }
        let commits = &self.claims[Stage::Commit as usize];
        let truthful = |voter: &ReplicaId| {
            commits[voter.index()]
                .certificate
                .is_some_and(|(set, _)| !set.contains(owner))
        };
        let lacking = self.lackers[owner.index()].iter().filter(truthful).count();
        if certificate.is_some() || lacking >= context.committee.all_correct() {
            core.input(self.turn, certificate.is_some(), context);
        }
        if core.decision(self.turn)? {
            core.decided = Some(certificate?.0);
        } else {
            (self.turn, self.said) = (self.turn + 1, None);
        }
        Some(())
    }
}
