//! The rules that keep an application's state from being lost.
//!
//! A replica that jumps needs a snapshot, and believes only what f+1 peers offer alike. So f+1
//! correct replicas must have the state at all times, and at one position sooner or later.
//!
//! **Why they do within an epoch.** A replica signs a checkpoint only while its application can go on
//! from its own log. So f+1 correct signers of the latest checkpoint have the state, and nothing
//! can make them jump, since no log prunes past a checkpoint.
//!
//! **Why they do when members leave, or f grows.** The handover is a checkpoint, so f+1 correct
//! members of the old epoch have the state, by the old f. Outgoing members stop at the handover, so the
//! others must wait there to agree with them:
//!
//! - A member casts no vote until its application has reached the handover, or a round is decided
//!   without it. Deciding takes the votes of a quorum of members that have reached it, and letting an
//!   outgoing member go takes such a quorum too. Either holds f+1 correct ones, by the new f.
//! - An application goes past the handover only once a quorum has decided a round. Then f+1 correct
//!   members can give that round's history to all, so all vote again, and all applications go on.

use crate::Action;
use crate::context::Context;
use alea_wire::Round;
use alea_wire::membership::Handover;

#[derive(Debug)]
pub(super) struct Application {
    /// How far it has come. With no application, nothing waits for it. With one, the first event says
    /// so, before any that could make the replica sign or vote.
    applied: u64,
    /// The log has no gap from this position on.
    unbroken_from: u64,
    /// The first round and position of this epoch, if its members alone may not vouch for the state.
    handover: Option<(Round, u64)>,
    /// Whether the application was told that it may go past that.
    is_settled: bool,
}

impl Application {
    /// For a log that ends at `position`, and may have gaps anywhere before.
    pub fn new(position: u64) -> Self {
        Self {
            applied: u64::MAX,
            unbroken_from: position,
            handover: None,
            is_settled: false,
        }
    }

    pub fn set_handover(&mut self, handover: &Handover) {
        let position = handover.checkpoint.statement.ledger.position;
        let start = (handover.epoch_config.epoch.first_round(), position);
        self.handover = handover.outgoing_witnesses().map(|_| start);
    }

    /// Lets the application go past the handover, once a quorum `has_decided` the first round.
    pub fn settle(&mut self, cx: &mut Context, has_decided: impl FnOnce(Round) -> bool) {
        if !self.is_settled && self.handover.is_some_and(|(first, _)| has_decided(first)) {
            self.is_settled = true;
            cx.outbox.after_sync(Action::EpochSettled);
        }
    }

    pub fn on_applied(&mut self, position: u64) {
        self.applied = position;
    }

    pub fn on_jump(&mut self, position: u64) {
        self.unbroken_from = position;
    }

    /// Whether the log holds all that it has yet to apply.
    pub fn can_go_on(&self) -> bool {
        self.applied >= self.unbroken_from
    }

    pub fn has_reached_handover(&self) -> bool {
        (self.handover).is_none_or(|(_, position)| self.applied >= position)
    }

    /// Whether it holds back no vote of a replica whose first undelivered round is `round`.
    pub fn may_vote(&self, round: Round) -> bool {
        self.has_reached_handover() || self.handover.is_some_and(|(first, _)| round > first)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{actions, context};

    #[test]
    fn votes_wait_for_the_state_and_the_state_for_a_round_that_a_quorum_has_decided() {
        let (mut application, mut cx) = (Application::new(3), context(4));
        application.handover = Some((Round(100), 7));
        application.on_jump(7);
        application.on_applied(3);
        assert!(!application.can_go_on() && !application.has_reached_handover());
        assert_eq!(
            [100, 101].map(|it| application.may_vote(Round(it))),
            [false, true]
        );
        application.on_applied(7);
        assert!(application.can_go_on() && application.may_vote(Round(100)));
        for (has_decided, told) in [(false, 0), (true, 1), (true, 0)] {
            application.settle(&mut cx, |round| round == Round(100) && has_decided);
            assert_eq!(actions(&mut cx).len(), told);
        }
    }
}
