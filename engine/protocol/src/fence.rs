//! What a fence lets a replica sign. `recovery::rejoin` sets it, and has the argument.

use alea_wire::store::Fence;
use alea_wire::{ReplicaId, Round, Slot};

pub(crate) trait Fencing {
    fn may_vote(&self, round: Round) -> bool;
    fn may_sign(&self, queue: ReplicaId, slot: Slot) -> bool;
}

impl Fencing for Fence {
    fn may_vote(&self, round: Round) -> bool {
        match *self {
            Self::None => true,
            Self::Unknown => false,
            Self::Rounds(first) | Self::Slots { round: first, .. } => round >= first,
        }
    }

    fn may_sign(&self, queue: ReplicaId, slot: Slot) -> bool {
        match self {
            Self::None => true,
            Self::Unknown | Self::Rounds(_) => false,
            Self::Slots { slots, .. } => {
                slots.get(queue.index()).is_some_and(|first| slot >= *first)
            }
        }
    }
}
