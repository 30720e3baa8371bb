//! Verifiable consistent broadcast: SEND, ECHO and the making of FINAL.
//!
//! **Why a slot has one proven batch.** A proof takes a quorum of shares, two quorums share a
//! correct replica, and a correct replica signs one digest per slot, across restarts too.
//!
//! **Why a proven batch can be fetched.** A quorum holds f+1 correct replicas, and each let its
//! share leave only after the batch was durable.

use super::queue::OwnShare;
use super::{Replica, shortcut};
use crate::{Done, Fault, Flaw, Job};

use alea_wire::peer::{Message, Packet, Proof, echoed_slot};
use alea_wire::store::Record;
use alea_wire::{Batch, Digest, ReplicaId, ReplicaSet, Signature, Slot, Subject};

impl Replica {
    pub(super) fn on_send(&mut self, from: ReplicaId, slot: Slot, batch: Batch) {
        let (may_sign, held) = (self.rejoin.may_sign(from, slot), self.holds_batches());
        let window = self.settings.parameters.slot_window(batch.bytes().len());
        let Some(state) = self.queues[from.index()].slot_within(slot, window) else {
            return;
        };
        if self.settings.has(Flaw::SecondDigest)
            && state.signed != Some(batch.digest())
            && state.proof.is_none()
        {
            (state.signed, state.batch, state.share) = (None, None, OwnShare::Unsigned);
        }
        let proven = state.proof.map(|proof| proof.digest);
        let known = proven
            .or(state.signed)
            .or(state.batch.as_ref().map(Batch::digest));
        if known.is_some_and(|digest| digest != batch.digest()) {
            return self.fault(from, Fault::Equivocation);
        }
        if held && known.is_none() {
            state.parked = Some(batch);
            return;
        }
        // A second SEND means that the proposer may have lost the first answer.
        state.echo_due = true;
        if state.batch.is_none() {
            state.arrived = Some(self.now);
            self.queues[from.index()].last_arrival = Some(self.now);
            self.store(from, slot, batch, may_sign && proven.is_none());
        }
    }

    /// Takes up the batches that came while the log was full, once it is not or they are proven.
    pub(super) fn unpark_batches(&mut self) {
        let (held, mut due) = (self.holds_batches(), Vec::new());
        for queue in self.peers() {
            for (&slot, state) in &mut self.queues[queue.index()].slots {
                let batch = state.parked.take_if(|_| !held || state.proof.is_some());
                due.extend(batch.map(|batch| (queue, slot, batch)));
            }
        }
        for (queue, slot, batch) in due {
            self.on_send(queue, slot, batch);
        }
    }

    /// Keeps a batch in its slot, and with `signed` binds this replica to it.
    pub(super) fn store(&mut self, queue: ReplicaId, slot: Slot, batch: Batch, signed: bool) {
        let state = self.queues[queue.index()].slots.entry(slot).or_default();
        if signed {
            state.signed = Some(batch.digest());
        }
        state.batch = Some(batch.clone());
        state.stored = self.outbox.persist(Record::Batch {
            queue,
            slot,
            signed,
            batch,
        });
    }

    /// Answers the batches whose proposers wait: with a share, or with the proof if there is one.
    pub(super) fn echo(&mut self) {
        for queue in self.peers() {
            let slots = self.queues[queue.index()].slots.iter_mut();
            for (&slot, state) in slots.filter(|(_, state)| state.echo_due) {
                let answer = match (state.proof, state.signed, state.share) {
                    (Some(proof), ..) => Message::Final(proof),
                    (None, Some(digest), OwnShare::Unsigned) => {
                        // Signing overlaps the write; only the share's leaving waits for it.
                        state.share = OwnShare::Signing;
                        self.effects.jobs.push(Job::Sign(Subject::Batch {
                            queue,
                            slot,
                            digest,
                        }));
                        continue;
                    }
                    (None, Some(digest), OwnShare::Signed(share))
                        if self.outbox.is_durable(state.stored) =>
                    {
                        Message::Echo {
                            slot,
                            digest,
                            share,
                        }
                    }
                    _ => continue,
                };
                state.echo_due = false;
                self.outbox.send(queue, answer);
            }
        }
    }

