//! What the protocol asks its log to keep, to look up, and to give back after a restart.

use crate::client::BlockHeader;
use crate::membership::ReconfigState;
use crate::peer::{BatchId, Certificate, Vote};
use crate::{Batch, Checkpoint, Committee, Digest, Entry, LedgerState, ReplicaId, Round, Slot};
use crate::{Statement, WindowKind, Windows};
use std::sync::Arc;

pub use crate::stored::voting::Fence;

/// Something to make durable. Records become durable in order, and each whole or not at all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// A batch for an undelivered slot. It replaces any earlier batch for that slot, but the
    /// digest that was signed is remembered.
    Batch {
        /// The proposer.
        queue: ReplicaId,
        /// The slot.
        slot: Slot,
        /// Whether this replica proposes or signs this batch, rather than just keeping it.
        signed: bool,
        /// The batch.
        batch: Batch,
    },
    /// A verified certificate for an undelivered slot.
    Certificate(Certificate),
    /// This replica's own new votes. Those more than a round window before `delivered` may be
    /// forgotten.
    Votes {
        /// The first undelivered round. Rounds since the last block decided 0.
        delivered: Round,
        /// The votes, in the order cast.
        votes: Vec<(Round, Vote)>,
    },
    /// The head of a queue was delivered. An earlier record holds its batch.
    Ordered(Arc<Block>),
    /// A checkpoint of a state that this log has reached.
    Checkpoint(Checkpoint),
    /// The reconfiguration state from when the log has reached this round.
    ReconfigState(Round, Arc<ReconfigState>),
    /// How much of its past a replica that lost its disk has put behind it.
    Fence(Fence),
    /// The replica skips ahead to a checkpoint. Older blocks stay until retention takes them.
    Jump {
        /// The new state.
        checkpoint: Checkpoint,
        /// The deduplication windows there.
        windows: Windows,
    },
}

/// One delivered batch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    /// The batch's queue, slot, digest and certificate.
    pub cert: Certificate,
    /// Its place in the log. It was decided in the round before `header.ledger.round`.
    pub header: BlockHeader,
    /// The requests it added.
    pub entries: Vec<Entry>,
    /// The hash of the last group of the window of requests after it.
    pub window_hash: Digest,
    /// Those of the entries that entered the window of keyed requests too.
    pub keyed: Vec<Entry>,
}

/// A peer's question that only the log can answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Query {
    /// Answered by `History` of at most one round window, or by `Pruned`.
    History {
        /// The first round wanted.
        from: Round,
    },
    /// Answered by `Filler` or `Missing`.
    Batch(BatchId),
    /// Answered by `Window`.
    Window {
        /// The window.
        kind: WindowKind,
        /// The newest group wanted.
        group: u64,
    },
    /// Answered by `BlockRange` or `NoBlockRange`.
    BlockRange {
        /// The position after the last block wanted.
        end: u64,
    },
}

/// An ordered batch whose stored copy is damaged, and the digest that a good copy has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damage(pub BatchId, pub Digest);

/// What is kept of an undelivered slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredSlot {
    /// The proposer.
    pub queue: ReplicaId,
    /// The slot.
    pub slot: Slot,
    /// The digest this replica proposed or signed.
    pub signed: Option<Digest>,
    /// The last batch stored.
    pub batch: Option<Batch>,
    /// The certificate.
    pub cert: Option<Certificate>,
}

/// The sum of all durable records.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recovered {
    /// The state after the last block or jump.
    pub statement: Statement,
    /// The first undelivered round: `statement.ledger.round` or later.
    pub delivered: Round,
    /// The deduplication windows.
    pub windows: Windows,
    /// Undelivered slots.
    pub slots: Vec<StoredSlot>,
    /// This replica's votes from one round window before `delivered`, per round in the order cast.
    pub votes: Vec<(Round, Vote)>,
    /// The latest checkpoint.
    pub checkpoint: Option<Checkpoint>,
    /// The latest fence.
    pub fence: Fence,
}

impl Recovered {
    /// The sum of no records.
    pub fn empty(committee: Committee) -> Self {
        Self {
            statement: Statement {
                ledger: LedgerState::default(),
                window_hash: Digest::default(),
                heads: vec![Slot(0); committee.size()],
            },
            delivered: Round(0),
            windows: Windows::default(),
            slots: Vec::new(),
            votes: Vec::new(),
            checkpoint: None,
            fence: Fence::None,
        }
    }
}
