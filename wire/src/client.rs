//! What clients and replicas say to each other.
//!
//! After the TLS handshake the replica sends [`Reply::Welcome`]. A client numbers its requests
//! with tickets of its own choosing; a replica answers each submitted or watched request with
//! one [`Receipt`], in any order, once the outcome is durable. Watches end with the connection.
//! A replica that is full stops reading from connections that submit.
//!
//! A connection that has sent [`Command::Read`] carries that stream of blocks and nothing else.

// rkyv derives resolver types whose fields it leaves undocumented.
#![allow(missing_docs)]

use crate::frame::FrameLimits;
use crate::health::Trouble;
use crate::limits::{CONTROL_BYTES_MAX, SUBMISSION_BYTES_MAX};
use crate::membership::Epoch;
use crate::membership::inquiry::{Answer, Question};
use crate::{Checkpoint, ClusterId, LedgerState, MemberId, Parameters, RequestId};
use rkyv::{Archive, Deserialize, Serialize};

pub use crate::stored::block::BlockHeader;

/// The limits on frames from a client.
pub const COMMAND_LIMITS: FrameLimits = FrameLimits {
    control: CONTROL_BYTES_MAX,
    payload: SUBMISSION_BYTES_MAX,
};

/// The limits on frames to a client.
pub fn reply_limits(parameters: &Parameters) -> FrameLimits {
    FrameLimits {
        control: CONTROL_BYTES_MAX + 4 * parameters.batch_requests_max(),
        payload: parameters.batch_bytes_max,
    }
}

/// From a client to a replica.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Order the requests of the payload, in order, and watch them.
    Submit {
        /// The ticket of the first request. The others count on from it.
        first_ticket: u64,
    },
    /// Report on requests that were submitted elsewhere.
    Watch {
        /// The ticket of the first request. The others count on from it.
        first_ticket: u64,
        /// The anchor of all these requests.
        anchor: Option<u64>,
        /// The requests.
        ids: Vec<RequestId>,
    },
    /// Asks for [`Reply::Status`].
    Status,
    /// Asks for every [`Reply::Block`] from the one that holds position `from`, without end.
    /// Batches that added no transaction are left out.
    Read {
        /// The first position wanted.
        from: u64,
        /// Whether to send the batches too, and not only what they hash to.
        payload: bool,
    },
    /// A question about members, or for a proof. The connection then carries only those.
    Ask(Question),
}

/// From a replica to a client.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The first message of a connection.
    Welcome {
        /// The replica's cluster.
        cluster: ClusterId,
        /// The epoch that it takes to be the current one.
        epoch: Epoch,
        /// Its batch size B. A request of more transactions gets a batch to itself.
        batch_size: u32,
        /// Its durable log.
        ledger: LedgerState,
    },
    /// Outcomes of requests.
    Receipts {
        /// How many requests the replica has ordered: its suggestion for an anchor.
        requests: u64,
        /// The outcomes.
        receipts: Vec<Receipt>,
    },
    /// The answer to [`Command::Status`].
    Status(Box<Status>),
    /// The next part of the log. The payload, if asked for, is the batch as it was proposed.
    Block(BlockHeader),
    /// The next position of a read is no longer kept. The replica then closes the connection.
    Pruned {
        /// The oldest position after it that is kept.
        oldest: u64,
    },
    /// The replica will not go on, and closes the connection.
    Refused {
        /// Why, in words. A faulty replica may put anything here.
        reason: String,
    },
    /// The replica did not take a new [keyed](crate::Request::is_keyed) request, because the cluster
    /// gets more than [`KEYS_PER_SECOND`](crate::limits::KEYS_PER_SECOND). A receipt may still follow.
    Busy {
        /// The client's number for the request.
        ticket: u64,
    },
    /// An answer to [`Command::Ask`].
    Answer(Box<Answer>),
}

/// One replica's word on a request.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// The client's number for the request.
    pub ticket: u64,
    /// What became of it.
    pub outcome: Outcome,
}

/// What became of a request.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It is in the log.
    Ordered {
        /// The position of its first transaction. The others follow without a gap.
        position: u64,
    },
    /// It is not in the log and never will be: its anchor is too old. Send it with a new one.
    Expired,
    /// It will not be ordered from now on, but the replica's window no longer tells whether it
    /// was. Search the log.
    TooOld,
    /// The application refused one of its transactions. Only a replica it was submitted to
    /// can say so.
    Rejected,
}

/// One replica's account of itself.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The replica.
    pub id: MemberId,
    /// The release that it runs.
    pub release: crate::Release,
    /// Its durable log.
    pub ledger: LedgerState,
    /// The oldest position it keeps.
    pub oldest: u64,
    /// Its latest checkpoint.
    pub checkpoint: Option<Checkpoint>,
    /// The peers it has working links to.
    pub connected: Vec<MemberId>,
    /// Whether it is still holding back its signatures after losing its disk.
    pub rejoining: bool,
    /// Why it cannot order now. [`Status::troubles()`] gives them in order.
    pub troubles: Vec<Trouble>,
    /// Its round trip to each peer, where it has measured one.
    pub round_trips_ns: Vec<u64>,
    /// How long one of its batches usually takes to be delivered.
    pub cycle_ns: u64,
    /// Totals since it started, by name, for display. Among them: `rounds` and `batches` delivered, whose
    /// ratio is sigma; `cpu_ns.ROLE`; and `stage_ns.STAGE` with `stage_count.STAGE`.
    pub counters: Vec<(String, u64)>,
}
