//! Taking in proofs, from proposers and from anyone who passes them on.

use super::{Replica, shortcut};
use crate::{Fault, Job};
use alea_wire::ReplicaId;
use alea_wire::limits::TURN_WINDOW;
use alea_wire::peer::Proof;
use alea_wire::store::Record;
use std::time::Duration;

/// The longest broadcast that enters the estimates, so that one outage does not linger in them.
const BROADCAST_TIME_MAX: Duration = Duration::from_secs(1);

impl Replica {
    /// Has a claimed proof verified. A threshold signature is unique, so correct peers all send
    /// the same bytes and it is verified once; a liar gets one try per slot.
    pub(super) fn on_proof(&mut self, from: ReplicaId, proof: Proof) {
        if !self.committee.contains(proof.queue) {
            return self.fault(from, Fault::Malformed);
        }
        if self.distrusted.contains(from) {
            return;
        }
        let queue = &mut self.queues[proof.queue.index()];
        let Some(state) = queue.slot_within(proof.slot, TURN_WINDOW) else {
            return;
        };
        let claims = &mut state.claims;
        if state.proof.is_some() || claims.iter().any(|(_, senders)| senders.contains(from)) {
            return;
        }
        if let Some((_, senders)) = claims.iter_mut().find(|(claim, _)| *claim == proof) {
            senders.insert(from);
        } else {
            claims.push((proof, [from].into_iter().collect()));
            let (subject, signature) = (proof.subject(), proof.signature);
            let may_wait = shortcut::applies(&self.settings) && state.signed == Some(proof.digest);
            if may_wait && state.unchecked.is_none() {
                state.unchecked = Some(signature);
            } else {
                self.effects.jobs.push(Job::Verify { subject, signature });
            }
        }
    }

    pub(super) fn on_verdict(&mut self, proof: Proof, valid: bool) {
        let Some(state) = self.slot_mut(proof.queue, proof.slot) else {
            return;
        };
        let claim = state
            .claims
            .extract_if(.., |(claim, _)| *claim == proof)
            .next();
        if valid {
            self.accept_proof(proof);
        } else if let Some((_, senders)) = claim {
            for liar in senders.iter() {
                self.fault(liar, Fault::BadProof);
            }
        }
    }

    /// Keeps a valid proof. Its record comes before any input of 1 that relies on it.
    pub(super) fn accept_proof(&mut self, proof: Proof) {
        let queue = &mut self.queues[proof.queue.index()];
        let Some(state) = queue
            .slots
            .get_mut(&proof.slot)
            .filter(|s| s.proof.is_none())
        else {
            return;
        };
        state.proof = Some(proof);
        state.proven_at = self.now;
        state.batch.take_if(|batch| batch.digest() != proof.digest);
        self.outbox.persist(Record::Proof(proof));
        if let Some(arrived) = state.arrived {
            let taken = self.now.saturating_sub(arrived).min(BROADCAST_TIME_MAX);
            queue.broadcast_time = Some(blend(queue.broadcast_time, taken));
            let mut times: Vec<_> = self
                .queues
                .iter()
                .filter_map(|q| q.broadcast_time)
                .collect();
            let middle = (times.len() - 1) / 2;
            self.typical_broadcast = Some(*times.select_nth_unstable(middle).1);
        }
    }
}

/// Moves a running mean a quarter of the way to a new sample.
pub(super) fn blend(mean: Option<Duration>, sample: Duration) -> Duration {
    mean.map_or(sample, |mean| (mean * 3 + sample) / 4)
}
