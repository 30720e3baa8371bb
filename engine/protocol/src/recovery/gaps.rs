//! FILL-GAP and FILLER: getting a decided batch that this replica lacks, or whose copy is damaged.
//!
//! The certificate is asked of all peers, since it is small and one correct replica is sure to have it.
//! The batch is then asked of one peer at a time, and kept only if it has the proven digest, so a
//! false FILLER costs nothing but its hashing. The planted bug `no-fill-gap` leaves this out.

use super::fetch::Fetch;
use crate::context::Context;
use crate::peers::Peers;
use crate::queues::Queues;
use crate::{Action, Flaw, Report, Time};
use alea_wire::peer::{BatchId, Message};
use alea_wire::store::Damage;
use alea_wire::{Batch, Digest, ReplicaId, ReplicaSet, Slot};
use std::collections::BTreeMap;

/// This many small batches are asked of a peer in place of one large one.
const SMALL_PER_LARGE: usize = 4;

#[derive(Debug)]
pub(crate) struct Gaps {
    open: BTreeMap<BatchId, Gap>,
    /// Each with the time its repair began.
    damaged: BTreeMap<BatchId, (Digest, Option<Time>)>,
    /// Peers that let a question time out. They are asked last.
    unhelpful: ReplicaSet,
    /// Whether the last batch that came was small.
    are_small: bool,
    fetched: u64,
}

#[derive(Clone, Copy, Debug)]
struct Gap {
    noticed: Time,
    /// When to ask (again) for the certificate.
    cert_due: Time,
    batch: Fetch,
}

impl Gaps {
    pub fn new() -> Self {
        Self {
            open: BTreeMap::new(),
            damaged: BTreeMap::new(),
            unhelpful: ReplicaSet::default(),
            are_small: false,
            fetched: 0,
        }
    }

    pub fn on_missing(&mut self, from: ReplicaId, id: BatchId) {
        if let Some(gap) = self.open.get_mut(&id) {
            gap.batch.give_up_on(from);
        }
    }

    pub fn on_link_up(&mut self, peer: ReplicaId) {
        self.unhelpful.remove(peer);
        self.open
            .values_mut()
            .for_each(|gap| gap.batch.give_up_on(peer));
    }

    pub fn on_damaged(&mut self, cx: &Context, Damage(id, digest): Damage) {
        if self.damaged.len() < cx.settings.limits.repairs {
            self.damaged.entry(id).or_insert((digest, None));
        }
    }

    /// Asks for what is lacking. `decided` are the slots that wait for delivery, most pressing
    /// first, each with whether it may still be on its way. `forgotten` is a proposal of this
    /// replica's own that it lost with its disk.
    pub fn fill(
        &mut self,
        cx: &mut Context,
        queues: &Queues,
        peers: &Peers,
        decided: impl Iterator<Item = ((ReplicaId, Slot), bool)>,
        forgotten: Option<(Slot, Digest)>,
    ) {
        if cx.settings.has(Flaw::NoFillGap) {
            return;
        }
        let mut wanted = Vec::new();
        let (ahead, window) = match self.are_small {
            true => (usize::MAX, cx.committee.turn_window()),
            false => (cx.settings.limits.fetches_ahead, cx.committee.slot_window()),
        };
        for ((queue, slot), on_its_way) in decided.take(ahead) {
            let held = queues.get(queue, slot);
            if held.proven().is_none() && queues.is_within(queue, slot, window) {
                wanted.push((
                    BatchId::Slot(queue, slot),
                    held.cert.map(|cert| cert.digest),
                    on_its_way,
                ));
            }
        }
        wanted.extend(
            forgotten.map(|(slot, digest)| (BatchId::Slot(cx.me, slot), Some(digest), false)),
        );
        // If no peer keeps a damaged batch any longer, asking would never end.
        let (now, limit) = (
            cx.now(),
            cx.settings.limits.retry * 8 * cx.committee.size() as u32,
        );
        (self.damaged).retain(|_, (_, since)| now < *since.get_or_insert(now) + limit);
        let damaged = self.damaged.iter();
        wanted.extend(damaged.map(|(&id, &(digest, _))| (id, Some(digest), false)));

        (self.open).retain(|id, _| wanted.iter().any(|(other, ..)| other == id));
        let patience = cx.broadcast_times.patience();
        for (id, digest, on_its_way) in wanted {
            let mut gap = self.open.get(&id).copied().unwrap_or(Gap {
                noticed: now,
                cert_due: now + patience,
                batch: Fetch::default(),
            });
            if !on_its_way || cx.clock.has_come(gap.noticed + patience) {
                if let Some(digest) = digest {
                    self.ask_for_batch(cx, peers, Message::Fetch(id, digest), &mut gap.batch);
                } else if let BatchId::Slot(queue, slot) = id
                    && cx.retry_is_due(&mut gap.cert_due)
                {
                    (cx.outbox).multicast(cx.peers().collect(), Message::FillGap { queue, slot });
                }
            }
            self.open.insert(id, gap);
        }
    }

