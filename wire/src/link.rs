//! What opens a connection between two replicas, and what keeps it alive.

// rkyv derives resolver types whose fields it leaves undocumented.
#![allow(missing_docs)]

use crate::membership::Epoch;
use crate::peer::Channel;
use crate::{ClusterId, Digest, Preset, Version};
use rkyv::{Archive, Deserialize, Serialize};

/// The [`Settings::protocol`] of Alea itself.
pub const PROTOCOL: &str = "alea";

/// The first message of a connection, in both directions.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    pub settings: Settings,
    /// What the connection is for.
    pub channel: Channel,
    /// Which of that channel's connections it is.
    pub stripe: u8,
    pub sender: Introduction,
    /// What the sender finds wrong with the receiver.
    pub suspicion: Option<Suspicion>,
}

/// Everything that both sides must have in common.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub cluster: ClusterId,
    /// [`PROTOCOL`], or the name of one that is measured over the same links.
    pub protocol: String,
    pub epoch: Epoch,
    pub version: Version,
    pub replicas: u16,
    pub preset: Preset,
    pub window: u64,
    pub batch_bytes_max: u64,
    /// The hash of the group key and the members' link keys.
    pub keys: Digest,
}

/// How a process introduces itself.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub struct Introduction {
    /// The random number that it picked when it started.
    pub run: u64,
    /// As in its heartbeat. None if it started without its past.
    pub round: Option<u64>,
}

/// What is wrong with a peer.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suspicion {
    /// This run has less of the log than an earlier one.
    OldData { run: u64 },
    /// Two processes hold its key.
    Twins,
}

/// What a replica tells its peers of itself.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Heartbeat {
    /// The round after the last block in its durable log.
    pub round: u64,
    pub ability: Ability,
}

/// Whether a replica helps to order.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ability {
    #[default]
    Able,
    Rejoining,
    /// Its disk is stuck or full.
    Stuck,
}
