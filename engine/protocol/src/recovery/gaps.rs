//! FILL-GAP and FILLER: getting a decided batch that this replica lacks, or whose copy is damaged.
//!
//! The proof is asked of all peers, since it is small and one correct replica is sure to have it.
//! The batch is then asked of one peer at a time, and kept only if it has the proven digest, so a
//! false FILLER costs nothing but its hashing. The planted bug `no-fill-gap` leaves this out.

use crate::context::Context;
use crate::peers::Peers;
use crate::queues::Queues;
use crate::timing::RETRY;
use crate::{Action, Flaw, Report, Time};
use alea_wire::limits::SLOT_WINDOW;
use alea_wire::peer::{Message, Proof};
use alea_wire::{Batch, Digest, ReplicaId, ReplicaSet, Slot};
use std::collections::BTreeMap;

/// How many batches are asked of one peer at once, going by the size of the last that came.
const LARGE_FETCHES_PER_PEER: usize = 3;
const SMALL_FETCHES_PER_PEER: usize = 12;

/// Large batches are fetched only this many ahead of delivery, since each waits in memory for that.
const LARGE_AHEAD: usize = 10;

/// How many damaged batches are repaired at once. The others are found again when next read.
const REPAIRS_MAX: usize = 8;

type Place = (ReplicaId, Slot);

#[derive(Debug)]
pub(crate) struct Gaps {
    open: BTreeMap<Place, Gap>,
    /// Each with the time its repair began.
    damaged: BTreeMap<Place, (Proof, Option<Time>)>,
    /// Peers that let a question time out. They are asked last.
    unhelpful: ReplicaSet,
    /// The slot window for the last batch that came.
    window: u64,
    fetched: u64,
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

impl Gap {
    fn give_up_on(&mut self, peer: ReplicaId) {
        if self.asked.take_if(|asked| *asked == peer).is_some() {
            self.batch_due = Time::ZERO;
        }
    }
}

impl Gaps {
    pub fn new() -> Self {
        Self {
            open: BTreeMap::new(),
            damaged: BTreeMap::new(),
            unhelpful: ReplicaSet::default(),
            window: SLOT_WINDOW,
            fetched: 0,
        }
    }

    pub fn on_missing(&mut self, from: ReplicaId, place: Place) {
        if let Some(gap) = self.open.get_mut(&place) {
            gap.give_up_on(from);
        }
    }

    pub fn on_link_up(&mut self, peer: ReplicaId) {
        self.unhelpful.remove(peer);
        self.open.values_mut().for_each(|gap| gap.give_up_on(peer));
    }

