//! What the parts share: who is who in this epoch, how the log stands, and the two outputs.

use super::{Limits, Step, Task};
use crate::Time;
use crate::members::NonMember;
use alea_wire::membership::Handover;
use alea_wire::peer::Offer;
use alea_wire::{Committee, ReplicaId, ReplicaSet};
use std::collections::VecDeque;

/// Who is who in one epoch.
#[derive(Clone, Copy, Debug)]
pub struct Seats {
    pub(super) committee: Committee,
    pub(super) me: ReplicaId,
    pub(super) predecessors: Option<Predecessors>,
    pub(super) learners: ReplicaSet,
    /// The members of the epoch before that have left, and have not been let go.
    pub(super) outgoing: ReplicaSet,
}

/// The members of the epoch before, who can vouch for the state at its end.
#[derive(Clone, Copy, Debug)]
pub(super) struct Predecessors {
    pub committee: Committee,
    /// How many of them stayed. They have the first seats.
    pub stayed: usize,
    pub end: u64,
}

impl Seats {
    /// For the epoch that `handover` begins, or the first. A non-member is `me` past the committee.
    pub fn new(committee: Committee, me: ReplicaId, handover: Option<&Handover>) -> Self {
        let predecessors = handover.and_then(|handover| {
            let committee = handover.outgoing_witnesses()?;
            Some(Predecessors {
                committee,
                stayed: (committee.size()).checked_sub(handover.epoch_config.departed.len())?,
                end: handover.checkpoint.statement.ledger.position,
            })
        });
        Self {
            committee,
            me,
            predecessors,
            learners: ReplicaSet::default(),
            outgoing: ReplicaSet::default(),
        }
    }

    pub(super) fn admit(&mut self, admitted: &[NonMember]) {
        [self.learners, self.outgoing] = [false, true].map(|is_outgoing| {
            let such = admitted.iter().filter(|it| it.is_outgoing == is_outgoing);
            such.map(|it| it.seat).collect()
        });
    }

    /// The members other than this replica.
    pub(super) fn peers(&self) -> ReplicaSet {
        (self.committee.replicas().filter(|&it| it != self.me)).collect()
    }

    /// Those whose state it would take.
    pub(super) fn sources(&self) -> ReplicaSet {
        self.peers().union(self.outgoing)
    }

    /// The position at which this epoch began, if its members alone may not vouch for that state.
    pub(super) fn handover(&self) -> Option<u64> {
        self.predecessors.map(|it| it.end)
    }
}

#[derive(Debug)]
pub(super) struct Context {
    pub limits: Limits,
    pub seats: Seats,
    pub now: Time,
    /// Where the durable log begins and ends.
    pub oldest: u64,
    pub end: u64,
    pub steps: VecDeque<Step>,
    pub tasks: Vec<Task>,
}

impl Context {
    /// How many more must join `backers` before one of them is surely correct. Members of the epoch
    /// before count, by that epoch's bound, while the log stands at its end.
    pub fn lacking(&self, offer: Offer, backers: ReplicaSet) -> usize {
        let (committee, outgoing) = (self.seats.committee, self.seats.outgoing);
        let members = backers.iter().filter(|&it| committee.contains(it));
        let lacking = committee.one_correct().saturating_sub(members.count());
        let old = (self.seats.predecessors).filter(|it| [offer.applied, self.end] == [it.end; 2]);
        old.map_or(lacking, |old| {
            let was_member = |it: &ReplicaId| it.index() < old.stayed || outgoing.contains(*it);
            let backers = backers.iter().filter(was_member).count();
            lacking.min(old.committee.one_correct().saturating_sub(backers))
        })
    }
}
