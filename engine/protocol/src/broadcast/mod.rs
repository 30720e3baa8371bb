//! Verifiable consistent broadcast: SEND, ECHO and the making of FINAL.
//!
//! **Why a slot has one proven batch.** A certificate takes a quorum of shares, two quorums share a
//! correct replica, and a correct replica signs one digest per slot, across restarts too. The
//! planted bugs `small-quorum` and `second-digest` break this.
//!
//! **Why a proven batch can be fetched.** A quorum holds f+1 correct replicas, and each let its
//! share leave only after the batch was durable. The planted bug `send-before-sync` breaks this.

mod certs;
mod mempool;
mod open_shares;
mod proposer;
#[cfg(test)]
mod tests;

pub(crate) use proposer::Proposer;

use crate::context::Context;
use crate::fence::Fencing;
use crate::peers::Peers;
use crate::queues::Queues;
use crate::timing::Waits;
use crate::{Done, Fault, Flaw, Job, Report, Shares, Time};
use alea_wire::peer::{Certificate, Message, Packet};
use alea_wire::store::Fence;
use alea_wire::{Batch, Committee, Digest, ReplicaId, ReplicaSet, Signature, Slot, Subject};
use std::collections::BTreeMap;

/// The broadcasts under way. All of this may be lost in a restart.
#[derive(Debug)]
pub(crate) struct Broadcast {
    /// Per queue, for undelivered slots only.
    instances: Vec<BTreeMap<Slot, Instance>>,
    waits: Vec<Waits>,
    /// Whether any instance may have a parked batch.
    has_parked: bool,
}

/// The broadcast of one slot.
#[derive(Clone, Debug, Default)]
struct Instance {
    /// A proposal that came while the log was full. It is neither stored nor signed.
    parked: Option<Batch>,
    share: OwnShare,
    /// Whether the proposer is owed an answer to its batch.
    echo_due: bool,
    /// Certificates being verified, each with the peers that sent it.
    claims: Vec<(Certificate, ReplicaSet)>,
    /// Shares on the signed digest. Unless shares are open, only a proposer gets any.
    echoes: Shares,
    open: open_shares::Open,
    /// The rest is for this replica's own slots.
    sent_to: ReplicaSet,
    proven_to: ReplicaSet,
    proven_at: Time,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum OwnShare {
    #[default]
    Unsigned,
    Signing,
    Signed(Signature),
}

/// What keeps this replica from signing batches.
#[derive(Clone, Copy)]
pub(crate) struct Restraint<'a> {
    pub fence: &'a Fence,
    /// Whether its log is full until a checkpoint comes.
    pub held: bool,
}

fn subject(queue: ReplicaId, slot: Slot, digest: Digest) -> Subject {
    Subject::Batch {
        queue,
        slot,
        digest,
    }
}

impl Broadcast {
    pub fn new(committee: Committee) -> Self {
        Self {
            instances: vec![BTreeMap::new(); committee.size()],
            waits: vec![Waits::default(); committee.size()],
            has_parked: false,
        }
    }

    fn instance(&mut self, queue: ReplicaId, slot: Slot) -> &mut Instance {
        self.instances[queue.index()].entry(slot).or_default()
    }

    pub fn on_send(
        &mut self,
        cx: &mut Context,
        queues: &mut Queues,
        restraint: Restraint<'_>,
        (from, slot): (ReplicaId, Slot),
        batch: Batch,
    ) {
        let window = cx.settings.parameters.slot_window(batch.bytes().len());
        if !queues.is_within(from, slot, window) {
            return;
        }
        let (instance, held) = (self.instance(from, slot), queues.get(from, slot));
        if cx.settings.has(Flaw::SecondDigest)
            && held.signed != Some(batch.digest())
            && held.cert.is_none()
        {
            instance.share = OwnShare::Unsigned;
            queues.forget_signature(from, slot);
        }
        let held = queues.get(from, slot);
        let proven = held.cert.map(|cert| cert.digest);
        let known = (proven.or(held.signed)).or(held.batch.as_ref().map(Batch::digest));
        if known.is_some_and(|digest| digest != batch.digest()) {
            return cx.fault(from, Fault::Equivocation);
        }
        if restraint.held && known.is_none() {
            instance.parked = Some(batch);
            self.has_parked = true;
            return;
        }
        // A second SEND means that the proposer may have lost the first answer.
        instance.echo_due = true;
        if held.batch.is_none() {
            let signed = restraint.fence.may_sign(from, slot) && proven.is_none();
            queues.note_arrival(from, slot, cx.now());
            queues.store(&mut cx.outbox, from, slot, batch, signed);
        }
    }