    pub(super) fn on_echo(
        &mut self,
        from: ReplicaId,
        slot: Slot,
        digest: Digest,
        share: Signature,
    ) {
        if self.distrusted.contains(from) {
            return;
        }
        if shortcut::applies(&self.settings) {
            self.on_open_share(from, echoed_slot(self.me, slot), digest, share);
        } else if let Some(state) = self.slot_mut(self.me, slot)
            && state.signed == Some(digest)
        {
            state.echoes.add(from, share);
        }
    }

    /// Sends this replica's batches and proofs to the peers whose windows have room for them, and
    /// turns their shares into proofs.
    pub(super) fn spread_own_batches(&mut self) {
        let (queue, peers) = (self.me, self.peers());
        let signs = !self.holds_batches();
        for (&slot, state) in &mut self.queues[queue.index()].slots {
            let Some(digest) = state.signed else { continue };
            let subject = Subject::Batch {
                queue,
                slot,
                digest,
            };
            let size = state.batch.as_ref().map_or(0, |batch| batch.bytes().len());
            let window = self.settings.parameters.slot_window(size);
            let newcomers = |told: &mut ReplicaSet| -> ReplicaSet {
                let open = peers
                    .clone()
                    .filter(|&peer| self.flow.accepts_slot(peer, slot, window));
                open.filter(|&peer| told.insert(peer)).collect()
            };
            if state.proof.is_none() {
                if state.share == OwnShare::Unsigned && signs && self.rejoin.may_sign(queue, slot) {
                    state.share = OwnShare::Signing;
                    self.effects.jobs.push(Job::Sign(subject));
                }
                if !shortcut::applies(&self.settings) {
                    let job = state.echoes.combine(subject, self.settings.threshold());
                    self.effects.jobs.extend(job);
                }
            }
            if !self.outbox.is_durable(state.stored) {
                continue;
            }
            if let Some(batch) = state.batch_with(digest).cloned() {
                let packet = Packet {
                    message: Message::Send { slot },
                    batch: Some(batch),
                };
                self.outbox.multicast(newcomers(&mut state.sent_to), packet);
            }
            if let Some(proof) = state.proof {
                self.outbox
                    .multicast(newcomers(&mut state.proven_to), Message::Final(proof));
            }
        }
    }

    pub(super) fn on_batch_job(
        &mut self,
        queue: ReplicaId,
        slot: Slot,
        digest: Digest,
        done: Done,
    ) {
        let proof = |signature| Proof {
            queue,
            slot,
            digest,
            signature,
        };
        let me = self.me;
        let Some(state) = self.slot_mut(queue, slot) else {
            return;
        };
        match done {
            Done::Signed { share, .. } if state.signed == Some(digest) => {
                state.share = OwnShare::Signed(share);
                if queue == me {
                    state.echoes.add(me, share);
                }
            }
            Done::Signed { .. } => {}
            Done::BadShares { culprits, .. } => state.echoes.reject(culprits),
            Done::Combined { signature, .. } => self.accept_proof(proof(signature)),
            Done::Verified {
                signature, valid, ..
            } => self.on_verdict(proof(signature), valid),
        }
    }

    /// Forgets what `peer` was sent of the broadcasts under way, so that it is sent again.
    pub(super) fn restart_broadcasts_with(&mut self, peer: ReplicaId) {
        for state in self.queues[self.me.index()].slots.values_mut() {
            state.sent_to.remove(peer);
            state.proven_to.remove(peer);
        }
        for state in self.queues[peer.index()].slots.values_mut() {
            state.echo_due = state.batch.is_some();
        }
    }
}
