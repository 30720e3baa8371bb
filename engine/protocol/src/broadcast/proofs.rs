//! Taking in proofs, from proposers and from anyone who passes them on.

use super::{Broadcast, Instance};
use crate::context::Context;
use crate::queues::Queues;
use crate::{Fault, Job};
use alea_wire::ReplicaId;
use alea_wire::limits::TURN_WINDOW;
use alea_wire::peer::Proof;

impl Broadcast {
    /// Has a claimed proof verified. A threshold signature is unique, so correct peers all send
    /// the same bytes and it is verified once; a liar gets one try per slot.
    pub fn on_proof(&mut self, cx: &mut Context, queues: &Queues, from: ReplicaId, proof: Proof) {
        let Proof { queue, slot, .. } = proof;
        if !cx.committee.contains(queue) {
            return cx.fault(from, Fault::Malformed);
        }
        let held = queues.get(queue, slot);
        let is_wanted = queues.is_within(queue, slot, TURN_WINDOW) && held.proof.is_none();
        if !is_wanted || cx.distrusted().contains(from) {
            return;
        }
        let Instance { claims, open, .. } = self.instance(queue, slot);
        if claims.iter().any(|(_, senders)| senders.contains(from)) {
            return;
        }
        if let Some((_, senders)) = claims.iter_mut().find(|(claim, _)| *claim == proof) {
            senders.insert(from);
            return;
        }
        claims.push((proof, [from].into_iter().collect()));
        let (subject, signature) = (proof.subject(), proof.signature);
        let may_wait = cx.settings.has_open_shares() && held.signed == Some(proof.digest);
        if !(may_wait && open.put_off(signature)) {
            cx.jobs.push(Job::Verify { subject, signature });
        }
    }
}

impl Instance {
    pub(super) fn on_verdict(
        &mut self,
        cx: &mut Context,
        queues: &mut Queues,
        proof: Proof,
        valid: bool,
    ) {
        let claim = (self.claims.extract_if(.., |(claim, _)| *claim == proof)).next();
        if valid {
            self.accept(cx, queues, proof);
        } else if let Some((_, senders)) = claim {
            (senders.iter()).for_each(|liar| cx.fault(liar, Fault::BadProof));
        }
    }

    /// Takes a valid proof.
    pub(super) fn accept(&mut self, cx: &mut Context, queues: &mut Queues, proof: Proof) {
        let held = queues.get(proof.queue, proof.slot);
        if held.proof.is_some() {
            return;
        }
        self.proven_at = cx.now();
        if let Some(arrived) = held.arrived {
            let taken = cx.now().saturating_sub(arrived);
            cx.broadcast_times.add(proof.queue, taken);
            if proof.queue == cx.me {
                cx.broadcast_times.set_own(self.proven_at, taken);
            }
        }
        queues.prove(&mut cx.outbox, proof);
    }
}