    pub fn on_damaged(&mut self, proof: Proof) {
        if self.damaged.len() < REPAIRS_MAX {
            let place = (proof.queue, proof.slot);
            self.damaged.entry(place).or_insert((proof, None));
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
        decided: impl Iterator<Item = (Place, bool)>,
        forgotten: Option<(Slot, Digest)>,
    ) {
        if cx.settings.has(Flaw::NoFillGap) {
            return;
        }
        let mut wanted = Vec::new();
        let ahead = if self.are_small() {
            usize::MAX
        } else {
            LARGE_AHEAD
        };
        for (place @ (queue, slot), on_its_way) in decided.take(ahead) {
            let held = queues.get(queue, slot);
            if held.proven().is_none() && queues.is_within(queue, slot, self.window) {
                wanted.push((place, held.proof.map(|proof| proof.digest), on_its_way));
            }
        }
        wanted.extend(forgotten.map(|(slot, digest)| ((cx.me, slot), Some(digest), false)));
        // If no peer keeps a damaged batch any longer, asking would never end.
        let (now, limit) = (cx.now(), RETRY * 8 * cx.committee.size() as u32);
        (self.damaged).retain(|_, (_, since)| now < *since.get_or_insert(now) + limit);
        let damaged = self.damaged.iter();
        wanted.extend(damaged.map(|(&place, (proof, _))| (place, Some(proof.digest), false)));

        (self.open).retain(|place, _| wanted.iter().any(|(other, ..)| other == place));
        let patience = cx.broadcast_times.patience();
        for (place @ (queue, slot), digest, on_its_way) in wanted {
            let mut gap = self.open.get(&place).copied().unwrap_or(Gap {
                noticed: now,
                proof_due: now + patience,
                batch_due: now,
                asked: None,
                tried: ReplicaSet::default(),
            });
            if !on_its_way || cx.clock.has_come(gap.noticed + patience) {
                if let Some(digest) = digest {
                    self.ask_for_batch(cx, peers, place, digest, &mut gap);
                } else if cx.retry_is_due(&mut gap.proof_due) {
                    (cx.outbox).multicast(cx.peers().collect(), Message::FillGap { queue, slot });
                }
            }
            self.open.insert(place, gap);
        }
    }

    fn ask_for_batch(
        &mut self,
        cx: &mut Context,
        peers: &Peers,
        (queue, slot): Place,
        digest: Digest,
        gap: &mut Gap,
    ) {
        if !cx.clock.has_come(gap.batch_due) {
            return;
        }
        if let Some(silent) = gap.asked.take() {
            self.unhelpful.insert(silent);
        }
        let untried = |&peer: &_| !gap.tried.contains(peer) && peers.round_of(peer).is_some();
        let shunned = self.unhelpful.union(cx.distrusted());
        let rank = |&peer: &_| (shunned.contains(peer), self.fetches_from(peer));
        match cx.peers().filter(untried).min_by_key(rank) {
            // An answer or a timeout will free a place.
            Some(peer) if self.is_busy(peer) => return,
            Some(peer) => {
                gap.asked = Some(peer);
                gap.tried.insert(peer);
                let fetch = Message::Fetch {
                    queue,
                    slot,
                    digest,
                };
                cx.outbox.send(peer, fetch);
            }
            None => gap.tried = ReplicaSet::default(),
        }
        cx.retry_is_due(&mut gap.batch_due);
    }

    fn are_small(&self) -> bool {
        self.window > SLOT_WINDOW
    }

    fn is_busy(&self, peer: ReplicaId) -> bool {
        let most = match self.are_small() {
            true => SMALL_FETCHES_PER_PEER,
            false => LARGE_FETCHES_PER_PEER,
        };
        self.fetches_from(peer) >= most
    }

    fn fetches_from(&self, peer: ReplicaId) -> usize {
        let asked = self.open.values().filter(|gap| gap.asked == Some(peer));
        asked.count()
    }

    /// Takes a batch if it is one that was wanted. Hands it back if it is the `forgotten` proposal.
    pub fn on_filler(
        &mut self,
        cx: &mut Context,
        queues: &mut Queues,
        from: ReplicaId,
        place @ (queue, slot): Place,
        batch: Batch,
        forgotten: Option<(Slot, Digest)>,
    ) -> Option<Batch> {
        let (held, digest) = (queues.get(queue, slot), batch.digest());
        let window = cx.settings.parameters.slot_window(batch.bytes().len());
        let is_proven = held.proof.is_some_and(|proof| proof.digest == digest);
        let mut to_propose = None;
        if is_proven && held.batch.is_none() && queues.is_within(queue, slot, window) {
            self.fetched += 1;
            self.window = window;
            queues.store(&mut cx.outbox, queue, slot, batch, false);
        } else if queue == cx.me && forgotten == Some((slot, digest)) {
            to_propose = Some(batch);
        } else if let Some(&(proof, _)) = self.damaged.get(&place)
            && proof.digest == digest
        {
            self.damaged.remove(&place);
            cx.outbox.now(Action::Repair { proof, batch });
        } else {
            self.on_missing(from, place);
            return None;
        }
        self.unhelpful.remove(from);
        to_propose
    }

    pub fn report(&self, report: &mut Report) {
        report.fetched = self.fetched;
    }
}
