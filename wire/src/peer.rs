//! What replicas say to each other.
//!
//! Each pair of replicas has connections of two channels, so that votes never wait behind batches.
//! Each side opens each with a [`Hello`](crate::link::Hello).

// rkyv derives resolver types whose fields it leaves undocumented.
#![allow(missing_docs)]

use crate::block_range::{BlockRange, Outline};
use crate::frame::FrameLimits;
use crate::limits::CONTROL_BYTES_MAX;
use crate::link::Heartbeat;
use crate::membership::{ReconfigState, SignedReconfigMessage};
use crate::transfer::Page;
use crate::{
    Batch, Checkpoint, Digest, Parameters, ReplicaId, Round, Signature, Slot, Statement,
    WindowGroup, WindowKind,
};
use rkyv::{Archive, Deserialize, Serialize};

pub use crate::stored::voting::{Certificate, Values, Vote};

/// The limits on frames between replicas.
pub fn frame_limits(parameters: &Parameters) -> FrameLimits {
    FrameLimits {
        control: CONTROL_BYTES_MAX,
        payload: parameters.batch_bytes_max,
    }
}

/// What a connection between two replicas carries.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Channel {
    /// Small messages that others wait for.
    Votes,
    /// Batches and other large messages.
    Bulk,
}

/// A message and the batch that goes with it, if any.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The control message.
    pub message: Message,
    /// The payload of [`Message::Send`], of [`Message::Filler`], and of [`Message::BlockRange`].
    pub batch: Option<Batch>,
}

impl Packet {
    /// The connection it travels on.
    pub fn channel(&self) -> Channel {
        match self.message {
            _ if self.batch.is_some() => Channel::Bulk,
            Message::Window { .. }
            | Message::History(_)
            | Message::ReconfigState(_)
            | Message::Snapshot(_) => Channel::Bulk,
            Message::Foreign { channel, .. } => channel,
            _ => Channel::Votes,
        }
    }
}

impl From<Message> for Packet {
    fn from(message: Message) -> Self {
        Self {
            message,
            batch: None,
        }
    }
}

impl From<BlockRange> for Packet {
    fn from(BlockRange { outline, batch }: BlockRange) -> Self {
        Self {
            message: Message::BlockRange(Box::new(outline)),
            batch: Some(batch),
        }
    }
}

