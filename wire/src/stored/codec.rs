//! How stored values become bytes. It is frozen, and shares no code with [`frame`](crate::frame).

use rkyv::api::high::{HighDeserializer, HighSerializer, HighValidator};
use rkyv::bytecheck::CheckBytes;
use rkyv::rancor::Failure;
use rkyv::ser::allocator::ArenaHandle;
use rkyv::util::AlignedVec;
use rkyv::{Archive, Deserialize, Serialize};

/// A type whose rkyv archive is stored or signed, so that neither it nor its parts may change.
/// Each type opts in, and no message does.
pub trait Stored:
    Sized
    + for<'a> Serialize<HighSerializer<AlignedVec, ArenaHandle<'a>, Failure>>
    + Archive<
        Archived: for<'a> CheckBytes<HighValidator<'a, Failure>>
                      + Deserialize<Self, HighDeserializer<Failure>>,
    >
{
    /// Its bytes.
    fn to_stored(&self) -> AlignedVec {
        rkyv::to_bytes::<Failure>(self).expect("a value within the limits serialises")
    }

    /// Validates and reads bytes, which need not be aligned.
    fn from_stored(bytes: &[u8]) -> Option<Self> {
        let mut aligned = AlignedVec::<16>::with_capacity(bytes.len());
        aligned.extend_from_slice(bytes);
        rkyv::from_bytes::<Self, Failure>(&aligned).ok()
    }
}

impl<T: Stored> Stored for Vec<T> {}
