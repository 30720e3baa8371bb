//! Non-members: replicas that have links to the members, but no seat.
//!
//! A *learner* is named in the attempt that is under way, and follows the log. An *outgoing member* was
//! a member of the epoch before. It may be the only one left with the last blocks of that, so a member
//! lets it in until it needs nothing of it. No non-member votes, proposes or holds anybody back.

use crate::context::Context;
use crate::{Action, Time};
use alea_wire::limits::REPLICAS_MAX;
use alea_wire::membership::{LinkKey, MemberId};
use alea_wire::peer::{Message, Progress};
use alea_wire::{Checkpoint, ReplicaId, ReplicaSet, Round, Slot};
use std::time::Duration;

/// Learners hear how far the log is at most this often, and then ask for what they lack.
const TELL_INTERVAL: Duration = Duration::from_millis(10);

/// One that a member admits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NonMember {
    /// How this member numbers it: past the committee.
    pub seat: ReplicaId,
    /// The id that it had, or is to get.
    pub id: MemberId,
    /// Its key.
    pub link_key: LinkKey,
    /// Whether it was removed.
    pub is_outgoing: bool,
}

#[derive(Debug, Default)]
pub(super) struct NonMembers {
    pub admitted: Vec<NonMember>,
    /// Those that have had a link since they were admitted.
    linked: ReplicaSet,
    told: Option<Round>,
    next_telling: Time,
    /// The round of the last checkpoint that was passed on.
    passed: Round,
}

impl NonMembers {
    /// Learners take the seats from N up and outgoing members those from the last down, so that none
    /// moves while it is admitted. Where they meet, the learner has the seat.
    pub fn admit(
        &mut self,
        cx: &mut Context,
        learners: impl Iterator<Item = (MemberId, LinkKey)>,
        outgoing: impl Iterator<Item = Option<(MemberId, LinkKey)>>,
    ) -> bool {
        let non_member = |(id, link_key), seat: usize, is_outgoing| NonMember {
            seat: ReplicaId(seat as u16),
            id,
            link_key,
            is_outgoing,
        };
        let seats = cx.committee.size()..REPLICAS_MAX;
        let mut admitted = Vec::from_iter(
            learners
                .zip(seats.clone())
                .map(|(who, at)| non_member(who, at, false)),
        );
        let free = seats.skip(admitted.len()).rev();
        admitted.extend(
            outgoing
                .zip(free)
                .filter_map(|(who, at)| Some(non_member(who?, at, true))),
        );
        for gone in self.admitted.iter().filter(|it| !admitted.contains(it)) {
            self.linked.remove(gone.seat);
            cx.outgoing.remove(gone.seat);
        }
        std::mem::replace(&mut self.admitted, admitted) != self.admitted
    }

    pub fn get(&self, seat: ReplicaId) -> Option<&NonMember> {
        self.admitted
            .iter()
            .find(|non_member| non_member.seat == seat)
    }

    pub fn on_link_up(&mut self, cx: &mut Context, seat: ReplicaId) {
        match self.get(seat).map(|non_member| non_member.is_outgoing) {
            Some(true) => drop(cx.outgoing.insert(seat)),
            Some(false) => drop(self.linked.insert(seat)),
            None => {}
        }
        self.tell_again();
    }

    pub fn tell_again(&mut self) {
        self.told = None;
    }

    /// The learners that have a link.
    pub fn followers(&self) -> ReplicaSet {
        self.linked
    }

    pub fn pass_on(&mut self, cx: &mut Context, checkpoint: &Checkpoint) {
        let round = checkpoint.statement.ledger.round;
        if std::mem::replace(&mut self.passed, round) < round && !self.linked.is_empty() {
            (cx.outbox).multicast(
                self.linked,
                Message::Checkpoint(Box::new(checkpoint.clone())),
            );
        }
    }

    /// Tells the learners that the log has reached `round`, once that is durable.
    pub fn tell(&mut self, cx: &mut Context, round: Round) {
        let is_news = !self.linked.is_empty() && self.told != Some(round);
        if is_news && cx.clock.has_come(self.next_telling) {
            (self.told, self.next_telling) = (Some(round), cx.now() + TELL_INTERVAL);
            let (slot, votes) = (Slot(0), Vec::new());
            let progress = Progress { round, slot };
            let (to, packet) = (self.linked, Message::Votes { progress, votes }.into());
            cx.outbox.after_sync(Action::Send { to, packet });
        }
    }
}
