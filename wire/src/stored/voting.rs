//! What a log keeps of broadcast and agreement: certificates, votes, and what may not be signed.

use crate::{Digest, ReplicaId, Round, Signature, Slot, Subject};
use rkyv::{Archive, Deserialize, Serialize};

/// The claim that a quorum stored a batch.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub struct Certificate {
    /// The proposer.
    pub queue: ReplicaId,
    /// The slot in its queue.
    pub slot: Slot,
    /// The batch.
    pub digest: Digest,
    /// The threshold signature on [`Certificate::subject`].
    pub signature: Signature,
}

impl Certificate {
    /// What the signature must be on.
    pub fn subject(&self) -> Subject {
        Subject::Batch {
            queue: self.queue,
            slot: self.slot,
            digest: self.digest,
        }
    }
}

/// A message of the binary agreement.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vote {
    /// A BVAL that carries the sender's own estimate. In step 0 that is its input.
    Estimate {
        /// The step.
        step: u8,
        /// The estimate.
        value: bool,
    },
    /// A BVAL that repeats a value f+1 replicas sent.
    Relay {
        /// The step.
        step: u8,
        /// The value.
        value: bool,
    },
    /// The first value the sender accepted in a step.
    Aux {
        /// The step.
        step: u8,
        /// The value.
        value: bool,
    },
    /// The values in the AUX votes the sender waited for.
    Conf {
        /// The step.
        step: u8,
        /// The values.
        values: Values,
    },
    /// The sender's share of a step's coin.
    Coin {
        /// The step.
        step: u8,
        /// The share.
        share: Signature,
    },
    /// The agreement can only end in this value.
    Finish {
        /// The value.
        value: bool,
    },
}

impl Vote {
    /// The step it belongs to. A FINISH belongs to none.
    pub fn step(self) -> Option<u8> {
        match self {
            Self::Estimate { step, .. }
            | Self::Relay { step, .. }
            | Self::Aux { step, .. }
            | Self::Conf { step, .. }
            | Self::Coin { step, .. } => Some(step),
            Self::Finish { .. } => None,
        }
    }
}

/// A set of binary values that is not empty.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Values {
    /// Just this value.
    Only(bool),
    /// 0 and 1.
    Both,
}

/// What a replica must not sign, because it may have before it lost its disk.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, Default, PartialEq, Eq)]
pub enum Fence {
    /// It remembers all it signed.
    #[default]
    None,
    /// Anything: it does not know yet how far it had come.
    Unknown,
    /// Votes in rounds before this one, and any batch.
    Rounds(Round),
    /// Votes in rounds before `round`, and batches in slots before those listed.
    Slots {
        /// The first round it may vote in.
        round: Round,
        /// Per queue, the first slot it may sign.
        slots: Vec<Slot>,
    },
}
