//! Open shares: in a small cluster every replica makes every certificate, usually with no pairing.
//!
//! A share goes to all peers, not just to the proposer. That saves the trip of FINAL. And all N
//! shares can be checked against each other for a tenth of the cost of a pairing, so a replica
//! that could make or check a certificate the dear way first waits a little for the last shares.
//!
//! **Why it is safe.** A faulty proposer could always publish the shares that it got. A replica
//! counts its share of a peer's batch only when it may also send it: once the batch is durable.
//!
//! **Why it is live.** Open shares are sent once and may be lost. The proposer still gets its
//! shares and sends FINAL as in a large cluster, and the wait puts off its check only briefly.
//! `tests/open_shares.rs` holds both.

use super::{Broadcast, Instance, OwnShare, subject};
use crate::context::Context;
use crate::peers::Peers;
use crate::queues::{Held, Queues};
use crate::timing::Waits;
use crate::{Job, Time};
use alea_wire::peer::Message;
use alea_wire::{Digest, ReplicaId, Round, Signature, Slot, Subject};

/// Who signed, what, and the share.
type Share = (ReplicaId, Digest, Signature);

/// What open shares add to the broadcast of a slot.
#[derive(Clone, Debug, Default)]
pub(super) struct Open {
    /// Shares that came before the batch, one per sender.
    early: Vec<Share>,
    /// Whether this replica's share went to all peers.
    published: bool,
    /// When the wait for the last shares ends.
    wait_end: Option<Time>,
    /// One of the claims, on the signed digest, whose check waits until then.
    unchecked: Option<Signature>,
}

impl Open {
    /// Puts off the check of a claimed certificate, unless another's is put off. Returns whether it
    /// did.
    pub(super) fn put_off(&mut self, signature: Signature) -> bool {
        let is_first = self.unchecked.is_none();
        self.unchecked.get_or_insert(signature);
        is_first
    }

    pub(super) fn items(&self) -> usize {
        self.early.len()
    }
}

impl Broadcast {
    /// Keeps a peer's share of a batch of any queue. It may come before the batch.
    pub(super) fn on_open_share(
        &mut self,
        cx: &Context,
        queues: &Queues,
        (queue, slot): (ReplicaId, Slot),
        (from, digest, share): Share,
    ) {
        if !queues.is_within(queue, slot, cx.committee.turn_window()) {
            return;
        }
        let signed = queues.get(queue, slot).signed;
        let Instance { echoes, open, .. } = self.instance(queue, slot);
        if signed == Some(digest) {
            echoes.add(from, share);
        } else if signed.is_none() && open.early.iter().all(|early| early.0 != from) {
            open.early.push((from, digest, share));
        }
    }

    /// Where shares are not open, a proposer still publishes its own of a large batch. It overtakes
    /// the batch, and tells the peers to wait for that.
    pub fn announce(&mut self, cx: &mut Context, queues: &Queues, peers: &Peers, delivered: Round) {
        let (me, parameters) = (cx.me, cx.settings.parameters);
        for (slot, held) in queues.slots(me).filter(|(_, held)| held.cert.is_none()) {
            let bytes = held.batch.as_ref().map_or(0, |batch| batch.bytes().len());
            if parameters.slot_window(bytes) < cx.committee.turn_window() {
                (self.instance(me, slot)).publish(cx, (me, slot), held, peers, delivered);
            }
        }
    }

    /// Publishes this replica's shares to the peers that keep up with round `delivered`, and makes
    /// or checks the certificates that are due.
    pub fn prove_openly(
        &mut self,
        cx: &mut Context,
        queues: &Queues,
        peers: &Peers,
        delivered: Round,
    ) {
        for queue in cx.committee.replicas() {
            for (slot, held) in queues.slots(queue).filter(|(_, held)| held.cert.is_none()) {
                let Some(digest) = held.signed else { continue };
                let instance = self.instances[queue.index()].entry(slot).or_default();
                let early = instance.open.early.drain(..);
                for (from, _, share) in early.filter(|early| early.1 == digest) {
                    instance.echoes.add(from, share);
                }
                instance.publish(cx, (queue, slot), held, peers, delivered);
                let waits = &mut self.waits[queue.index()];
                let job = instance.next_job(cx, waits, subject(queue, slot, digest));
                cx.jobs.extend(job);
            }
        }
    }
}

impl Instance {
    /// Sends this replica's share, once, to the peers that keep up with round `delivered`.
    fn publish(
        &mut self,
        cx: &mut Context,
        (queue, slot): (ReplicaId, Slot),
        held: &Held,
        peers: &Peers,
        delivered: Round,
    ) {
        if let (OwnShare::Signed(share), Some(digest)) = (self.share, held.signed)
            && cx.outbox.is_durable(held.stored)
            && !std::mem::replace(&mut self.open.published, true)
        {
            self.echoes.add(cx.me, share);
            // The proposer is left out: it is owed an answer that survives a lost link.
            let is_told = |&peer: &_| peer != queue && peers.reaches(peer, delivered);
            let echo = Message::Echo {
                queue,
                slot,
                digest,
                share,
            };
            (cx.outbox).multicast(cx.peers().filter(is_told).collect(), echo);
        }
    }

    fn next_job(&mut self, cx: &mut Context, waits: &mut Waits, subject: Subject) -> Option<Job> {
        if self.echoes.is_combining() {
            return None;
        }
        if let Some(job) = self.echoes.combine(subject, cx.committee.size()) {
            waits.on_all_shares();
            return Some(job);
        }
        let threshold = cx.settings.threshold();
        if self.echoes.count() < threshold && self.open.unchecked.is_none() {
            return None;
        }
        let end = *(self.open.wait_end).get_or_insert_with(|| cx.now() + waits.next(cx));
        if !cx.clock.has_come(end) {
            return None;
        }
        waits.on_timeout();
        self.echoes.combine(subject, threshold).or_else(|| {
            let signature = self.open.unchecked.take()?;
            Some(Job::Verify { subject, signature })
        })
    }
}