    fn ask_for_batch(
        &mut self,
        cx: &mut Context,
        peers: &Peers,
        question: Message,
        fetch: &mut Fetch,
    ) {
        if !fetch.is_due(cx) {
            return;
        }
        if let Some(silent) = fetch.awaited() {
            self.unhelpful.insert(silent);
        }
        let shunned = self.unhelpful.union(cx.distrusted());
        let mut linked = Vec::from_iter(cx.peers().filter(|&peer| peers.round_of(peer).is_some()));
        linked.sort_by_key(|&peer| (shunned.contains(peer), self.fetches_from(peer)));
        // If that peer is busy, an answer or a timeout will free a place.
        if let Some(peer) = fetch.next(cx, linked.into_iter())
            && !self.is_busy(cx, peer)
        {
            fetch.ask(cx, peer, question);
        }
    }

    fn is_busy(&self, cx: &Context, peer: ReplicaId) -> bool {
        let factor = if self.are_small { SMALL_PER_LARGE } else { 1 };
        self.fetches_from(peer) >= factor * cx.settings.limits.fetches_per_peer
    }

    fn fetches_from(&self, peer: ReplicaId) -> usize {
        let asked = self
            .open
            .values()
            .filter(|gap| gap.batch.awaited() == Some(peer));
        asked.count()
    }

    /// Takes a batch if it is one that was wanted. Hands it back if it is the `forgotten` proposal.
    pub fn on_filler(
        &mut self,
        cx: &mut Context,
        queues: &mut Queues,
        from: ReplicaId,
        id: BatchId,
        batch: Batch,
        forgotten: Option<(Slot, Digest)>,
    ) -> Option<(Slot, Batch)> {
        let digest = batch.digest();
        let window = cx.settings.parameters.slot_window(batch.bytes().len());
        let is_lacking = |queue, slot| {
            let held = queues.get(queue, slot);
            let is_proven = held.cert.is_some_and(|cert| cert.digest == digest);
            is_proven && held.batch.is_none() && queues.is_within(queue, slot, window)
        };
        let mut to_propose = None;
        match id {
            BatchId::Slot(queue, slot) if is_lacking(queue, slot) => {
                self.fetched += 1;
                self.are_small = window > cx.committee.slot_window();
                queues.store(&mut cx.outbox, queue, slot, batch, false);
            }
            BatchId::Slot(queue, slot) if queue == cx.me && forgotten == Some((slot, digest)) => {
                to_propose = Some((slot, batch));
            }
            _ if self.damaged.get(&id).is_some_and(|it| it.0 == digest) => {
                self.damaged.remove(&id);
                cx.outbox.now(Action::Repair(id, batch));
            }
            _ => {
                self.on_missing(from, id);
                return None;
            }
        }
        self.unhelpful.remove(from);
        to_propose
    }

    pub fn report(&self, report: &mut Report) {
        report.fetched = self.fetched;
    }
}
