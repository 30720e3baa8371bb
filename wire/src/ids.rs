//! The names of things. Ids of different things are different types.

use rkyv::{Archive, Deserialize, Serialize};
use std::fmt;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Archive, Serialize, Deserialize)]
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

pub(crate) use number;

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        number!($(#[$doc])* $name(u64));

        /// Saturates, because the number may be a faulty peer's.
        impl std::ops::Add<u64> for $name {
            type Output = Self;

            fn add(self, count: u64) -> Self {
                Self(self.0.saturating_add(count))
            }
        }
    };
}

macro_rules! bytes {
    ($(#[$doc:meta])* $name:ident, $length:literal) => {
        $(#[$doc])*
        #[derive(Archive, Serialize, Deserialize)]
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; $length]);

        impl Default for $name {
            fn default() -> Self {
                Self([0; $length])
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(formatter, "{}..", hex::encode(&self.0[..6]))
            }
        }
    };
}

number! {
    /// A *seat*: a replica's place among the members of one epoch, counted from 0. It also names the
    /// queue that the replica proposes to.
    ReplicaId(u16)
}
number! {
    /// A member, for life: no other ever gets its id. Clients and operators know replicas by it.
    /// In epoch 0 it has the number of its seat.
    MemberId(u16)
}
counter! {
    /// A place in one proposer's queue, counted from 0.
    Slot
}
counter! {
    /// One binary agreement. Round r belongs to queue r mod N.
    Round
}
bytes! {
    /// The random name of a cluster. Every signature covers it.
    ClusterId, 32
}
bytes! {
    /// The BLAKE3 hash of an encoded request.
    RequestId, 32
}
bytes! {
    /// The first half of a [`RequestId`]. Finding a second request with it takes 2^128 hashes.
    IdPrefix, 16
}
bytes! {
    /// A BLAKE3 hash: of a batch's ids, or of the log so far.
    Digest, 32
}
bytes! {
    /// A compressed G1 point, not yet checked: a signature share or a threshold signature.
    Signature, 48
}

impl ReplicaId {
    /// The id as an index into a per-replica table.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl RequestId {
    /// How a request names this one as its predecessor.
    pub fn prefix(&self) -> IdPrefix {
        IdPrefix(std::array::from_fn(|index| self.0[index]))
    }
}
