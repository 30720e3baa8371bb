//! Catch-up: learning the outcomes of rounds that peers have delivered and forgotten.
//!
//! A peer's history of a round counts as its FINISH vote there, so f+1 matching histories decide a
//! round, and no liar can. The proofs that come with them are verified like any other, and the
//! batches are then fetched from several peers. A replica that catches up signs none of them and
//! folds many proofs into one check, which is why it overtakes a running cluster.

use super::Replica;
use crate::{Fault, Time};
use alea_wire::limits::SLOT_WINDOW;
use alea_wire::peer::{History, Message, Vote};
use alea_wire::store::Query;
use alea_wire::{Committee, ReplicaId, Round};

#[derive(Debug)]
pub(super) struct Tracker {
    sources: Vec<Source>,
    one_correct: usize,
    /// Since when some peer has been ahead without this replica delivering anything.
    pub(super) stalled_since: Option<Time>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Source {
    /// The end of the history it has given.
    until: Round,
    awaited: bool,
    /// When to ask again whatever it has answered: it may have pruned the batches since.
    retry: Time,
    /// A round it no longer has the history of.
    pruned: Option<Round>,
}

impl Tracker {
    pub(super) fn new(committee: Committee) -> Self {
        Self {
            sources: vec![Source::default(); committee.size()],
            one_correct: committee.one_correct(),
            stalled_since: None,
        }
    }

    pub(super) fn on_link_up(&mut self, peer: ReplicaId) {
        self.sources[peer.index()] = Source::default();
    }

    pub(super) fn on_delivery(&mut self) {
        self.stalled_since = None;
    }

    pub(super) fn on_pruned(&mut self, from: ReplicaId, round: Round) {
        self.sources[from.index()].pruned = Some(round);
    }

    /// How many peers say that they no longer have `round`.
    pub(super) fn pruned_by(&self, round: Round) -> usize {
        self.sources
            .iter()
            .filter(|source| source.pruned == Some(round))
            .count()
    }

    /// Whether `round` is old news to a correct peer, so that nothing of it is still on its way.
    pub(super) fn has_covered(&self, round: Round) -> bool {
        self.sources
            .iter()
            .filter(|source| source.until > round)
            .count()
            >= self.one_correct
    }
}

impl Replica {
    pub(super) fn ask_history(&mut self) {
        let delivered = self.delivered;
        let ahead_of = |replica: &Self, round: Round| {
            let ahead =
                |peer: &ReplicaId| replica.flow.round_of(*peer).is_some_and(|at| at > round);
            replica
                .peers()
                .filter(ahead)
                .collect::<alea_wire::ReplicaSet>()
        };
        let ahead = ahead_of(self, delivered);
        if ahead.is_empty() {
            self.history.stalled_since = None;
            return;
        }
        // A peer that is a little ahead is usual: the votes that it saw are on their way here.
        let since = *self.history.stalled_since.get_or_insert(self.now);
        let far = delivered + self.committee.rounds_in(SLOT_WINDOW);
        let far_behind = ahead_of(self, far).len() >= self.committee.one_correct();
        if !far_behind && !self.has_come(since + self.patience()) {
            return;
        }
        let wanted = delivered + self.committee.round_window() / 2;
        for peer in ahead.iter() {
            let mut source = self.history.sources[peer.index()];
            let has_more = Some(source.until) < self.flow.round_of(peer) && source.until < wanted;
            let outdated = source.pruned.take_if(|round| *round < delivered).is_some();
            if (has_more && !source.awaited) || outdated {
                source.retry = Time::ZERO;
            }
            if self.retry_is_due(&mut source.retry) {
                source.awaited = true;
                self.outbox
                    .send(peer, Message::AskHistory { from: delivered });
            }
            self.history.sources[peer.index()] = source;
        }
    }

    pub(super) fn on_ask_history(&mut self, from: ReplicaId, round: Round) {
        if round < self.delivered {
            self.load(from, Query::History { from: round });
        }
    }

    pub(super) fn on_history(&mut self, from: ReplicaId, history: History) {
        if history.delivered.len() as u64 > self.committee.round_window() {
            return self.fault(from, Fault::Malformed);
        }
        let until = history.until.min(self.window_end());
        let mut ones = history.delivered.into_iter().peekable();
        while ones.next_if(|(round, _)| *round < self.delivered).is_some() {}
        for round in (history.from.max(self.delivered).0..until.0).map(Round) {
            let one = ones.next_if(|(decided, _)| *decided == round);
            self.on_vote(
                from,
                round,
                Vote::Finish {
                    value: one.is_some(),
                },
            );
            if let Some((_, proof)) = one {
                self.on_proof(from, proof);
            }
        }
        let source = &mut self.history.sources[from.index()];
        if until > source.until {
            source.until = until;
            source.awaited = false;
        }
    }
}
