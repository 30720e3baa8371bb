//! The rules that keep an application's state from being lost.
//!
//! A replica that jumps needs a snapshot, and believes only what f+1 peers offer alike. So f+1
//! correct replicas must have the state at all times, and at one position sooner or later.
//!
//! **Why they do within an epoch.** A replica signs a checkpoint only while its application can go on
//! from its own log. So f+1 correct signers of the latest checkpoint have the state, and nothing
//! can make them jump, since no log prunes past a checkpoint.
//!
//! **Why they do when members leave.** The handover is a checkpoint, so f+1 correct members of the
//! old epoch have the state. Leavers stop at the handover, and so the log must wait there for
//! them to agree with those who stay: a member casts no vote in the new epoch until its application
//! has reached the handover, or the log has moved on without it. It moves on only by a quorum of such
//! votes, and a leaver is let go only by a quorum of such members. Either holds f+1 correct ones.

use alea_wire::Round;
use alea_wire::membership::Handover;

#[derive(Debug)]
pub(super) struct Application {
    /// How far it has come. With no application, nothing waits for it.
    applied: u64,
    /// The log has no gap from this position on.
    unbroken_from: u64,
    /// The first round and position of this epoch, if members left at its beginning.
    handover: Option<(Round, u64)>,
}

impl Application {
    /// For a log that ends at `position`, and may have gaps anywhere before.
    pub fn new(position: u64) -> Self {
        Self {
            applied: u64::MAX,
            unbroken_from: position,
            handover: None,
        }
    }

    pub fn set_handover(
        &mut self,
        Handover {
            checkpoint,
            charter,
        }: &Handover,
    ) {
        let start = (
            charter.epoch.first_round(),
            checkpoint.statement.ledger.position,
        );
        self.handover = (!charter.departed.is_empty()).then_some(start);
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

    /// Whether it holds back no vote of a replica whose log has reached `round`.
    pub fn may_vote(&self, round: Round) -> bool {
        self.has_reached_handover() || self.handover.is_some_and(|(first, _)| round > first)
    }
}
