//! This replica's own votes, on their way to the log and then to each peer whose window has room.
//! Its position travels with them.

use super::{Agreement, Effects};
use crate::context::Context;
use crate::peers::Peers;
use crate::queues::Queues;
use crate::{Action, Time};
use alea_wire::limits::VOTES_PER_MESSAGE_MAX;
use alea_wire::peer::{Message, Progress, Vote};
use alea_wire::store::Record;
use alea_wire::{Committee, ReplicaId, Round};
use std::collections::BTreeMap;
use std::time::Duration;

/// How long news of a small step forward waits for votes to travel with.
const PROGRESS_DELAY: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct Votes {
    /// Its votes are those that are not sent yet.
    effects: Effects,
    /// How many of them are in a record already.
    recorded: usize,
    /// The position in the last record of votes.
    recorded_round: Round,
    listeners: Vec<Listener>,
    /// Since when some peer has been told nothing of this replica's latest position.
    untold_since: Option<Time>,
    /// Since when votes that nobody is likely to need have waited for company.
    spare_since: Option<Time>,
    /// Whether the last round was decided by N equal inputs.
    pub(super) expects_unanimity: bool,
}

/// What a peer has been sent on the present link.
#[derive(Clone, Copy, Debug, Default)]
struct Listener {
    /// It was sent all of this replica's votes in the rounds before this one.
    released: Round,
    /// The position that it was last told, unless it has asked again.
    told: Option<Progress>,
    /// The outbox's mark that the last message to it waits for.
    mark: u64,
}

impl Votes {
    pub(super) fn new(committee: Committee, delivered: Round) -> Self {
        Self {
            effects: Effects::default(),
            recorded: 0,
            recorded_round: delivered,
            listeners: vec![Listener::default(); committee.size()],
            untold_since: None,
            spare_since: None,
            expects_unanimity: false,
        }
    }

    /// Lets an agreement act. Keeps the votes that it casts, and passes on its jobs.
    pub(super) fn gather<T>(&mut self, cx: &mut Context, act: impl FnOnce(&mut Effects) -> T) -> T {
        let outcome = act(&mut self.effects);
        cx.jobs.append(&mut self.effects.jobs);
        outcome
    }

    pub(super) fn forget(&mut self, peer: ReplicaId) {
        self.listeners[peer.index()] = Listener::default();
    }

    pub(super) fn tell_again(&mut self, peer: ReplicaId) {
        self.listeners[peer.index()].told = None;
    }

    pub(super) fn record(&mut self, cx: &mut Context, delivered: Round) {
        let new = self.effects.votes[self.recorded..].to_vec();
        self.recorded += new.len();
        if !new.is_empty() {
            self.persist(cx, delivered, new);
        }
    }

    fn persist(&mut self, cx: &mut Context, delivered: Round, votes: Vec<(Round, Vote)>) {
        self.recorded_round = delivered;
        cx.outbox.persist(Record::Votes { delivered, votes });
    }

    /// Whether the unsent votes can wait a little longer. Each message costs a commit and N frames,
    /// and a round with equal inputs needs only those.
    fn can_wait(&mut self, cx: &mut Context, agreements: &BTreeMap<Round, Agreement>) -> bool {
        let is_spare = |(round, vote): &(Round, Vote)| {
            let is_input = matches!(vote, Vote::Estimate { step: 0, .. });
            !is_input
                && agreements
                    .get(round)
                    .is_none_or(|it| it.is_quick(self.expects_unanimity))
        };
        let unsent = &self.effects.votes;
        let are_spare = cx.settings.is_fast() && !unsent.is_empty() && unsent.iter().all(is_spare);
        let since = self.spare_since.unwrap_or(cx.now());
        let can_wait = are_spare && !cx.clock.has_come(since + cx.broadcast_times.short_wait());
        self.spare_since = can_wait.then_some(since);
        can_wait
    }

    /// Records the new votes of all lanes, and once that is durable sends each peer one message.
    pub(super) fn send(
        &mut self,
        cx: &mut Context,
        agreements: &BTreeMap<Round, Agreement>,
        queues: &Queues,
        peers: &Peers,
        (delivered, logged): (Round, Round),
    ) {
        if self.can_wait(cx, agreements) {
            return;
        }
        self.record(cx, delivered);
        let fresh = std::mem::take(&mut self.effects.votes);
        self.recorded = 0;
        let window = cx.committee.round_window();
        let overdue = (self.untold_since).is_some_and(|since| since + PROGRESS_DELAY <= cx.now());
        let mut untold = false;
        for peer in cx.peers() {
            let listener = &mut self.listeners[peer.index()];
            let votes = (peers.round_of(peer))
                .map(|round| listener.release(round, window, agreements, &fresh))
                .unwrap_or_default();
            let progress = Progress {
                round: delivered,
                slot: queues.delivered(peer),
            };
            let pressing = listener.told.is_none_or(|told| {
                progress.round >= told.round + window / 4
                    || progress.slot >= told.slot + 2
                    || (overdue && progress != told)
            });
            // At most one bare position waits for the log, however often a peer asks.
            if !votes.is_empty() || (pressing && cx.outbox.is_durable(listener.mark)) {
                if self.recorded_round.max(logged) < delivered {
                    self.persist(cx, delivered, Vec::new());
                }
                self.listeners[peer.index()].tell(cx, peer, progress, &votes);
            } else {
                untold |= listener.told != Some(progress);
            }
        }
        if untold {
            let since = *self.untold_since.get_or_insert(cx.now());
            cx.clock.has_come(since + PROGRESS_DELAY);
        } else {
            self.untold_since = None;
        }
    }
}

impl Listener {
    /// For a peer at `round`: the `fresh` votes within its window, and the older ones that its
    /// window has just reached.
    fn release(
        &mut self,
        round: Round,
        window: u64,
        agreements: &BTreeMap<Round, Agreement>,
        fresh: &[(Round, Vote)],
    ) -> Vec<(Round, Vote)> {
        let start = Round(round.0.saturating_sub(window));
        let (released, end) = (self.released.max(start), round + window);
        self.released = end;
        let within = (fresh.iter()).filter(|(round, _)| (start..released).contains(round));
        let mut votes = Vec::from_iter(within.copied());
        if released < end {
            for (&round, agreement) in agreements.range(released..end) {
                votes.extend(agreement.votes().iter().map(|&vote| (round, vote)));
            }
        }
        votes
    }

    fn tell(&mut self, cx: &mut Context, to: ReplicaId, progress: Progress, all: &[(Round, Vote)]) {
        let bare = all.is_empty().then_some(all);
        for votes in all.chunks(VOTES_PER_MESSAGE_MAX).chain(bare) {
            let votes = votes.to_vec();
            cx.outbox.after_sync(Action::Send {
                to: [to].into_iter().collect(),
                packet: Message::Votes { progress, votes }.into(),
            });
        }
        (self.told, self.mark) = (Some(progress), cx.outbox.mark());
    }
}