/// A message between replicas. The link says who sent it.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// The sender proposes the payload for a slot of its own queue.
    Send {
        /// The slot.
        slot: Slot,
    },
    /// The sender stored a batch.
    Echo {
        /// The proposer: the receiver, unless shares go to all.
        queue: ReplicaId,
        /// The slot in its queue.
        slot: Slot,
        /// The batch.
        digest: Digest,
        /// The sender's share of the certificate.
        share: Signature,
    },
    /// A quorum stored a batch. Anyone may pass this on.
    Final(Certificate),
    /// How far the sender is, and its votes in any number of rounds.
    Votes {
        /// The start of the sender's windows.
        progress: Progress,
        /// The votes.
        votes: Vec<(Round, Vote)>,
    },
    /// A link was made anew: the sender has forgotten the receiver's [`Progress`] and asks for it.
    Greeting,
    /// Asks for the certificate of a slot that was decided.
    FillGap {
        /// The proposer.
        queue: ReplicaId,
        /// The slot.
        slot: Slot,
    },
    /// Asks for the batch with this digest.
    Fetch(BatchId, Digest),
    /// The payload answers [`Message::Fetch`].
    Filler(BatchId),
    /// The sender does not have the batch it was asked for.
    Missing(BatchId),
    /// Asks for the outcomes of one window of rounds that the receiver has delivered.
    AskHistory {
        /// The first round wanted.
        from: Round,
    },
    /// Answers [`Message::AskHistory`].
    History(History),
    /// The sender no longer keeps the history it was asked for.
    Pruned {
        /// The round that was asked for.
        from: Round,
    },
    /// The sender's log has durably reached this state. Asks for a share on it.
    AskCheckpoint(Box<Statement>),
    /// Answers [`Message::AskCheckpoint`].
    CheckpointShare {
        /// The statement's `ledger.round`.
        round: Round,
        /// The sender's share.
        share: Signature,
    },
    /// The sender's latest checkpoint.
    Checkpoint(Box<Checkpoint>),
    /// Asks for a group of a deduplication window, and a few before it.
    AskWindow {
        /// The window.
        kind: WindowKind,
        /// The last group wanted.
        group: u64,
    },
    /// Answers [`Message::AskWindow`].
    Window {
        /// The window.
        kind: WindowKind,
        /// The group that was asked for.
        group: u64,
        /// That group and those before it, newest first. Empty if the sender lacks it.
        groups: Vec<WindowGroup>,
    },
    /// Asks for a [block range](crate::block_range) of old blocks.
    AskBlockRange {
        /// The position after the last block wanted.
        end: u64,
    },
    /// Answers [`Message::AskBlockRange`]. The payload holds the blocks' requests.
    BlockRange(Box<Outline>),
    /// The sender does not have the block range it was asked for.
    NoBlockRange {
        /// The position that was asked for.
        end: u64,
    },
    /// The sender lost its disk, and asks the receiver to move its queue on by one slot.
    Nudge,
    /// The sender lost its disk, and asks what the receiver holds of the sender's queue.
    AskHolding,
    /// Answers [`Message::AskHolding`].
    Holding {
        /// The undelivered batches of the receiver's queue that the sender stores.
        batches: Vec<(Slot, Digest)>,
    },
    /// Asks the receiver to propose a reconfiguration message of the sender, who has no queue to do
    /// so in.
    Reconfig(Box<SignedReconfigMessage>),
    /// Asks for the reconfiguration state that a checkpoint names.
    AskReconfigState(Digest),
    /// Answers [`Message::AskReconfigState`].
    ReconfigState(Box<ReconfigState>),
    /// The sender has the whole epoch and its handover.
    EpochDone,
    /// A message of another protocol that is measured over the same links.
    Foreign {
        /// The connection to use.
        channel: Channel,
        /// The message.
        bytes: Vec<u8>,
    },
    /// Between the applications that two replicas run. The protocol never sees it.
    Snapshot(Snapshot),
    /// The sender's application refuses a batch that the receiver proposed. It is only for the
    /// receiver's operator to hear, and the protocol ignores it.
    Refused,
    /// Shows that a quiet connection is alive. The protocol never sees it.
    Heartbeat(Heartbeat),
}

/// Where a batch is to be found.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum BatchId {
    /// In a slot of a proposer's queue in this epoch.
    Slot(ReplicaId, Slot),
    /// In the block of a round of an earlier epoch. Queues and slots begin anew in each.
    Earlier(Round),
}

/// A step in handing over an application's state.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum Snapshot {
    /// Asks for a snapshot at the first end of a block from `position` on.
    Ask {
        /// A position that the receiver's application has not passed.
        position: u64,
    },
    /// Answers [`Snapshot::Ask`]: the sender has set that state aside, and an offer will follow.
    Preparing { position: u64 },
    /// Answers [`Snapshot::Ask`].
    Offer(Offer),
    /// Asks for a page of the manifest of an offered snapshot.
    AskPage { digest: Digest, page: u64 },
    /// Answers [`Snapshot::AskPage`].
    Page(Page),
    /// Asks for a part of an offered snapshot.
    Fetch {
        /// The snapshot.
        digest: Digest,
        /// Where the part starts.
        offset: u64,
    },
    /// Answers [`Snapshot::Fetch`].
    Chunk {
        /// Where the part starts.
        offset: u64,
        /// The part.
        bytes: Vec<u8>,
    },
    /// Answers a question about a snapshot that the sender no longer has.
    Gone { digest: Digest },
    /// Hashes of the sender's state, each after so many transactions, oldest first.
    Hashes(Vec<(u64, Digest)>),
}

/// A snapshot that a peer holds ready.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// How many transactions it includes.
    pub applied: u64,
    /// Its size.
    pub bytes: u64,
    /// Its BLAKE3 hash.
    pub digest: Digest,
}

/// How far a replica has durably delivered, as told to one peer.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Its first undelivered round.
    pub round: Round,
    /// Its first undelivered slot of that peer's queue.
    pub slot: Slot,
}

/// The outcomes of a run of delivered rounds.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct History {
    /// The first round covered.
    pub from: Round,
    /// The round after the last one covered.
    pub until: Round,
    /// The rounds among them that decided 1, ascending. All others decided 0.
    pub delivered: Vec<(Round, Certificate)>,
}