    /// Takes up the batches that came while the log was full, once it is not or they are proven.
    pub fn unpark(&mut self, cx: &mut Context, queues: &mut Queues, restraint: Restraint<'_>) {
        if !std::mem::take(&mut self.has_parked) {
            return;
        }
        let mut due = Vec::new();
        for queue in cx.peers() {
            for (&slot, instance) in &mut self.instances[queue.index()] {
                let is_due = !restraint.held || queues.get(queue, slot).cert.is_some();
                let batch = instance.parked.take_if(|_| is_due);
                due.extend(batch.map(|batch| ((queue, slot), batch)));
                self.has_parked |= instance.parked.is_some();
            }
        }
        for (place, batch) in due {
            self.on_send(cx, queues, restraint, place, batch);
        }
    }

    /// Answers the batches whose proposers wait: with a share, or with the certificate if there is one.
    pub fn echo(&mut self, cx: &mut Context, queues: &Queues) {
        for queue in cx.peers() {
            let instances = self.instances[queue.index()].iter_mut();
            for (&slot, instance) in instances.filter(|(_, instance)| instance.echo_due) {
                let held = queues.get(queue, slot);
                let answer = match (held.cert, held.signed, instance.share) {
                    (Some(cert), ..) => Message::Final(cert),
                    (None, Some(digest), OwnShare::Unsigned) => {
                        // Signing overlaps the write; only the share's leaving waits for it.
                        instance.share = OwnShare::Signing;
                        cx.jobs.push(Job::Sign(subject(queue, slot, digest)));
                        continue;
                    }
                    (None, Some(digest), OwnShare::Signed(share))
                        if cx.outbox.is_durable(held.stored) =>
                    {
                        Message::Echo {
                            queue,
                            slot,
                            digest,
                            share,
                        }
                    }
                    _ => continue,
                };
                instance.echo_due = false;
                cx.outbox.send(queue, answer);
            }
        }
    }

    pub fn on_echo(
        &mut self,
        cx: &Context,
        queues: &mut Queues,
        from: ReplicaId,
        (queue, slot): (ReplicaId, Slot),
        digest: Digest,
        share: Signature,
    ) {
        if cx.distrusted().contains(from) {
            return;
        }
        if queue == from && queues.is_within(queue, slot, cx.committee.turn_window()) {
            queues.note_arrival(queue, slot, cx.now());
        }
        if cx.settings.has_open_shares() {
            if cx.committee.contains(queue) {
                self.on_open_share(cx, queues, (queue, slot), (from, digest, share));
            }
        } else if queue == cx.me && queues.get(cx.me, slot).signed == Some(digest) {
            self.instance(cx.me, slot).echoes.add(from, share);
        }
    }

