//! Coming back without a disk, signing nothing that may contradict what is forgotten.
//!
//! **Rounds.** Say the lost log had delivered the rounds before p. Then N-f replicas voted in
//! round p-1, each less than a round window ahead of its own durable position. Among any N-f peers
//! one of those is correct, so p is at most a window past the highest position they report, and
//! no forgotten vote is more than two windows past it. The replica only observes until there.
//!
//! **Slots.** Once it has delivered that far, it is past p, so in each queue every slot it may have
//! signed is less than the wider slot window from the head. It signs none of those.
//!
//! **Its own queue.** Peers may have signed batches that it proposed and forgot. It asks what they
//! hold, proposes those again, fills the other slots with empty batches, and adds no share of its
//! own. A false answer can stall this queue, but cannot make it fork.
//!
//! Until all that is behind it the replica counts among the f faulty ones. So that this ends in an
//! idle cluster too, it nudges its peers to propose empty batches.

use super::Replica;
use crate::{Fault, Time};
use alea_wire::limits::TURN_WINDOW;
use alea_wire::peer::Message;
use alea_wire::store::{Fence, Record};
use alea_wire::{Batch, Committee, Digest, ReplicaId, Round, Slot};
use std::time::Duration;

/// How many empty batches one peer can ask for at once: enough for a few rejoins.
const NUDGE_BURST: u32 = 256;

/// How often it can ask for one after that.
const NUDGE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) struct Rejoin {
    fence: Fence,
    peers: Vec<Peer>,
    retry: Time,
}

#[derive(Clone, Debug, Default)]
struct Peer {
    /// The first position it reported.
    claim: Option<Round>,
    /// What it holds of this replica's queue.
    holding: Option<Vec<(Slot, Digest)>>,
    /// Where its queue stood when it was last nudged.
    nudged_at: Option<Slot>,
    /// When its own nudges will all be paid for.
    in_debt_until: Time,
}

impl Rejoin {
    pub(super) fn new(committee: Committee, fence: Fence) -> Self {
        Self {
            fence,
            peers: vec![Peer::default(); committee.size()],
            retry: Time::ZERO,
        }
    }

    pub(super) fn is_under_way(&self) -> bool {
        self.fence != Fence::None
    }

    pub(super) fn may_vote(&self, round: Round) -> bool {
        match self.fence {
            Fence::None => true,
            Fence::Unknown => false,
            Fence::Rounds(first) | Fence::Slots { round: first, .. } => round >= first,
        }
    }

    pub(super) fn may_sign(&self, queue: ReplicaId, slot: Slot) -> bool {
        match &self.fence {
            Fence::None => true,
            Fence::Unknown | Fence::Rounds(_) => false,
            Fence::Slots { slots, .. } => {
                slots.get(queue.index()).is_some_and(|first| slot >= *first)
            }
        }
    }

    pub(super) fn on_claim(&mut self, from: ReplicaId, round: Round) {
        self.peers[from.index()].claim.get_or_insert(round);
    }
}

impl Replica {
    pub(super) fn continue_rejoining(&mut self) {
        while let Some(fence) = self.next_fence() {
            self.outbox.persist(Record::Fence(fence.clone()));
            self.rejoin.fence = fence;
        }
        if matches!(self.rejoin.fence, Fence::None | Fence::Unknown) {
            return;
        }
        let mut retry = self.rejoin.retry;
        let again = self.retry_is_due(&mut retry);
        self.rejoin.retry = retry;
        for peer in self.peers() {
            let head = self.queues[peer.index()].delivered;
            let fenced = !self.rejoin.may_sign(peer, head);
            let state = &mut self.rejoin.peers[peer.index()];
            if fenced && (state.nudged_at.replace(head) != Some(head) || again) {
                self.outbox.send(peer, Message::Nudge);
            }
            if again && state.holding.is_none() {
                self.outbox.send(peer, Message::AskHolding);
            }
        }
        while let Some(slot) = self.fenced_own_slot()
            && self.batch_to_adopt().is_none()
        {
            self.propose_in(slot, Batch::new([]));
        }
    }

    /// The first round it cannot have voted in, going by the N-f lowest positions reported.
    fn first_safe_round(&self) -> Option<Round> {
        let mut claims: Vec<_> = self.rejoin.peers.iter().filter_map(|p| p.claim).collect();
        claims.sort_unstable();
        let highest = *claims.get(self.committee.all_correct() - 1)?;
        // Rounds that it has begun to observe stay observed.
        Some((highest + 2 * self.committee.round_window()).max(self.window_end()))
    }

    fn next_fence(&self) -> Option<Fence> {
        let heads = self.queues.iter().map(|queue| queue.delivered);
        match &self.rejoin.fence {
            Fence::None => None,
            Fence::Unknown => self.first_safe_round().map(Fence::Rounds),
            &Fence::Rounds(round) if self.delivered >= round => Some(Fence::Slots {
                round,
                slots: heads.map(|head| head + TURN_WINDOW).collect(),
            }),
            // A liar among the first N-f to answer may have put the fence out of reach.
            &Fence::Rounds(round) => {
                let lower = self.first_safe_round().filter(|lower| *lower < round);
                lower.map(Fence::Rounds)
            }
            Fence::Slots { slots, .. } => heads
                .zip(slots)
                .all(|(head, first)| head >= *first)
                .then_some(Fence::None),
        }
    }

    /// The next slot of its own to fill, if that is fenced and enough peers said what they hold.
    fn fenced_own_slot(&self) -> Option<Slot> {
        if !matches!(self.rejoin.fence, Fence::Slots { .. }) {
            return None;
        }
        let answers = self
            .rejoin
            .peers
            .iter()
            .filter(|peer| peer.holding.is_some())
            .count();
        let informed = answers >= self.committee.all_correct();
        self.free_slot()
            .filter(|&slot| informed && !self.rejoin.may_sign(self.me, slot))
    }

    /// The forgotten proposal that most peers hold for that slot.
    pub(super) fn batch_to_adopt(&self) -> Option<(Slot, Digest)> {
        let slot = self.fenced_own_slot()?;
        let held = || {
            self.rejoin
                .peers
                .iter()
                .flat_map(|peer| peer.holding.iter().flatten())
        };
        let candidates = held().filter(|batch| batch.0 == slot);
        candidates
            .max_by_key(|batch| held().filter(|other| other == batch).count())
            .copied()
    }

    pub(super) fn on_holding(&mut self, from: ReplicaId, batches: Vec<(Slot, Digest)>) {
        if batches.len() as u64 > TURN_WINDOW || !batches.is_sorted_by(|a, b| a.0 < b.0) {
            return self.fault(from, Fault::Malformed);
        }
        self.rejoin.peers[from.index()].holding = Some(batches);
    }

    pub(super) fn on_ask_holding(&mut self, from: ReplicaId) {
        let slots = self.queues[from.index()].slots.iter();
        let batches =
            slots.filter_map(|(&slot, state)| Some((slot, state.batch.as_ref()?.digest())));
        let batches = batches.collect();
        self.outbox.send(from, Message::Holding { batches });
    }

    pub(super) fn on_nudge(&mut self, from: ReplicaId) {
        let debt = &mut self.rejoin.peers[from.index()].in_debt_until;
        if !self.proposer.nudged && *debt < self.now + NUDGE_INTERVAL * NUDGE_BURST {
            *debt = self.now.max(*debt) + NUDGE_INTERVAL;
            self.proposer.nudged = true;
        }
    }
}
