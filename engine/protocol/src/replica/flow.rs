//! Flow control, and the sending of votes.
//!
//! A replica accepts slots and rounds only within a window of its own position, and tells its peers
//! that position once it is durable. A sender holds back what lies beyond a peer's window, and
//! sends it from protocol state when the window moves or a link is made anew. So nothing queues
//! for a dead peer, and no batch or vote that a correct peer sends is early.

use super::Replica;
use crate::{Action, Time};
use alea_wire::limits::{TURN_WINDOW, VOTES_PER_MESSAGE_MAX};
use alea_wire::peer::{Message, Progress, Vote};
use alea_wire::store::Record;
use alea_wire::{Committee, ReplicaId, Round, Slot};
use std::time::Duration;

/// How long news of a small step forward waits for votes to travel with.
const PROGRESS_DELAY: Duration = Duration::from_millis(100);

/// A peer that has not moved for this long is down, not just far away.
const STANDSTILL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Flow {
    peers: Vec<Peer>,
    /// The position in the last record of votes.
    recorded: Round,
    /// How many of the votes not yet sent are in a record already.
    votes_recorded: usize,
    /// Since when some peer has been told nothing of this replica's latest position.
    untold_since: Option<Time>,
}

#[derive(Clone, Debug, Default)]
struct Peer {
    /// What it said on the present link.
    progress: Option<Progress>,
    /// When that last moved on.
    moved: Option<Time>,
    /// It was sent all of this replica's votes in the rounds before this one.
    released: Round,
    /// What it was last told, unless it has asked again.
    told: Option<Progress>,
    /// The outbox's mark that the last message to it waits for.
    mark: u64,
}

impl Flow {
    pub(super) fn new(committee: Committee, delivered: Round) -> Self {
        Self {
            peers: vec![Peer::default(); committee.size()],
            recorded: delivered,
            votes_recorded: 0,
            untold_since: None,
        }
    }

    /// The first round that `peer` has not delivered, if it has said.
    pub(super) fn round_of(&self, peer: ReplicaId) -> Option<Round> {
        Some(self.peers[peer.index()].progress?.round)
    }

    /// Whether `peer` has room for a slot of this replica's queue, and still needs it.
    pub(super) fn accepts_slot(&self, peer: ReplicaId, slot: Slot, window: u64) -> bool {
        let progress = self.peers[peer.index()].progress;
        progress.is_some_and(|progress| (progress.slot..progress.slot + window).contains(&slot))
    }

    pub(super) fn greeted_by(&mut self, peer: ReplicaId) {
        self.peers[peer.index()].told = None;
    }
}

impl Replica {
    pub(super) fn on_link_up(&mut self, peer: ReplicaId) {
        // Even its position is forgotten: it may have lost its disk.
        self.flow.peers[peer.index()] = Peer::default();
        self.outbox.send(peer, Message::Greeting);
        self.restart_broadcasts_with(peer);
        self.gaps.on_link_up(peer);
        self.history.on_link_up(peer);
        self.send_checkpoint([peer].into_iter().collect());
    }

    pub(super) fn on_progress(&mut self, from: ReplicaId, progress: Progress) {
        self.at_rest &= self.flow.peers[from.index()].progress == Some(progress);
        let known = self.flow.peers[from.index()]
            .progress
            .get_or_insert(progress);
        let moved = progress.round > known.round;
        known.round = known.round.max(progress.round);
        known.slot = known.slot.max(progress.slot);
        if moved {
            self.flow.peers[from.index()].moved = Some(self.now);
        }
        self.rejoin.on_claim(from, progress.round);
    }

    /// Whether a peer's window of rounds reaches this replica's position.
    pub(super) fn keeps_up(&self, peer: ReplicaId) -> bool {
        let round = self.flow.round_of(peer);
        round.is_some_and(|round| round + self.committee.round_window() > self.delivered)
    }

