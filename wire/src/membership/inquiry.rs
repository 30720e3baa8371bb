//! Questions on the client port, from clients and from replicas that may have missed a handover.
//!
//! A question is the payload of a [`Command::Status`], so release 0.1.0 answers it with a status.
//! An answer is the payload of a frame without a control message. A connection whose first command
//! is a question carries nothing else.

use super::{Ballot, Change, Epoch, Failure, MemberId, SignedPost, Step};
use crate::WireError;
use crate::client::Command;
use crate::frame::{self, Control, Frame, FrameLimits, HEARTBEAT};
use crate::inclusion::Evidence;
use crate::limits::CONTROL_BYTES_MAX;
use rkyv::{Archive, Deserialize, Serialize};

/// The limits on a question's frame.
pub const QUESTION_LIMITS: FrameLimits = FrameLimits {
    control: 64,
    payload: 32 << 10,
};

/// The limits on an answer's frame. The largest have the votes of 128 members, or a request.
pub const ANSWER_LIMITS: FrameLimits = FrameLimits {
    control: CONTROL_BYTES_MAX,
    payload: 2 << 20,
};

#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum Question {
    /// Asks for the handover that ended this epoch.
    Handover(Epoch),
    /// Asks for [`Answer::Pending`].
    Pending,
    /// Asks the replica to propose its own operator's vote, and for [`Answer::Pending`].
    Vote(Box<SignedPost>),
    /// Asks for [`Answer::Evidence`] of what lies at this position.
    Evidence(u64),
}

#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The bytes of a [`Handover`](super::Handover).
    Handover(Vec<u8>),
    /// That epoch has not ended here.
    NoHandover {
        /// Whether the asker was removed, and this replica needs nothing more of it.
        is_released: bool,
    },
    Pending(Box<Pending>),
    Evidence(Evidence),
}

/// What one replica's log says of the next change.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, Default, PartialEq, Eq)]
pub struct Pending {
    pub epoch: Epoch,
    /// Each member that has voted in this epoch, the number of its last vote, and that vote if it
    /// still stands.
    pub votes: Vec<(MemberId, u64, Option<Ballot>)>,
    pub attempts: u64,
    /// The change that is under way, its step, and who has yet to take that.
    pub attempt: Option<(Change, Step, Vec<MemberId>)>,
    pub failure: Option<Failure>,
    /// Whether the epoch has ended, and the replica is about to begin the next.
    pub has_ended: bool,
    /// The replica's peers whose release knows no epochs.
    pub outdated: Vec<MemberId>,
}

impl Question {
    pub fn to_frame(&self) -> Vec<u8> {
        let archive = self.to_archive();
        [
            &frame::encode(&Command::Status, archive.len())[..],
            &archive,
        ]
        .concat()
    }

    /// Whether `command` and its frame are a question.
    pub fn is_in(command: &Command, frame: &Frame) -> bool {
        *command == Command::Status && !frame.payload.is_empty()
    }

    pub fn from_frame(frame: &Frame) -> Result<Self, WireError> {
        Self::from_archive(&frame.payload)
    }
}

impl Answer {
    pub fn to_frame(&self) -> Vec<u8> {
        let archive = self.to_archive();
        let size = (archive.len() as u32).to_le_bytes();
        [&HEARTBEAT[..8], &size, &archive].concat()
    }

    /// None if the frame is a [`Reply`](crate::client::Reply).
    pub fn from_frame(frame: &Frame) -> Option<Result<Self, WireError>> {
        (frame.control.is_empty()).then(|| Self::from_archive(&frame.payload))
    }
}
