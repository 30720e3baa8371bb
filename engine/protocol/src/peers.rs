//! Flow control: how far each peer says that it is.
//!
//! A replica accepts slots and rounds only within a window of its own position, and tells its peers
//! that position once it is durable. A sender holds back what lies beyond a peer's window, and
//! sends it from protocol state when the window moves or a link is made anew. So nothing queues
//! for a dead peer, and no batch or vote that a correct peer sends is early.

use crate::{Report, Time};
use alea_wire::peer::Progress;
use alea_wire::{Committee, ReplicaId, ReplicaSet, Round, Slot};
use std::time::Duration;

/// A peer that has not moved for this long is down, not just far away.
const STANDSTILL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Peers {
    committee: Committee,
    peers: Vec<Peer>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Peer {
    /// What it said on the present link.
    progress: Option<Progress>,
    /// When that last moved on.
    moved: Option<Time>,
}

impl Peers {
    pub fn new(committee: Committee) -> Self {
        let peers = vec![Peer::default(); committee.size()];
        Self { committee, peers }
    }

    /// On a new link even a peer's position is forgotten: it may have lost its disk.
    pub fn forget(&mut self, peer: ReplicaId) {
        self.peers[peer.index()] = Peer::default();
    }

    /// Returns whether that is just what the peer had said already.
    pub fn on_progress(&mut self, now: Time, from: ReplicaId, progress: Progress) -> bool {
        let peer = &mut self.peers[from.index()];
        let is_repeated = peer.progress == Some(progress);
        let known = peer.progress.get_or_insert(progress);
        if progress.round > known.round {
            (known.round, peer.moved) = (progress.round, Some(now));
        }
        known.slot = known.slot.max(progress.slot);
        is_repeated
    }

    /// The first round that `peer` has not delivered, if it has said.
    pub fn round_of(&self, peer: ReplicaId) -> Option<Round> {
        Some(self.peers.get(peer.index())?.progress?.round)
    }

    /// The peers that say that they have delivered `round`.
    pub fn past(&self, round: Round) -> ReplicaSet {
        let is_past = |peer: &ReplicaId| self.round_of(*peer).is_some_and(|at| at > round);
        self.committee.replicas().filter(is_past).collect()
    }

    /// Whether `peer` has room for a slot of this replica's queue, and still needs it.
    pub fn accepts_slot(&self, peer: ReplicaId, slot: Slot, window: u64) -> bool {
        let progress = self.peers[peer.index()].progress;
        progress.is_some_and(|progress| (progress.slot..progress.slot + window).contains(&slot))
    }

    /// Whether a peer's window of rounds reaches `round`.
    pub fn reaches(&self, peer: ReplicaId, round: Round) -> bool {
        (self.round_of(peer)).is_some_and(|at| at + self.committee.round_window() > round)
    }

    /// Whether a peer is following, but is about to drop out of the windows around `delivered`.
    pub fn has_straggler(&self, now: Time, delivered: Round) -> bool {
        let near_the_edge = self.committee.round_window() * 5 / 8;
        self.peers.iter().any(|peer| {
            peer.moved.is_some_and(|moved| now < moved + STANDSTILL)
                && (peer.progress).is_some_and(|at| at.round + near_the_edge <= delivered)
        })
    }

    pub fn report(&self, delivered: Round, report: &mut Report) {
        let rounds = || self.committee.replicas().map(|peer| self.round_of(peer));
        let lag = |round: Option<Round>| round.map_or(0, |at| delivered.0.saturating_sub(at.0));
        report.lag = rounds().map(lag).collect();
        let vouched = self.committee.vouched(rounds().flatten());
        report.behind = vouched.map_or(0, |round| round.0.saturating_sub(delivered.0));
    }
}