    /// Whether a peer is following, but is about to drop out of the windows.
    pub(super) fn has_straggler(&self) -> bool {
        let near_the_edge = self.committee.rounds_in(TURN_WINDOW * 5 / 8);
        self.flow.peers.iter().any(|peer| {
            peer.moved
                .is_some_and(|moved| self.now < moved + STANDSTILL)
                && peer
                    .progress
                    .is_some_and(|progress| progress.round + near_the_edge <= self.delivered)
        })
    }

    /// Records the new votes of all lanes, and once that is durable sends each peer one message.
    pub(super) fn send_votes(&mut self) {
        self.record_new_votes();
        let fresh = std::mem::take(&mut self.effects.votes);
        self.flow.votes_recorded = 0;
        let overdue = self
            .flow
            .untold_since
            .is_some_and(|since| since + PROGRESS_DELAY <= self.now);
        let mut untold = false;
        for peer in self.peers() {
            let votes = self.votes_for(peer, &fresh);
            let progress = Progress {
                round: self.delivered,
                slot: self.queues[peer.index()].delivered,
            };
            let Peer { told, mark, .. } = self.flow.peers[peer.index()];
            let pressing = told.is_none_or(|told| {
                progress.round >= told.round + self.committee.round_window() / 4
                    || progress.slot >= told.slot + 2
                    || (overdue && progress != told)
            });
            // At most one bare position waits for the log, however often a peer asks.
            if !votes.is_empty() || (pressing && self.outbox.is_durable(mark)) {
                self.send_votes_to(peer, progress, &votes);
            } else {
                untold |= told != Some(progress);
            }
        }
        if untold {
            let since = *self.flow.untold_since.get_or_insert(self.now);
            self.has_come(since + PROGRESS_DELAY);
        } else {
            self.flow.untold_since = None;
        }
    }

    pub(super) fn record_new_votes(&mut self) {
        let new = self.effects.votes[self.flow.votes_recorded..].to_vec();
        self.flow.votes_recorded += new.len();
        if !new.is_empty() {
            self.record_votes(new);
        }
    }

    fn record_votes(&mut self, votes: Vec<(Round, Vote)>) {
        let delivered = self.delivered;
        self.flow.recorded = delivered;
        self.outbox.persist(Record::Votes { delivered, votes });
    }

    /// The new votes within a peer's window, and the older ones that its window has just reached.
    fn votes_for(&mut self, peer: ReplicaId, fresh: &[(Round, Vote)]) -> Vec<(Round, Vote)> {
        let window = self.committee.round_window();
        let peer = &mut self.flow.peers[peer.index()];
        let Some(progress) = peer.progress else {
            return Vec::new();
        };
        let start = Round(progress.round.0.saturating_sub(window));
        let (released, end) = (peer.released.max(start), progress.round + window);
        peer.released = end;
        let within = fresh
            .iter()
            .filter(|(round, _)| (start..released).contains(round));
        let mut votes: Vec<_> = within.copied().collect();
        if released < end {
            for (&round, agreement) in self.agreements.range(released..end) {
                votes.extend(agreement.votes().iter().map(|&vote| (round, vote)));
            }
        }
        votes
    }

    fn send_votes_to(&mut self, peer: ReplicaId, progress: Progress, votes: &[(Round, Vote)]) {
        if self.flow.recorded.max(self.ledger.state().round) < self.delivered {
            self.record_votes(Vec::new());
        }
        let bare = votes.is_empty().then_some(votes);
        for votes in votes.chunks(VOTES_PER_MESSAGE_MAX).chain(bare) {
            self.outbox.after_sync(Action::Send {
                to: [peer].into_iter().collect(),
                packet: Message::Votes {
                    progress,
                    votes: votes.to_vec(),
                }
                .into(),
            });
        }
        let peer = &mut self.flow.peers[peer.index()];
        peer.told = Some(progress);
        peer.mark = self.outbox.mark();
    }
}
