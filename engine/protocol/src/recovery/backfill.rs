//! Backfill: fetching the blocks that a jump skipped, newest first, while ordering goes on.
//!
//! **Why any one holder will do.** The log checks each stretch against its own hash at the end of the
//! gap, which came from a checkpoint or from the stretch after it. So no peer is trusted.
//!
//! **Why a gap closes.** Peers are asked in turn, for as long as the log names a gap. A correct one
//! that has the block before the gap's end answers with at least that block. A liar costs one wait
//! in each turn, and cannot keep the turn by answering. The planted bug `no-backfill` leaves this out.

use crate::context::Context;
use crate::peers::Peers;
use crate::timing::RETRY;
use crate::{Flaw, Time};
use alea_wire::peer::Message;
use alea_wire::stretch::Stretch;
use alea_wire::{ReplicaId, ReplicaSet};
use std::collections::BTreeMap;
use std::time::Duration;

/// After all peers were asked in vain it rests, twice as long each time, up to this. A peer may be
/// filling the same gap, and have the stretch later.
const REST_MOST: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(crate) struct Backfill {
    /// The position where the log's gap ends.
    end: Option<u64>,
    /// The peer that was asked last, for this stretch or the one after it.
    turn: ReplicaId,
    /// Those that were asked for this stretch, and those of them that have not answered.
    asked: ReplicaSet,
    awaited: ReplicaSet,
    /// Those that have said that they lack it.
    lacking: ReplicaSet,
    rest: Duration,
    /// When to turn to the next peer.
    due: Time,
    /// Their answers that the log has not seen. No peer's can displace another's.
    found: BTreeMap<ReplicaId, Stretch>,
}

impl Backfill {
    /// Returns whether that is a change.
    pub fn set_gap(&mut self, end: Option<u64>) -> bool {
        let is_news = self.end != end;
        if is_news {
            *self = Self {
                end,
                turn: self.turn,
                ..Self::default()
            };
        }
        is_news
    }

    pub fn poll(&mut self, cx: &mut Context, peers: &Peers) {
        let Some(end) = self.end.filter(|_| !cx.settings.has(Flaw::NoBackfill)) else {
            return;
        };
        if !self.found.is_empty() || !cx.clock.has_come(self.due) {
            return;
        }
        let turns = std::iter::successors(Some(self.turn), |&peer| Some(cx.peer_after(peer)));
        let is_linked = |peer| cx.leavers.contains(peer) || peers.round_of(peer).is_some();
        let is_fresh = |&peer: &_| !self.asked.contains(peer) && is_linked(peer);
        let next = turns.skip(1).take(cx.sources().count()).find(is_fresh);
        if let Some(peer) = next {
            self.turn = peer;
            self.asked.insert(peer);
            self.awaited.insert(peer);
            cx.outbox.send(peer, Message::AskStretch { end });
            cx.retry_is_due(&mut self.due);
        } else {
            self.asked = ReplicaSet::default();
            self.rest = (self.rest * 2).clamp(RETRY, REST_MOST);
            self.due = cx.now() + self.rest;
            cx.clock.has_come(self.due);
        }
    }

    /// A peer has no stretch that ends at `end`.
    pub fn on_lacking(&mut self, from: ReplicaId, end: u64) {
        if self.end == Some(end) && self.awaited.remove(from) {
            self.lacking.insert(from);
            if from == self.turn {
                self.due = Time::ZERO;
            }
        }
    }

    /// A leaver stays only until it has been asked, so there is no resting while one waits for that.
    pub fn on_leaver(&mut self, leaver: ReplicaId) {
        self.asked.remove(leaver);
        self.due = Time::ZERO;
    }

    /// Whether `peer` has nothing for the log, as far as it has said.
    pub fn is_spent(&self, peer: ReplicaId) -> bool {
        self.end.is_none() || self.lacking.contains(peer)
    }

    /// The timer runs on: if the stretch is false, the gap stays, and the next peer is asked.
    pub fn on_stretch(&mut self, from: ReplicaId, stretch: Stretch) {
        if self.end == Some(stretch.outline.end) && self.awaited.remove(from) {
            self.found.insert(from, stretch);
        }
    }

    pub fn take_found(&mut self) -> Option<Stretch> {
        self.found.pop_first().map(|(_, stretch)| stretch)
    }
}
