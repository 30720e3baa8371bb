//! Epochs: what a change of members or keys is made of.
//! `docs/internals/reconfiguration.md` describes the change.
//!
//! Handovers, reconfiguration messages and states are stored and signed, so `stored/` defines them.

// rkyv derives resolver types whose fields it leaves undocumented.
#![allow(missing_docs)]

pub mod inquiry;

pub use crate::MemberId;
pub use crate::stored::epoch_config::{Contact, EpochConfig, Handover, LaterVersion, Member};
pub use crate::stored::reconfig::{
    Attempt, Failure, Misstep, Participant, ReconfigState, Step, Voting,
};
pub use crate::stored::reconfig_message::{
    Ballot, Body, Change, Greeting, ReconfigMessage, SignedReconfigMessage,
};

use crate::ids::number;
use crate::{ClusterId, Round};
use rkyv::{Archive, Deserialize, Serialize};
use std::fmt;

/// The most members that one change adds.
pub const ADDED_MAX: usize = 16;

/// The largest dealing of a key ceremony. One among 128 members has 18,688 bytes.
pub const DEALING_BYTES_MAX: usize = 20 << 10;

/// Only so many reconfiguration messages of a batch count, since each costs the check of a signature.
pub const RECONFIGS_PER_BATCH_MAX: usize = 32;

/// An Ed25519 public key, by which a member is known on links and signs its reconfiguration messages.
pub type LinkKey = [u8; 32];

/// A compressed point of G2: a group key or a share key.
pub type PointKey = [u8; 96];

number! {
    /// A period with one list of members, one group key and one set of parameters, counted from 0.
    Epoch(u32)
}

impl Epoch {
    /// Each epoch has 2^44 rounds of its own, which last 55 years at 10,000 a second.
    const ROUND_BITS: u32 = 44;

    /// The last one that has rounds.
    pub const LAST: Self = Self((u64::MAX >> Self::ROUND_BITS) as u32 - 1);

    /// The epoch that `round` belongs to.
    pub fn of(round: Round) -> Self {
        Self((round.0 >> Self::ROUND_BITS) as u32)
    }

    /// Where its rounds begin. So a log's rounds grow across epochs, and each names its epoch.
    pub fn first_round(self) -> Round {
        Round(u64::from(self.0) << Self::ROUND_BITS)
    }

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// What stands at the start of everything that this epoch's key signs.
    pub fn signing_id(self, cluster: ClusterId) -> ClusterId {
        let named = [&cluster.0[..], &self.0.to_le_bytes()].concat();
        match self.0 {
            0 => cluster,
            _ => ClusterId(blake3::derive_key("alea v2 epoch", &named)),
        }
    }
}
