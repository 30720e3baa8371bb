//! Backfill: fetching the blocks that a jump skipped, newest first, while ordering goes on.
//!
//! **Why any one holder will do.** The log checks each block range against its own hash at the end of
//! the gap, which came from a checkpoint or from the block range after it. So no peer is trusted.
//!
//! **Why a gap closes.** Peers are asked in turn, for as long as the log names a gap. A correct one
//! that has the block before the gap's end answers with at least that block. A liar costs one wait
//! in each turn, and cannot keep the turn by answering. The planted bug `no-backfill` leaves this out.

use super::fetch::{Backoff, Fetch};
use crate::context::Context;
use crate::peers::Peers;
use crate::{Action, Flaw};
use alea_wire::block_range::BlockRange;
use alea_wire::peer::Message;
use alea_wire::{ReplicaId, ReplicaSet};
use std::collections::BTreeMap;

/// How many times a silent outgoing member is asked before the next change goes on without its blocks.
/// The rests between double, so this outlasts a restart or a short partition.
pub(super) const OUTGOING_WAITS: usize = 7;

#[derive(Debug, Default)]
pub(crate) struct Backfill {
    /// The position where the log's gap ends.
    end: Option<u64>,
    /// Whether the log has room for a block range.
    can_fill: bool,
    /// The peer that was asked last, for this block range or the one after it.
    turn: ReplicaId,
    /// It never gives up: a peer may be filling the same gap, and have the block range later.
    fetch: Fetch,
    /// Those that were asked for this block range and have not answered.
    awaited: ReplicaSet,
    /// Those that have said that they lack it.
    lacking: ReplicaSet,
    /// How often the wait for an outgoing member has run out with the gap as it was.
    vain_waits: usize,
    /// The answers that the log has not seen. No peer's can displace another's.
    found: BTreeMap<ReplicaId, BlockRange>,
}

impl Backfill {
    /// Returns whether that calls for a poll.
    pub fn set_gap(&mut self, end: Option<u64>, can_fill: bool) -> bool {
        let is_news = self.end != end;
        if is_news {
            *self = Self {
                end,
                turn: self.turn,
                fetch: Fetch::new(Backoff::LongerRests),
                ..Self::default()
            };
        }
        self.can_fill = can_fill;
        is_news || (can_fill && !self.found.is_empty())
    }

    pub fn poll(&mut self, cx: &mut Context, peers: &Peers) {
        let Some(end) = self.end.filter(|_| !cx.settings.has(Flaw::NoBackfill)) else {
            return;
        };
        // The wait runs on while the log checks an answer, which may be false.
        let is_due = self.fetch.is_due(cx);
        if self.can_fill
            && let Some((_, block_range)) = self.found.pop_first()
        {
            self.can_fill = false;
            return cx.outbox.now(Action::Fill(Box::new(block_range)));
        }
        if !self.found.is_empty() || !is_due {
            return;
        }
        let awaited = self.fetch.awaited();
        self.vain_waits += usize::from(awaited.is_some_and(|it| cx.outgoing.contains(it)));
        let is_linked = |&peer: &_| cx.outgoing.contains(peer) || peers.round_of(peer).is_some();
        let mut linked = Vec::from_iter(cx.sources().filter(is_linked));
        linked.sort_by_key(|&peer| peer <= self.turn);
        if let Some(peer) = self.fetch.next(cx, linked.into_iter()) {
            self.turn = peer;
            self.awaited.insert(peer);
            self.fetch.ask(cx, peer, Message::AskBlockRange { end });
        }
    }

    /// A peer has no block range that ends at `end`.
    pub fn on_lacking(&mut self, from: ReplicaId, end: u64) {
        if self.end == Some(end) && self.awaited.remove(from) {
            self.lacking.insert(from);
            self.fetch.give_up_on(from);
        }
    }

    /// An outgoing member stays only until it has been asked, so there is no resting while one waits
    /// for that.
    pub fn on_outgoing(&mut self) {
        self.fetch.hurry();
    }

    /// Whether `outgoing` has nothing for the log. That it lacks the gap's end says so only if the
    /// others lack that too: otherwise the end moves back, perhaps to blocks that only it has.
    pub fn is_spent(&self, cx: &Context, outgoing: ReplicaId) -> bool {
        self.has_nothing(outgoing) && self.is_settled(cx)
    }

    /// Whether the log has no gap, or as many members lack its end as can be waited for. Outgoing
    /// members may have left for good, so each that has had a link gets only so many waits.
    pub fn is_settled(&self, cx: &Context) -> bool {
        let has_nothing = |&member: &_| member == cx.me || self.has_nothing(member);
        let silent = cx.outgoing.iter().filter(|&it| !self.has_nothing(it));
        cx.committee.replicas().filter(has_nothing).count() >= cx.committee.all_correct()
            && self.vain_waits >= OUTGOING_WAITS * silent.count()
    }

    fn has_nothing(&self, peer: ReplicaId) -> bool {
        self.end.is_none() || self.lacking.contains(peer)
    }

    /// The timer runs on: if the block range is false, the gap stays, and the next peer is asked.
    pub fn on_block_range(&mut self, from: ReplicaId, block_range: BlockRange) {
        if self.end == Some(block_range.outline.end) && self.awaited.remove(from) {
            self.found.insert(from, block_range);
        }
    }
}
