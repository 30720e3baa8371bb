//! The N queues, which broadcast fills and agreement empties.
//!
//! A queue is a row of slots, numbered from 0, for one proposer's batches. Its *head* is the first
//! slot that no round has decided on. Slots before the head stay here until they are delivered.
//! Whatever a slot holds is also put in the log, so the queues survive a restart.

use crate::{Outbox, Report, Time};
use alea_wire::peer::Certificate;
use alea_wire::store::{Record, StoredSlot};
use alea_wire::{Batch, Digest, ReplicaId, Slot};
use std::collections::BTreeMap;

#[derive(Debug)]
pub(crate) struct Queues(Vec<Queue>);

#[derive(Clone, Debug, Default)]
struct Queue {
    /// The first undelivered slot.
    delivered: Slot,
    head: Slot,
    slots: BTreeMap<Slot, Held>,
    /// When the first sign of the proposer's latest batch came.
    last_arrival: Option<Time>,
}

/// What a slot holds.
#[derive(Clone, Debug, Default)]
pub(crate) struct Held {
    /// The proven batch if there is a certificate, otherwise the first one sent.
    pub batch: Option<Batch>,
    /// The outbox's mark of the batch's record.
    pub stored: u64,
    /// The one digest that this replica signs, or proposes, for the slot.
    pub signed: Option<Digest>,
    /// Verified.
    pub cert: Option<Certificate>,
    /// When the proposer's batch came, or its word that the batch is on its way.
    pub arrived: Option<Time>,
    /// When a round accepted it.
    pub decided: Time,
}

static EMPTY: Held = Held {
    batch: None,
    stored: 0,
    signed: None,
    cert: None,
    arrived: None,
    decided: Time::ZERO,
};

impl Held {
    /// The stored batch, if it is the one with this digest.
    pub fn batch_with(&self, digest: Digest) -> Option<&Batch> {
        self.batch.as_ref().filter(|batch| batch.digest() == digest)
    }

    /// The certificate and its batch, once both are here.
    pub fn proven(&self) -> Option<(Certificate, &Batch)> {
        Some((self.cert?, self.batch_with(self.cert?.digest)?))
    }
}

impl Queues {
    /// The queues as the log left them.
    pub fn new(heads: &[Slot], stored: Vec<StoredSlot>) -> Self {
        let mut queues = Self(vec![Queue::default(); heads.len()]);
        queues.move_to(heads);
        for stored in stored {
            let unproven = |batch: &Batch| stored.cert.is_some_and(|p| p.digest != batch.digest());
            *queues.entry(stored.queue, stored.slot) = Held {
                batch: stored.batch.filter(|batch| !unproven(batch)),
                signed: stored.signed,
                cert: stored.cert,
                ..Held::default()
            };
        }
        queues
    }

    /// Goes on from a state in which all slots before `heads` are delivered, and none is decided.
    pub fn move_to(&mut self, heads: &[Slot]) {
        for (queue, &head) in self.0.iter_mut().zip(heads) {
            (queue.delivered, queue.head) = (head, head);
            queue.slots = queue.slots.split_off(&head);
        }
    }

    pub fn head(&self, queue: ReplicaId) -> Slot {
        self.0[queue.index()].head
    }

    pub fn head_cert(&self, queue: ReplicaId) -> Option<Certificate> {
        self.get(queue, self.head(queue)).cert
    }

    /// The first slot from the head on that has no certificate.
    pub fn proven_end(&self, queue: ReplicaId) -> Slot {
        let mut end = self.head(queue);
        while self.get(queue, end).cert.is_some() {
            end = end + 1;
        }
        end
    }

    /// How many queues hold something.
    pub fn busy(&self) -> usize {
        let is_busy = |queue: &&Queue| !queue.slots.is_empty();
        self.0.iter().filter(is_busy).count()
    }

    /// The first undelivered slot.
    pub fn delivered(&self, queue: ReplicaId) -> Slot {
        self.0[queue.index()].delivered
    }

    /// The first undelivered slot of each queue.
    pub fn all_delivered(&self) -> impl Iterator<Item = Slot> {
        self.0.iter().map(|queue| queue.delivered)
    }

    pub fn last_arrival(&self, queue: ReplicaId) -> Option<Time> {
        self.0[queue.index()].last_arrival
    }

    /// Whether `slot` is among the first `window` undelivered ones.
    pub fn is_within(&self, queue: ReplicaId, slot: Slot, window: u64) -> bool {
        let first = self.delivered(queue);
        (first..first + window).contains(&slot)
    }

    /// What any slot holds, which for most is nothing.
    pub fn get(&self, queue: ReplicaId, slot: Slot) -> &Held {
        self.0[queue.index()].slots.get(&slot).unwrap_or(&EMPTY)
    }

    /// The undelivered slots that hold something, in order.
    pub fn slots(&self, queue: ReplicaId) -> impl Iterator<Item = (Slot, &Held)> {
        (self.0[queue.index()].slots.iter()).map(|(&slot, held)| (slot, held))
    }

