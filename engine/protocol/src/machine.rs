//! The boundary between a protocol and whatever drives it.

use crate::Ledger;
use crate::members::{MembershipStatus, ReconfigTask};
use alea_wire::block_range::BlockRange;
use alea_wire::membership::SignedReconfigMessage;
use alea_wire::peer::{BatchId, Packet};
use alea_wire::store::{Block, Damage, Query, Record};
use alea_wire::{Batch, Checkpoint, LedgerState, ReplicaId, ReplicaSet, Signature, Subject};
use std::{sync::Arc, time::Duration};

/// The time since any fixed moment. It never goes back, but may jump ahead or crawl: time decides
/// only when to batch, wait and retry.
pub type Time = Duration;

/// An atomic broadcast protocol, as seen by the server and the simulator.
///
/// Feed it any number of events, then poll it. Poll it again at its deadline.
pub trait Machine {
    /// Takes in one event.
    fn handle(&mut self, now: Time, event: Event);

    /// Acts on the events so far and on the time, and appends what must be done to `actions`.
    fn poll(&mut self, now: Time, actions: &mut Vec<Action>);

    /// When to poll again even if nothing happens.
    fn deadline(&self) -> Option<Time>;

    /// Whether it wants another [`Event::Submit`]. Holding back while it does not is what bounds
    /// its memory.
    fn has_room(&self) -> bool;

    /// The log so far, which may be ahead of what is durable.
    fn ledger(&self) -> &Ledger;

    /// Its state and totals, for operators.
    fn report(&self) -> Report;
}

/// Something that happened.
#[derive(Clone, Debug)]
pub enum Event {
    /// Clients want these requests ordered. They passed the application's check.
    Submit(Batch),
    /// A peer sent something. The batch of a `Send` passed the application's check.
    Packet {
        /// The sender, as the link authenticated it.
        from: ReplicaId,
        /// What it sent.
        packet: Packet,
    },
    /// A connection to a peer was made, so packets before now may have been lost, either way.
    /// Both ends get this event. Packets may be reordered, but are lost in no other way.
    LinkUp(ReplicaId),
    /// A [`Job`] ended.
    Done(Done),
    /// This many [`Action::Persist`] records, counted from the machine's start, are durable.
    Durable(u64),
    /// The log answered an [`Action::Load`].
    Loaded {
        /// The peer that asked.
        to: ReplicaId,
        /// The answer.
        packet: Packet,
    },
    /// The log found its copy of a delivered batch damaged.
    Damaged(Damage),
    /// The application has applied this many transactions. A driver that has one says 0 before any
    /// other event, and then each [`Step::Report`](crate::snapshots::Step::Report).
    Applied(u64),
    /// How the log stands. A driver says so before the first poll, and whenever it may have changed.
    Log(LogState),
    /// How long a round trip takes to each peer that is in reach. It guides only waits.
    RoundTrips(Vec<Duration>),
    /// A signed reconfiguration message of this replica's own, which the log must get.
    Reconfig(Box<SignedReconfigMessage>),
}

/// What a machine must know of its log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogState {
    /// Whether it is full of what it may not prune yet.
    pub is_full: bool,
    /// The position at which a gap ends that peers might fill.
    pub gap_end: Option<u64>,
    /// Whether it has room for one more [`Action::Fill`].
    pub can_fill: bool,
}

/// Something the driver must do.
#[derive(Clone, Debug)]
pub enum Action {
    /// Send a packet, or drop it where there is no connection. Never to this replica itself.
    Send {
        /// The receivers.
        to: ReplicaSet,
        /// What to send.
        packet: Packet,
    },
    /// Do some cryptography and report [`Event::Done`]. Jobs may end in any order.
    Job(Job),
    /// Append to the log and report [`Event::Durable`].
    Persist(Record),
    /// Look in the log and report [`Event::Loaded`].
    Load {
        /// The peer that asked.
        to: ReplicaId,
        /// Its question.
        query: Query,
    },
    /// The cluster signed this state. Stop, if the log has passed it by.
    Audit(LedgerState),
    /// Overwrite a damaged batch with this good copy.
    Repair(BatchId, Batch),
    /// Check old blocks from a peer against the end of the log's gap, and keep them if they fit.
    Fill(Box<BlockRange>),
    /// Whether the log may prune as if a checkpoint covered all that it was given so far. It may not
    /// until this machine has told it so. This comes before the records that it is about.
    Covered(bool),
    /// Do some work for a change of members.
    ReconfigTask(Box<ReconfigTask>),
    /// The members, or the state of a change, are durably other than they were.
    MembershipStatus(Box<MembershipStatus>),
    /// A batch is ordered, durably.
    Deliver {
        /// What it added to the log.
        block: Arc<Block>,
        /// The batch as proposed.
        batch: Batch,
    },
    /// The log durably skipped ahead to this state.
    Jumped(LedgerState),
    /// A quorum has decided a round of this epoch. Where the handover has
    /// [witnesses](alea_wire::membership::Handover::outgoing_witnesses), an application waits for this.
    EpochSettled,
    /// A peer did what no correct replica does.
    Fault {
        /// The peer.
        peer: ReplicaId,
        /// What it did.
        fault: Fault,
    },
}

