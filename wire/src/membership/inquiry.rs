//! Questions on the client port, from clients and from replicas that may have missed a handover.
//!
//! A question is a [`Command::Ask`], and an answer a [`Reply::Answer`], which can be larger than any
//! other reply. After a question, a connection carries nothing else.
//!
//! [`Command::Ask`]: crate::client::Command::Ask
//! [`Reply::Answer`]: crate::client::Reply::Answer

use super::{Ballot, Change, Epoch, Failure, Handover, MemberId, SignedReconfigMessage, Step};
use crate::WireError;
use crate::frame::FrameLimits;
use crate::inclusion::Evidence;
use rkyv::{Archive, Deserialize, Serialize};
use std::sync::Arc;

/// The limits on a question's frame.
pub const QUESTION_LIMITS: FrameLimits = FrameLimits {
    control: 32 << 10,
    payload: 0,
};

/// The limits on an answer's frame. The largest have the votes of 128 members, or a request.
pub const ANSWER_LIMITS: FrameLimits = FrameLimits {
    control: 2 << 20,
    payload: 0,
};

/// The most handovers in one answer, and the size past which it takes no more. The asker checks one
/// answer while the next is on its way.
const PAGE_HANDOVERS: usize = 64;
const PAGE_BYTES: usize = 256 << 10;

#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum Question {
    /// Asks for the handovers from the one that ended this epoch on. The answers are any number of
    /// [`Answer::Handovers`], and then [`Answer::NoHandover`].
    Handovers(Epoch),
    /// Asks for [`Answer::Pending`].
    Pending,
    /// Asks the replica to propose its own operator's vote, and for [`Answer::Pending`].
    Vote(Box<SignedReconfigMessage>),
    /// Asks for [`Answer::Evidence`] of what lies at this position.
    Evidence(u64),
    /// The asker has reached both ports that the replica announced for this attempt at a change.
    /// The answer is [`Answer::Noted`] or [`Answer::Unlinked`].
    Reached(Epoch, u64),
}

#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The bytes of each of the next [`Handover`]s.
    Handovers(Vec<Vec<u8>>),
    /// There are no more.
    NoHandover {
        /// Whether the asker was removed, and this replica needs nothing more of it.
        is_released: bool,
    },
    Pending(Box<Pending>),
    Evidence(Evidence),
    Noted,
    /// The learner has not reached the asker in turn.
    Unlinked,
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
    /// The participants that this replica fails to reach, each with the address and the cause.
    pub unreached: Vec<(MemberId, String)>,
}

/// The handovers of an [`Answer::Handovers`], which must go on from `epoch`. Moves that past them.
pub fn read_page(page: &[Vec<u8>], epoch: &mut Epoch) -> Result<Vec<Arc<Handover>>, WireError> {
    let malformed = WireError::Malformed("run of handovers");
    if !(1..=PAGE_HANDOVERS).contains(&page.len()) {
        return Err(malformed);
    }
    let read = |bytes: &Vec<u8>| {
        let handover = Handover::from_bytes(bytes)?;
        *epoch = epoch.next();
        (handover.epoch_config.epoch == *epoch)
            .then(|| Arc::new(handover))
            .ok_or(malformed.clone())
    };
    page.iter().map(read).collect()
}

impl Answer {
    /// Takes as many from the front of `handovers` as one answer holds, if there are any.
    pub fn page(handovers: &mut &[Arc<Handover>]) -> Option<Self> {
        let (mut page, mut size) = (Vec::new(), 0);
        while page.len() < PAGE_HANDOVERS
            && size < PAGE_BYTES
            && let Some(handover) = handovers.split_off_first()
        {
            let bytes = handover.to_bytes();
            size += bytes.len();
            page.push(bytes);
        }
        (!page.is_empty()).then_some(Self::Handovers(page))
    }
}