    /// The first unused slot among the first `pipeline` undelivered ones.
    pub fn free_slot(&self, queue: ReplicaId, pipeline: usize) -> Option<Slot> {
        let is_free = |slot: &Slot| {
            let held = self.get(queue, *slot);
            *slot >= self.head(queue) && held.signed.is_none() && held.cert.is_none()
        };
        (0..pipeline as u64)
            .map(|offset| self.delivered(queue) + offset)
            .find(is_free)
    }

    /// Keeps a batch in its slot, and with `signed` binds this replica to it.
    pub fn store(
        &mut self,
        outbox: &mut Outbox,
        queue: ReplicaId,
        slot: Slot,
        batch: Batch,
        signed: bool,
    ) {
        let held = self.entry(queue, slot);
        if signed {
            held.signed = Some(batch.digest());
        }
        held.batch = Some(batch.clone());
        held.stored = outbox.persist(Record::Batch {
            queue,
            slot,
            signed,
            batch,
        });
    }

    /// The proposer has just shown that it has filled a slot. Only the first time counts.
    pub fn note_arrival(&mut self, queue: ReplicaId, slot: Slot, now: Time) {
        if self.get(queue, slot).arrived.is_none() {
            self.entry(queue, slot).arrived = Some(now);
            self.0[queue.index()].last_arrival = Some(now);
        }
    }

    /// Keeps a valid certificate. Its record comes before any input of 1 that relies on it.
    pub fn prove(&mut self, outbox: &mut Outbox, cert: Certificate) {
        let held = self.entry(cert.queue, cert.slot);
        held.cert = Some(cert);
        held.batch.take_if(|batch| batch.digest() != cert.digest);
        outbox.persist(Record::Certificate(cert));
    }

    /// Only a planted bug does this.
    pub fn forget_signature(&mut self, queue: ReplicaId, slot: Slot) {
        let held = self.entry(queue, slot);
        (held.signed, held.batch) = (None, None);
    }

    /// A round decided 1. Returns the slot that it was about.
    pub fn decide_head(&mut self, queue: ReplicaId, now: Time) -> Slot {
        let Queue { head, slots, .. } = &mut self.0[queue.index()];
        if let Some(held) = slots.get_mut(head) {
            held.decided = now;
        }
        std::mem::replace(head, *head + 1)
    }

    /// Takes out the first undelivered slot, which was decided, if its certificate and batch are here.
    pub fn deliver(&mut self, queue: ReplicaId, slot: Slot) -> Option<(Certificate, Batch, Held)> {
        let queue = &mut self.0[queue.index()];
        assert_eq!(slot, queue.delivered, "a queue is delivered in slot order");
        let (cert, batch) = queue.slots.get(&slot)?.proven()?;
        let batch = batch.clone();
        queue.delivered = slot + 1;
        Some((cert, batch, queue.slots.remove(&slot)?))
    }

    pub fn report(&self, me: ReplicaId, report: &mut Report) {
        let all = self.0.iter().flat_map(|queue| queue.slots.values());
        let batches = all.filter_map(|held| held.batch.as_ref());
        report.batch_bytes += batches.map(|batch| batch.bytes().len()).sum::<usize>();
        let own = self
            .0
            .get(me.index())
            .into_iter()
            .flat_map(|queue| queue.slots.values());
        report.undelivered = own.filter(|held| held.signed.is_some()).count();
    }

    fn entry(&mut self, queue: ReplicaId, slot: Slot) -> &mut Held {
        self.0[queue.index()].slots.entry(slot).or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn a_slot_is_delivered_only_with_the_batch_that_its_certificate_names() {
        let (mut cx, mut queues) = (context(4), queues(4));
        let (signed, proven) = (batch(1), batch(2));
        queues.store(&mut cx.outbox, B, Slot(0), signed.clone(), true);
        assert_eq!(queues.decide_head(B, Time::ZERO), Slot(0));
        assert!(queues.deliver(B, Slot(0)).is_none());
        queues.prove(&mut cx.outbox, cert(B, 0, &proven));
        assert!(queues.deliver(B, Slot(0)).is_none());
        queues.store(&mut cx.outbox, B, Slot(0), proven.clone(), false);
        assert_eq!(queues.get(B, Slot(0)).signed, Some(signed.digest()));
        assert_eq!(queues.deliver(B, Slot(0)).unwrap().1, proven);
        assert!(!queues.is_within(B, Slot(0), 2) && queues.is_within(B, Slot(2), 2));
    }

    #[test]
    fn a_slot_that_is_signed_proven_or_decided_is_not_free() {
        let (mut cx, mut queues) = (context(4), queues(4));
        queues.decide_head(A, Time::ZERO);
        queues.store(&mut cx.outbox, A, Slot(1), batch(1), true);
        queues.prove(&mut cx.outbox, cert(A, 2, &batch(2)));
        assert_eq!(queues.free_slot(A, 3), None);
        assert_eq!(queues.free_slot(A, 4), Some(Slot(3)));
    }
}
