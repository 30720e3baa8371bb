//! FILL-GAP and FILLER: getting a decided batch that this replica lacks, or whose copy is damaged.
//!
//! The proof is asked of all peers, since it is small and one correct replica is sure to have it.
//! The batch is then asked of one peer at a time, and kept only if it has the proven digest, so a
//! false FILLER costs nothing but its hashing.

use super::Replica;
use crate::{Action, Flaw, Time};
use alea_wire::limits::SLOT_WINDOW;
use alea_wire::peer::{Message, Packet, Proof};
use alea_wire::store::Query;
use alea_wire::{Batch, Committee, Digest, ReplicaId, ReplicaSet, Slot};
use std::collections::BTreeMap;

/// How many batches are asked of one peer at once, going by the size of the last that came.
const LARGE_FETCHES_PER_PEER: usize = 3;
const SMALL_FETCHES_PER_PEER: usize = 12;

/// How many of one peer's questions wait for the log. More are dropped; the peer asks again.
const LOADS_PER_PEER: usize = 16;

/// How many damaged batches are repaired at once. The others are found again when next read.
const REPAIRS_MAX: usize = 8;

type Place = (ReplicaId, Slot);

#[derive(Debug)]
pub(super) struct Gaps {
    open: BTreeMap<Place, Gap>,
    /// Each with the time its repair began.
    damaged: BTreeMap<Place, (Proof, Option<Time>)>,
    /// Peers that let a question time out. They are asked last.
    unhelpful: ReplicaSet,
    loads: Vec<usize>,
    /// The slot window for the last batch that came.
    window: u64,
}

#[derive(Clone, Copy, Debug)]
struct Gap {
    noticed: Time,
    /// When to ask (again) for the proof.
    proof_due: Time,
    /// When to ask (again) for the batch.
    batch_due: Time,
    asked: Option<ReplicaId>,
    tried: ReplicaSet,
}

impl Gaps {
    pub(super) fn new(committee: Committee) -> Self {
        Self {
            open: BTreeMap::new(),
            damaged: BTreeMap::new(),
            unhelpful: ReplicaSet::default(),
            loads: vec![0; committee.size()],
            window: SLOT_WINDOW,
        }
    }

    pub(super) fn on_missing(&mut self, from: ReplicaId, queue: ReplicaId, slot: Slot) {
        if let Some(gap) = self.open.get_mut(&(queue, slot)) {
            gap.give_up_on(from);
        }
    }

    pub(super) fn on_link_up(&mut self, peer: ReplicaId) {
        self.unhelpful.remove(peer);
        self.open.values_mut().for_each(|gap| gap.give_up_on(peer));
    }

    pub(super) fn on_damaged(&mut self, proof: Proof) {
        if self.damaged.len() < REPAIRS_MAX {
            self.damaged
                .entry((proof.queue, proof.slot))
                .or_insert((proof, None));
        }
    }

    fn is_busy(&self, peer: ReplicaId) -> bool {
        let most = if self.window > SLOT_WINDOW {
            SMALL_FETCHES_PER_PEER
        } else {
            LARGE_FETCHES_PER_PEER
        };
        self.fetches_from(peer) >= most
    }

    fn fetches_from(&self, peer: ReplicaId) -> usize {
        self.open
            .values()
            .filter(|gap| gap.asked == Some(peer))
            .count()
    }
}

impl Gap {
    fn give_up_on(&mut self, peer: ReplicaId) {
        if self.asked.take_if(|asked| *asked == peer).is_some() {
            self.batch_due = Time::ZERO;
        }
    }
}

impl Replica {
    pub(super) fn fill_gaps(&mut self) {
        if self.settings.has(Flaw::NoFillGap) {
            return;
        }
        // Most pressing first: the place, the digest if known, and whether it may be on its way.
        let mut wanted = Vec::new();
        for (&round, &slot) in &self.won {
            let proposer = self.committee.queue_of(round);
            let queue = &self.queues[proposer.index()];
            let digest = queue.proof(slot).map(|proof| proof.digest);
            let at_hand =
                digest.is_some_and(|digest| queue.slots[&slot].batch_with(digest).is_some());
            if !at_hand && slot < queue.delivered + self.gaps.window {
                wanted.push(((proposer, slot), digest, !self.history.has_covered(round)));
            }
        }
        let adopted = self.batch_to_adopt();
        wanted.extend(adopted.map(|(slot, digest)| ((self.me, slot), Some(digest), false)));
        // If no peer keeps a damaged batch any longer, asking would never end.
        let (now, limit) = (self.now, super::RETRY * 8 * self.committee.size() as u32);
        self.gaps
            .damaged
            .retain(|_, (_, since)| now < *since.get_or_insert(now) + limit);
        let damaged = self.gaps.damaged.iter();
        wanted.extend(damaged.map(|(&place, (proof, _))| (place, Some(proof.digest), false)));

        self.gaps
            .open
            .retain(|place, _| wanted.iter().any(|(other, ..)| other == place));
        for (place, digest, on_its_way) in wanted {
            let mut gap = self.gaps.open.get(&place).copied().unwrap_or(Gap {
                noticed: now,
                proof_due: now + self.patience(),
                batch_due: now,
                asked: None,
                tried: ReplicaSet::default(),
            });
            if !on_its_way || self.has_come(gap.noticed + self.patience()) {
                match digest {
                    None => self.ask_for_proof(place, &mut gap),
                    Some(digest) => self.ask_for_batch(place, digest, &mut gap),
                }
            }
            self.gaps.open.insert(place, gap);
        }
    }

