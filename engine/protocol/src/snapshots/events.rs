//! The boundary between the rules and whatever drives them.

// A variant's own text says what its fields are.
#![allow(missing_docs)]

use crate::members::NonMember;
use alea_wire::peer::{Offer, Snapshot};
use alea_wire::{Digest, ReplicaId};
use std::ops::Range;

/// Names a state that was set aside, and then the snapshot that is written of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(pub(super) u64);

/// What an application says of itself at the start, after each block and after a restore.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub applied: u64,
    /// How many transactions its state would include after a power loss.
    pub durable: u64,
    pub hash: Option<Digest>,
}

/// Something that happened.
#[derive(Clone, Debug)]
pub enum Event {
    /// A peer's application sent this, on a link of this epoch.
    Message(ReplicaId, Snapshot),
    /// A durable block ends at this position.
    Delivered(u64),
    /// The durable log ends here, at the start of an epoch or after a jump.
    Reached(u64),
    /// See [`Action::EpochSettled`](crate::Action::EpochSettled).
    EpochSettled,
    /// The non-members of the latest [`MembershipStatus`](crate::members::MembershipStatus).
    NonMembers(Vec<NonMember>),
    /// The log begins at `oldest`, and retention would prune it up to `wanted`.
    Log { oldest: u64, wanted: u64 },
    /// The application has applied the block.
    Applied(Progress),
    /// The log lacks the block, and goes on at this position.
    Pruned(u64),
    /// The log's copy of the block is damaged.
    Damaged,
    /// The application has the state of the snapshot.
    Restored(Progress),
    /// The saved snapshot cannot be read, or does not match its hash.
    Unusable,
    /// The state is set aside.
    SetAside,
    /// These bytes of the partial snapshot, unless it ends before they do.
    ReadBack(Option<Vec<u8>>),
    /// A writer has ended, with its [`Manifest`](super::Manifest)'s offer if it wrote all.
    Written(Id, Option<Offer>),
    /// A snapshot that was written cannot be read, or the log needs its room.
    Lost(Id),
}

/// Something to do on the application's thread.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Apply the block that holds this position, from there on. Answer [`Event::Applied`],
    /// [`Event::Pruned`] or [`Event::Damaged`].
    Apply(u64),
    /// Give the replica [`Event::Applied`](crate::Event::Applied).
    Report(u64),
    /// Keep the present state under this id. Answer [`Event::SetAside`].
    SetAside(Id),
    /// Restore the saved snapshot of this position. Answer [`Event::Restored`] or [`Event::Unusable`].
    Restore(u64),
    /// Remove the saved snapshots up to this position.
    RemoveSaved(u64),
    /// Send a question, or drop it where there is no link.
    Send(ReplicaId, Snapshot),
    /// Make the partial snapshot this one's. Keep what it holds, up to the new size.
    OpenPartial(Offer),
    /// Read these bytes of it. Answer [`Event::ReadBack`].
    ReadPartial(Range<u64>),
    /// Write a chunk to it at this offset.
    WritePartial(u64, Vec<u8>),
    /// It is whole and checked. Save it durably, restore it, and answer [`Event::Restored`].
    Adopt(Offer),
    /// Remove it, if there is one.
    RemovePartial,
    /// Tell the operator.
    Note(Note),
}

/// News of a fetch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note {
    /// Peers are asked for a snapshot, since the log goes on only at this position.
    Needed(u64),
    /// A peer sent a false `"chunk"` or `"manifest"`. The chunk may be a late one of another snapshot.
    False(ReplicaId, &'static str),
    /// The log was pruned past the snapshot.
    Outrun,
    /// All chunks are here: so many were `fetched`, and so many `kept` from an earlier attempt.
    Whole { fetched: u64, kept: u64 },
}

/// Something to do on another thread, whatever the application is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Task {
    /// Send a message, or drop it where there is no link.
    Send(ReplicaId, Snapshot),
    /// Send these bytes of a snapshot as a chunk.
    SendChunk(ReplicaId, Id, Range<u64>),
    /// Send the [page](super::Manifest::page) of this number, with the nodes of these chunks.
    SendPage(ReplicaId, Id, u64, Range<u64>),
    /// Begin to write the state at position `at`, and to `save` it durably if so told. Answer
    /// [`Event::Written`] when that ends, even if it was discarded meanwhile.
    Write { id: Id, at: u64, save: bool },
    /// Drop the state, stop its writer, or remove what that wrote for peers. It may come twice.
    Discard(Id),
}
