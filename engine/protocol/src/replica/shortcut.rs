//! Open shares: in a small cluster every replica makes every proof, usually with no pairing.
//!
//! A share goes to all peers, not just to the proposer. That saves the trip of FINAL. And all N
//! shares can be checked against each other for a tenth of the cost of a pairing, so a replica
//! that could make or check a proof the dear way first waits a little for the last shares.
//!
//! **Why it is safe.** A faulty proposer could always publish the shares that it got. A replica
//! counts its share of a peer's batch only when it may also send it: once the batch is durable.
//!
//! **Why it is live.** Open shares are sent once and may be lost. The proposer still gets its
//! shares and sends FINAL as in a large cluster, and the wait puts off its check only briefly.

use super::Replica;
use super::queue::{OwnShare, SlotState};
use crate::{Job, Settings};
use alea_wire::limits::TURN_WINDOW;
use alea_wire::peer::{Message, open_slot};
use alea_wire::{Digest, Preset, ReplicaId, Signature, Slot, Subject};
use std::time::Duration;

/// In a larger cluster, N shares per batch cost more than a proof's part of a fold.
const REPLICAS_MAX: usize = 8;

/// The wait for the last shares is half the usual broadcast time, within these bounds. The upper
/// is the most that a faulty peer can add to a broadcast by answering just in time.
pub(super) const WAIT_MIN: Duration = Duration::from_millis(10);
const WAIT_MAX: Duration = Duration::from_millis(25);

/// Once this many more waits in a queue were in vain than not, a peer is down or far away.
const MISSES_MAX: u32 = 4;

/// Then only one proof in this many waits, to notice when that ends.
const PROBE_INTERVAL: u32 = 32;

pub(super) fn applies(settings: &Settings) -> bool {
    let committee = settings.parameters.committee;
    settings.parameters.preset == Preset::Fast
        && (committee.quorum() + 1..=REPLICAS_MAX).contains(&committee.size())
}

/// How waiting for the last shares of one queue has paid. A peer may be in time for some only.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Waits {
    misses: u32,
    skipped: u32,
}

impl Waits {
    fn is_worth_it(&mut self) -> bool {
        self.skipped = (self.skipped + 1) % PROBE_INTERVAL;
        self.misses < MISSES_MAX || self.skipped == 0
    }
}

impl Replica {
    /// Keeps a peer's share of a batch of any queue. It may come before the batch.
    pub(super) fn on_open_share(
        &mut self,
        from: ReplicaId,
        (queue, slot): (ReplicaId, Slot),
        digest: Digest,
        share: Signature,
    ) {
        let queue = self.queues.get_mut(queue.index());
        let Some(state) = queue.and_then(|queue| queue.slot_within(slot, TURN_WINDOW)) else {
            return;
        };
        if state.signed == Some(digest) {
            state.echoes.add(from, share);
        } else if state.signed.is_none() && state.early.iter().all(|early| early.0 != from) {
            state.early.push((from, digest, share));
        }
    }

    /// Publishes this replica's shares, and makes or checks the proofs that are due.
    pub(super) fn prove_openly(&mut self) {
        for queue in self.committee.replicas() {
            // Taken out, so that each slot can be worked on beside the rest of the replica.
            let mut slots = std::mem::take(&mut self.queues[queue.index()].slots);
            for (&slot, state) in slots.iter_mut().filter(|(_, state)| state.proof.is_none()) {
                let Some(digest) = state.signed else { continue };
                for (from, _, share) in state.early.drain(..).filter(|early| early.1 == digest) {
                    state.echoes.add(from, share);
                }
                self.publish_share(queue, slot, digest, state);
                let subject = Subject::Batch {
                    queue,
                    slot,
                    digest,
                };
                let job = self.next_job(queue, subject, state);
                self.effects.jobs.extend(job);
            }
            self.queues[queue.index()].slots = slots;
        }
    }

    /// The proposer is left out: it is owed an answer that survives a lost link.
    fn publish_share(
        &mut self,
        queue: ReplicaId,
        slot: Slot,
        digest: Digest,
        state: &mut SlotState,
    ) {
        if let OwnShare::Signed(share) = state.share
            && self.outbox.is_durable(state.stored)
            && !std::mem::replace(&mut state.published, true)
        {
            state.echoes.add(self.me, share);
            let others = self
                .peers()
                .filter(|&peer| peer != queue && self.keeps_up(peer));
            let others = others.collect();
            let slot = open_slot(queue, slot);
            let echo = Message::Echo {
                slot,
                digest,
                share,
            };
            self.outbox.multicast(others, echo);
        }
    }

    fn next_job(
        &mut self,
        queue: ReplicaId,
        subject: Subject,
        state: &mut SlotState,
    ) -> Option<Job> {
        if state.echoes.is_combining() {
            return None;
        }
        if let Some(job) = state.echoes.combine(subject, self.committee.size()) {
            let waits = &mut self.queues[queue.index()].waits;
            waits.misses = waits.misses.saturating_sub(1);
            return Some(job);
        }
        let threshold = self.settings.threshold();
        if state.echoes.count() < threshold && state.unchecked.is_none() {
            return None;
        }
        let end = *(state.wait_end).get_or_insert_with(|| self.now + self.wait(queue));
        if !self.has_come(end) {
            return None;
        }
        let waits = &mut self.queues[queue.index()].waits;
        waits.misses = MISSES_MAX.min(waits.misses + 1);
        state.echoes.combine(subject, threshold).or_else(|| {
            let signature = state.unchecked.take()?;
            Some(Job::Verify { subject, signature })
        })
    }

    fn wait(&mut self, queue: ReplicaId) -> Duration {
        if self.distrusted.is_empty() && self.queues[queue.index()].waits.is_worth_it() {
            (self.typical_broadcast.unwrap_or_default() / 2).clamp(WAIT_MIN, WAIT_MAX)
        } else {
            Duration::ZERO
        }
    }
}
