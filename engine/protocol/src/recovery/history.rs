//! Catch-up: learning the outcomes of rounds that peers have delivered and forgotten.
//!
//! A peer's history of a round counts as its FINISH vote there, so f+1 matching histories decide a
//! round, and no liar can. The certificates that come with them are verified like any other, and the
//! batches are then fetched from several peers. A replica that catches up signs none of them and
//! folds many certificates into one check, which is why it overtakes a running cluster.

use super::fetch::Fetch;
use crate::context::Context;
use crate::peers::Peers;
use crate::{Fault, Time};
use alea_wire::peer::{Certificate, History, Message};
use alea_wire::{Committee, ReplicaId, Round};
use std::ops::Range;

#[derive(Debug)]
pub(crate) struct CatchUp {
    committee: Committee,
    sources: Vec<Source>,
    /// Since when some peer has been ahead without this replica delivering anything.
    stalled_since: Option<Time>,
    /// Whether peers send it their votes. If not, history is all that it has.
    pub gets_votes: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Source {
    /// The end of the history it has given.
    until: Round,
    /// It is asked again after each wait, whatever it has answered: it may have pruned the batches.
    fetch: Fetch,
    /// A round it no longer has the history of.
    pruned: Option<Round>,
}

impl CatchUp {
    pub fn new(committee: Committee) -> Self {
        Self {
            committee,
            sources: vec![Source::default(); committee.size()],
            stalled_since: None,
            gets_votes: true,
        }
    }

    pub fn on_link_up(&mut self, peer: ReplicaId) {
        self.sources[peer.index()] = Source::default();
    }

    pub fn on_delivery(&mut self) {
        self.stalled_since = None;
    }

    pub fn on_pruned(&mut self, from: ReplicaId, round: Round) {
        self.sources[from.index()].pruned = Some(round);
    }

    pub fn stalled_since(&self) -> Option<Time> {
        self.stalled_since
    }

    /// How many peers say that they no longer have `round`.
    pub fn pruned_by(&self, round: Round) -> usize {
        let has_pruned = |source: &&Source| source.pruned == Some(round);
        self.sources.iter().filter(has_pruned).count()
    }

    /// Whether `round` is old news to a correct peer, so that nothing of it is still on its way.
    pub fn has_covered(&self, round: Round) -> bool {
        let covering = self.sources.iter().filter(|source| source.until > round);
        covering.count() >= self.committee.one_correct()
    }

    /// Asks the peers that are ahead for the history from round `delivered` on.
    pub fn ask(&mut self, cx: &mut Context, peers: &Peers, delivered: Round) {
        let ahead = peers.past(delivered);
        if ahead.is_empty() {
            self.stalled_since = None;
            return;
        }
        // A peer that is a little ahead is usual: the votes that it saw are on their way here.
        let since = *self.stalled_since.get_or_insert(cx.now());
        let far = delivered + self.committee.rounds_in(self.committee.slot_window());
        let far_behind = peers.past(far).len() >= self.committee.one_correct();
        if self.gets_votes
            && !far_behind
            && !cx.clock.has_come(since + cx.broadcast_times.patience())
        {
            return;
        }
        let wanted = delivered + self.committee.round_window().div_ceil(2);
        for peer in ahead.iter() {
            let source = &mut self.sources[peer.index()];
            let has_more = Some(source.until) < peers.round_of(peer) && source.until < wanted;
            let outdated = source.pruned.take_if(|round| *round < delivered).is_some();
            if (has_more && source.fetch.awaited().is_none()) || outdated || source.fetch.is_due(cx)
            {
                (source.fetch).ask(cx, peer, Message::AskHistory { from: delivered });
            }
        }
    }

    /// What a peer's history says of the rounds in `window`: for each, the certificate if it decided 1.
    pub fn on_history(
        &mut self,
        cx: &mut Context,
        from: ReplicaId,
        history: History,
        window: Range<Round>,
    ) -> Vec<(Round, Option<Certificate>)> {
        if history.delivered.len() as u64 > self.committee.round_window() {
            cx.fault(from, Fault::Malformed);
            return Vec::new();
        }
        let until = history.until.min(window.end);
        let source = &mut self.sources[from.index()];
        if until > source.until {
            source.until = until;
            source.fetch.on_answer();
        }
        let ones = history.delivered.into_iter();
        let mut ones = ones.skip_while(|one| one.0 < window.start).peekable();
        let rounds = (history.from.max(window.start).0..until.0).map(Round);
        rounds
            .map(|round| (round, ones.next_if(|one| one.0 == round).map(|one| one.1)))
            .collect()
    }
}