/// Cryptography to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Job {
    /// Make this replica's share. Ends in [`Done::Signed`].
    Sign(Subject),
    /// Combine unchecked shares and check the result. Ends in [`Done::Combined`] or
    /// [`Done::BadShares`].
    Combine {
        /// What they should be on.
        subject: Subject,
        /// A quorum of shares, from distinct replicas. Or one from every replica, each received
        /// from its signer for this very subject: those can be checked against each other.
        shares: Vec<(ReplicaId, Signature)>,
    },
    /// Check a threshold signature. Ends in [`Done::Verified`].
    Verify {
        /// What it should be on.
        subject: Subject,
        /// The signature.
        signature: Signature,
    },
}

impl Job {
    /// What it is about.
    pub fn subject(&self) -> Subject {
        let (Self::Sign(subject) | Self::Combine { subject, .. } | Self::Verify { subject, .. }) =
            self;
        *subject
    }
}

/// The result of a [`Job`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Done {
    /// This replica's share.
    Signed {
        /// What it is on.
        subject: Subject,
        /// The share.
        share: Signature,
    },
    /// A valid threshold signature.
    Combined {
        /// What it is on.
        subject: Subject,
        /// The signature.
        signature: Signature,
        /// One bit of the signature's hash.
        coin: bool,
    },
    /// The shares did not combine.
    BadShares {
        /// What they should have been on.
        subject: Subject,
        /// The senders of the bad ones: at least one.
        culprits: ReplicaSet,
    },
    /// A threshold signature was checked.
    Verified {
        /// What it should be on.
        subject: Subject,
        /// The signature.
        signature: Signature,
        /// Whether it is.
        valid: bool,
    },
}

/// A kind of misbehaviour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Fault {
    /// A signature share that does not verify.
    BadShare,
    /// A certificate or checkpoint that does not verify.
    BadProof,
    /// Two batches for one slot.
    Equivocation,
    /// A batch that is malformed or that the application refuses.
    InvalidBatch,
    /// A message that no correct replica sends.
    Malformed,
}

impl Fault {
    /// The name in logs and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::BadShare => "bad_share",
            Self::BadProof => "bad_proof",
            Self::Equivocation => "equivocation",
            Self::InvalidBatch => "invalid_batch",
            Self::Malformed => "malformed",
        }
    }
}

/// A machine's account of itself. Totals count from its start.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// Binary agreements whose outcome was delivered.
    pub rounds: u64,
    /// Batches delivered.
    pub batches: u64,
    /// Real coins tossed.
    pub coins: u64,
    /// Batches that had to be fetched.
    pub fetched: u64,
    /// Its own batches delivered.
    pub proposed: u64,
    /// The transactions in them.
    pub proposed_transactions: u64,
    /// Summed over those batches: how long the oldest request waited for the batch to leave.
    pub batching_time: Duration,
    /// Summed likewise: from there until its certificate.
    pub broadcast_time: Duration,
    /// Summed likewise: from there until its delivery.
    pub agreement_time: Duration,
    /// Bytes of requests waiting for a batch.
    pub waiting_bytes: usize,
    /// Bytes of undelivered batches.
    pub batch_bytes: usize,
    /// Binary agreements, votes, certificates, shares and actions held in memory.
    pub items: usize,
    /// Per replica, how many rounds it last said it was behind this one.
    pub lag: Vec<u64>,
    /// The latest checkpoint that its log has reached.
    pub checkpoint: Option<Checkpoint>,
    /// Whether it still holds back signatures after losing its disk.
    pub rejoining: bool,
    /// The queues whose next batch it would not sign for that reason.
    pub fenced: ReplicaSet,
    /// By how many rounds f+1 peers have said that they are ahead.
    pub behind: u64,
    /// How many of its own batches are undelivered.
    pub undelivered: usize,
    /// Whether it signs no batches until a checkpoint lets its log prune.
    pub held: bool,
    /// How long its own batches take to be delivered, or the oldest has taken if that is longer.
    /// Zero if none is undelivered.
    pub cycle: Duration,
}
