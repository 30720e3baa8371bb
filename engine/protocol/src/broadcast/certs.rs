//! Taking in certificates, from proposers and from anyone who passes them on.

use super::{Broadcast, Instance};
use crate::context::Context;
use crate::queues::Queues;
use crate::{Fault, Job};
use alea_wire::ReplicaId;
use alea_wire::peer::Certificate;

impl Broadcast {
    /// Has a claimed certificate verified. A threshold signature is unique, so correct peers all send
    /// the same bytes and it is verified once; a liar gets one try per slot.
    pub fn on_cert(
        &mut self,
        cx: &mut Context,
        queues: &Queues,
        from: ReplicaId,
        cert: Certificate,
    ) {
        let Certificate { queue, slot, .. } = cert;
        if !cx.committee.contains(queue) {
            return cx.fault(from, Fault::Malformed);
        }
        let held = queues.get(queue, slot);
        let is_wanted =
            queues.is_within(queue, slot, cx.committee.turn_window()) && held.cert.is_none();
        if !is_wanted || cx.distrusted().contains(from) {
            return;
        }
        let Instance { claims, open, .. } = self.instance(queue, slot);
        if claims.iter().any(|(_, senders)| senders.contains(from)) {
            return;
        }
        if let Some((_, senders)) = claims.iter_mut().find(|(claim, _)| *claim == cert) {
            senders.insert(from);
            return;
        }
        claims.push((cert, [from].into_iter().collect()));
        let (subject, signature) = (cert.subject(), cert.signature);
        let may_wait = cx.settings.has_open_shares() && held.signed == Some(cert.digest);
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
        cert: Certificate,
        valid: bool,
    ) {
        let claim = (self.claims.extract_if(.., |(claim, _)| *claim == cert)).next();
        if valid {
            self.accept(cx, queues, cert);
        } else if let Some((_, senders)) = claim {
            (senders.iter()).for_each(|liar| cx.fault(liar, Fault::BadProof));
        }
    }

    /// Takes a valid certificate.
    pub(super) fn accept(&mut self, cx: &mut Context, queues: &mut Queues, cert: Certificate) {
        let held = queues.get(cert.queue, cert.slot);
        if held.cert.is_some() {
            return;
        }
        self.proven_at = cx.now();
        if let Some(arrived) = held.arrived {
            let taken = cx.now().saturating_sub(arrived);
            cx.broadcast_times.add(cert.queue, taken);
            if cert.queue == cx.me {
                cx.broadcast_times.set_own(self.proven_at, taken);
            }
        }
        queues.prove(&mut cx.outbox, cert);
    }
}