    /// Sends this replica's batches and certificates to the peers whose windows have room for them, and
    /// turns their shares into certificates.
    pub fn spread(
        &mut self,
        cx: &mut Context,
        queues: &Queues,
        peers: &Peers,
        restraint: Restraint<'_>,
    ) {
        let (me, others) = (cx.me, cx.peers());
        for (slot, held) in queues.slots(me) {
            let Some(digest) = held.signed else { continue };
            let (instance, subject) = (self.instance(me, slot), subject(me, slot, digest));
            if held.cert.is_none() {
                let may_sign = !restraint.held && restraint.fence.may_sign(me, slot);
                if instance.share == OwnShare::Unsigned && may_sign {
                    instance.share = OwnShare::Signing;
                    cx.jobs.push(Job::Sign(subject));
                }
                if !cx.settings.has_open_shares() {
                    let job = instance.echoes.combine(subject, cx.settings.threshold());
                    cx.jobs.extend(job);
                }
            }
            if !cx.outbox.is_durable(held.stored) {
                continue;
            }
            let size = held.batch.as_ref().map_or(0, |batch| batch.bytes().len());
            let window = cx.settings.parameters.slot_window(size);
            let untold = |told: &mut ReplicaSet| -> ReplicaSet {
                let open = (others.clone()).filter(|&peer| peers.accepts_slot(peer, slot, window));
                open.filter(|&peer| told.insert(peer)).collect()
            };
            if let Some(batch) = held.batch_with(digest).cloned() {
                let packet = Packet {
                    message: Message::Send { slot },
                    batch: Some(batch),
                };
                (cx.outbox).multicast(untold(&mut instance.sent_to), packet);
            }
            if let Some(cert) = held.cert {
                (cx.outbox).multicast(untold(&mut instance.proven_to), Message::Final(cert));
            }
        }
    }

    pub fn on_job(
        &mut self,
        cx: &mut Context,
        queues: &mut Queues,
        (queue, slot): (ReplicaId, Slot),
        digest: Digest,
        done: Done,
    ) {
        let cert = |signature| Certificate {
            queue,
            slot,
            digest,
            signature,
        };
        let Some(instance) = self.instances[queue.index()].get_mut(&slot) else {
            return;
        };
        match done {
            Done::Signed { share, .. } if queues.get(queue, slot).signed == Some(digest) => {
                instance.share = OwnShare::Signed(share);
                if queue == cx.me {
                    instance.echoes.add(cx.me, share);
                }
            }
            Done::Signed { .. } => {}
            Done::BadShares { culprits, .. } => instance.echoes.reject(culprits),
            Done::Combined { signature, .. } => instance.accept(cx, queues, cert(signature)),
            Done::Verified {
                signature, valid, ..
            } => instance.on_verdict(cx, queues, cert(signature), valid),
        }
    }

    /// Forgets what `peer` was sent of the broadcasts under way, so that it is sent again.
    pub fn on_link_up(&mut self, cx: &Context, queues: &Queues, peer: ReplicaId) {
        for instance in self.instances[cx.me.index()].values_mut() {
            instance.sent_to.remove(peer);
            instance.proven_to.remove(peer);
        }
        for (slot, held) in queues.slots(peer) {
            self.instance(peer, slot).echo_due = held.batch.is_some();
        }
    }

    /// Ends the broadcast of a slot that was delivered. Returns when it got its certificate.
    pub fn finish(&mut self, cx: &mut Context, cert: Certificate) -> Time {
        let instance = self.instances[cert.queue.index()].remove(&cert.slot);
        let instance = instance.unwrap_or_default();
        // With open shares, peers can decide a round before its proposer has sent FINAL.
        let owed = (instance.sent_to.iter()).filter(|&peer| !instance.proven_to.contains(peer));
        cx.outbox.multicast(owed.collect(), Message::Final(cert));
        instance.proven_at
    }

    /// Drops the broadcasts of the slots that a jump has passed.
    pub fn move_to(&mut self, heads: &[Slot]) {
        for (instances, head) in self.instances.iter_mut().zip(heads) {
            *instances = instances.split_off(head);
        }
    }

    pub fn report(&self, report: &mut Report) {
        for instance in self.instances.iter().flat_map(BTreeMap::values) {
            report.items +=
                1 + instance.claims.len() + instance.echoes.count() + instance.open.items();
            report.batch_bytes += instance.parked.as_ref().map_or(0, |it| it.bytes().len());
        }
    }
}
