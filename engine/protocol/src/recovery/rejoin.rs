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

use crate::context::Context;
use crate::fence::Fencing;
use crate::queues::Queues;
use crate::{Fault, Time};
use alea_wire::peer::Message;
use alea_wire::store::{Fence, Record};
use alea_wire::{Committee, Digest, ReplicaId, Round, Slot};
use std::time::Duration;

/// How often a peer can ask for an empty batch, once it has had its burst of them.
const NUDGE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Rejoin {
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
    pub fn new(committee: Committee, fence: Fence) -> Self {
        Self {
            fence,
            peers: vec![Peer::default(); committee.size()],
            retry: Time::ZERO,
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.fence != Fence::None
    }

    pub fn fence(&self) -> &Fence {
        &self.fence
    }

    pub fn on_claim(&mut self, from: ReplicaId, round: Round) {
        self.peers[from.index()].claim.get_or_insert(round);
    }

    /// Lowers the fence as far as it may go before round `delivered`, and asks peers for help.
    pub fn poll(&mut self, cx: &mut Context, queues: &Queues, delivered: Round) {
        while let Some(fence) = self.next_fence(cx.committee, queues, delivered) {
            cx.outbox.persist(Record::Fence(fence.clone()));
            self.fence = fence;
        }
        if matches!(self.fence, Fence::None | Fence::Unknown) {
            return;
        }
        let again = cx.retry_is_due(&mut self.retry);
        for peer in cx.peers() {
            let (head, state) = (queues.delivered(peer), &mut self.peers[peer.index()]);
            let fenced = !self.fence.may_sign(peer, head);
            if fenced && (state.nudged_at.replace(head) != Some(head) || again) {
                cx.outbox.send(peer, Message::Nudge);
            }
            if again && state.holding.is_none() {
                cx.outbox.send(peer, Message::AskHolding);
            }
        }
    }

    /// The first round it cannot have voted in, going by the N-f lowest positions reported.
    fn first_safe_round(&self, committee: Committee, delivered: Round) -> Option<Round> {
        let mut claims: Vec<_> = self.peers.iter().filter_map(|peer| peer.claim).collect();
        claims.sort_unstable();
        let (highest, window) = (
            claims.get(committee.all_correct() - 1)?,
            committee.round_window(),
        );
        // Rounds that it has begun to observe stay observed.
        Some((*highest + 2 * window).max(delivered + window))
    }

    fn next_fence(&self, committee: Committee, queues: &Queues, delivered: Round) -> Option<Fence> {
        let heads = queues.all_delivered();
        match &self.fence {
            Fence::None => None,
            Fence::Unknown => (self.first_safe_round(committee, delivered)).map(Fence::Rounds),
            &Fence::Rounds(round) if delivered >= round => Some(Fence::Slots {
                round,
                slots: heads.map(|head| head + committee.turn_window()).collect(),
            }),
            // A liar among the first N-f to answer may have put the fence out of reach.
            &Fence::Rounds(round) => {
                let safe = self.first_safe_round(committee, delivered);
                safe.filter(|lower| *lower < round).map(Fence::Rounds)
            }
            Fence::Slots { slots, .. } => heads
                .zip(slots)
                .all(|(head, first)| head >= *first)
                .then_some(Fence::None),
        }
    }

    /// The next slot of its own to fill, if that is fenced and enough peers said what they hold.
    /// With it, the forgotten proposal that most of them hold for that slot, if any does.
    pub fn own_slot(&self, cx: &Context, queues: &Queues) -> Option<(Slot, Option<Digest>)> {
        if !matches!(self.fence, Fence::Slots { .. }) {
            return None;
        }
        let answers = || self.peers.iter().filter_map(|peer| peer.holding.as_ref());
        let slot = queues.free_slot(cx.me, cx.settings.pipeline)?;
        if answers().count() < cx.committee.all_correct() || self.fence.may_sign(cx.me, slot) {
            return None;
        }
        let held = || answers().flatten().filter(|batch| batch.0 == slot);
        let commonest = held().max_by_key(|batch| held().filter(|other| other == batch).count());
        Some((slot, commonest.map(|batch| batch.1)))
    }

    /// The forgotten proposal to fetch and to propose again.
    pub fn forgotten(&self, cx: &Context, queues: &Queues) -> Option<(Slot, Digest)> {
        let (slot, digest) = self.own_slot(cx, queues)?;
        Some((slot, digest?))
    }

    pub fn on_holding(&mut self, cx: &mut Context, from: ReplicaId, batches: Vec<(Slot, Digest)>) {
        if batches.len() as u64 > cx.committee.turn_window()
            || !batches.is_sorted_by(|a, b| a.0 < b.0)
        {
            return cx.fault(from, Fault::Malformed);
        }
        self.peers[from.index()].holding = Some(batches);
    }

    /// Whether a peer may have another empty batch. If so, it is charged for it.
    pub fn allows_nudge(&mut self, cx: &Context, from: ReplicaId) -> bool {
        let (now, debt) = (cx.now(), &mut self.peers[from.index()].in_debt_until);
        let is_allowed = *debt < now + NUDGE_INTERVAL * cx.settings.limits.nudge_burst;
        if is_allowed {
            *debt = now.max(*debt) + NUDGE_INTERVAL;
        }
        is_allowed
    }
}