    fn ask_for_proof(&mut self, (queue, slot): Place, gap: &mut Gap) {
        if self.retry_is_due(&mut gap.proof_due) {
            self.outbox
                .multicast(self.peers().collect(), Message::FillGap { queue, slot });
        }
    }

    fn ask_for_batch(&mut self, (queue, slot): Place, digest: Digest, gap: &mut Gap) {
        if !self.has_come(gap.batch_due) {
            return;
        }
        if let Some(silent) = gap.asked.take() {
            self.gaps.unhelpful.insert(silent);
        }
        let untried =
            |peer: &ReplicaId| !gap.tried.contains(*peer) && self.flow.round_of(*peer).is_some();
        let source = self.peers().filter(untried).min_by_key(|&peer| {
            let shunned = self.gaps.unhelpful.contains(peer) || self.distrusted.contains(peer);
            (shunned, self.gaps.fetches_from(peer))
        });
        match source {
            // An answer or a timeout will free a place.
            Some(peer) if self.gaps.is_busy(peer) => return,
            Some(peer) => {
                gap.asked = Some(peer);
                gap.tried.insert(peer);
                self.outbox.send(
                    peer,
                    Message::Fetch {
                        queue,
                        slot,
                        digest,
                    },
                );
            }
            None => gap.tried = ReplicaSet::default(),
        }
        self.retry_is_due(&mut gap.batch_due);
    }

    pub(super) fn on_filler(
        &mut self,
        from: ReplicaId,
        queue: ReplicaId,
        slot: Slot,
        batch: Batch,
    ) {
        let (place, digest) = ((queue, slot), batch.digest());
        let window = self.settings.parameters.slot_window(batch.bytes().len());
        let lacking = self.queues[queue.index()]
            .slot_within(slot, window)
            .is_some_and(|state| {
                state.batch.is_none() && state.proof.is_some_and(|proof| proof.digest == digest)
            });
        if lacking {
            self.totals.fetched += 1;
            self.gaps.window = window;
            self.store(queue, slot, batch, false);
        } else if queue == self.me && self.batch_to_adopt() == Some((slot, digest)) {
            self.propose_in(slot, batch);
        } else if let Some(&(proof, _)) = self.gaps.damaged.get(&place)
            && proof.digest == digest
        {
            self.gaps.damaged.remove(&place);
            self.outbox.now(Action::Repair { proof, batch });
        } else {
            return self.gaps.on_missing(from, queue, slot);
        }
        self.gaps.unhelpful.remove(from);
    }

    /// A proof that was delivered already reaches the peer with the history instead.
    pub(super) fn on_fill_gap(&mut self, from: ReplicaId, queue: ReplicaId, slot: Slot) {
        if let Some(proof) = self.queues[queue.index()].proof(slot) {
            self.outbox.send(from, Message::Final(proof));
        }
    }

    pub(super) fn on_fetch(
        &mut self,
        from: ReplicaId,
        queue: ReplicaId,
        slot: Slot,
        digest: Digest,
    ) {
        let held = &self.queues[queue.index()];
        if slot < held.delivered {
            return self.load(from, Query::Batch { queue, slot });
        }
        let batch = held
            .slots
            .get(&slot)
            .and_then(|state| state.batch_with(digest))
            .cloned();
        let message = match batch {
            Some(_) => Message::Filler { queue, slot },
            None => Message::Missing { queue, slot },
        };
        self.outbox.send(from, Packet { message, batch });
    }

    /// Passes a peer's question to the log, once the log holds all that was delivered.
    pub(super) fn load(&mut self, to: ReplicaId, query: Query) {
        let loads = &mut self.gaps.loads[to.index()];
        if *loads < LOADS_PER_PEER {
            *loads += 1;
            self.outbox.after_sync(Action::Load { to, query });
        }
    }

    pub(super) fn on_loaded(&mut self, to: ReplicaId, packet: Packet) {
        let loads = &mut self.gaps.loads[to.index()];
        *loads = loads.saturating_sub(1);
        if matches!(packet.message, Message::History(_) | Message::Pruned { .. }) {
            self.send_checkpoint([to].into_iter().collect());
        }
        self.outbox.send(to, packet);
    }
}
