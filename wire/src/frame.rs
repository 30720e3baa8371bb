//! Frames: how messages lie in a byte stream.
//!
//! | Bytes | Field, little-endian |
//! |---|---|
//! | 1 | wire version |
//! | 3 | the sender's release: major, minor and patch, so that a mismatch can name it |
//! | 4 | size of the control message |
//! | 4 | size of the payload, 0 for none |
//! | | the control message, an rkyv archive |
//! | | the payload, a [`Batch`](crate::Batch) |

use crate::error::at_most;
use crate::limits::WIRE_VERSION;
use crate::{BatchBuffer, Release, WireError};
use rkyv::api::high::{HighDeserializer, HighSerializer, HighValidator};
use rkyv::bytecheck::CheckBytes;
use rkyv::rancor::Failure;
use rkyv::ser::allocator::ArenaHandle;
use rkyv::util::AlignedVec;
use rkyv::{Archive, Deserialize, Serialize};

/// The size of a frame's header.
pub const HEADER_BYTES: usize = 12;

/// A control message: any type that rkyv can write, validate and read back.
pub trait Control: Sized {
    /// The message as an archive.
    fn to_archive(&self) -> AlignedVec;

    /// Validates an archive, which must be 16-byte aligned, and reads the message from it.
    fn from_archive(bytes: &[u8]) -> Result<Self, WireError>;
}

impl<T> Control for T
where
    T: Archive + for<'a> Serialize<HighSerializer<AlignedVec, ArenaHandle<'a>, Failure>>,
    T::Archived:
        for<'a> CheckBytes<HighValidator<'a, Failure>> + Deserialize<T, HighDeserializer<Failure>>,
{
    fn to_archive(&self) -> AlignedVec {
        rkyv::to_bytes::<Failure>(self).expect("a message within the limits serialises")
    }

    fn from_archive(bytes: &[u8]) -> Result<Self, WireError> {
        rkyv::from_bytes::<T, Failure>(bytes).map_err(|_| WireError::Malformed("message"))
    }
}

/// The header and control message of a frame. `payload_bytes` of payload must follow them.
pub fn encode(message: &impl Control, payload_bytes: usize) -> Vec<u8> {
    let control = message.to_archive();
    let mut bytes = Vec::with_capacity(HEADER_BYTES + control.len());
    bytes.push(WIRE_VERSION as u8);
    bytes.extend(Release::THIS.0);
    for field in [control.len(), payload_bytes] {
        bytes.extend((field as u32).to_le_bytes());
    }
    bytes.extend_from_slice(&control);
    bytes
}

/// How much of `bytes` to give to TLS in the next call, so that it copies the rest at full speed.
///
/// rustls copies each record to five bytes past the start of a page, and a large batch starts on
/// one. Some AMD CPUs copy several times slower between such places. After one short record, all
/// the full ones come from the middle of a page.
pub fn next_write(bytes: &[u8]) -> &[u8] {
    const PAGE: usize = 4096;
    let place = bytes.as_ptr().addr() % PAGE;
    if bytes.len() < 16 * PAGE || (PAGE / 4..3 * PAGE / 4).contains(&place) {
        bytes
    } else {
        &bytes[..(PAGE + PAGE / 2 - place) % PAGE]
    }
}

/// The sizes of a frame's parts, or the largest that a connection accepts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FrameLimits {
    /// The largest control message.
    pub control: usize,
    /// The largest payload.
    pub payload: usize,
}

impl FrameLimits {
    /// Both parts together.
    pub fn total(self) -> usize {
        self.control + self.payload
    }
}

/// A frame as received: within the limits, but not validated.
#[derive(Debug, Default)]
pub struct Frame {
    /// The control message, for [`Frame::message`].
    pub control: BatchBuffer,
    /// The payload, for [`Batch::validate`](crate::Batch::validate). Empty for none.
    pub payload: BatchBuffer,
}

impl Frame {
    /// Validates and reads the control message.
    pub fn message<T: Control>(&self) -> Result<T, WireError> {
        T::from_archive(&self.control)
    }
}

/// Cuts a byte stream into frames, copying each byte once, into the buffer that keeps it.
#[derive(Debug)]
pub struct Decoder {
    limits: FrameLimits,
    header: Vec<u8>,
    sizes: Option<FrameLimits>,
    frame: Frame,
}

impl Decoder {
    /// A decoder that refuses frames over `limits` before allocating for them.
    pub fn new(limits: FrameLimits) -> Self {
        Self {
            limits,
            header: Vec::with_capacity(HEADER_BYTES),
            sizes: None,
            frame: Frame::default(),
        }
    }

    /// Changes the limits for the frames that have not begun.
    pub fn set_limits(&mut self, limits: FrameLimits) {
        self.limits = limits;
    }

    /// The sizes of the frame in progress, once its header is in.
    pub fn in_progress(&self) -> Option<FrameLimits> {
        self.sizes
    }

    /// Takes bytes from the front of `input` until a frame is whole or `input` is empty.
    /// After an error the stream is useless.
    pub fn feed(&mut self, input: &mut &[u8]) -> Result<Option<Frame>, WireError> {
        let sizes = match self.sizes {
            Some(sizes) => sizes,
            None => {
                let missing = HEADER_BYTES - self.header.len();
                self.header.extend_from_slice(take(input, missing));
                if self.header.len() < HEADER_BYTES {
                    return Ok(None);
                }
                self.begin()?
            }
        };
        let Frame { control, payload } = &mut self.frame;
        control.extend_from_slice(take(input, sizes.control - control.len()));
        payload.extend_from_slice(take(input, sizes.payload - payload.len()));
        if control.len() < sizes.control || payload.len() < sizes.payload {
            return Ok(None);
        }
        self.header.clear();
        self.sizes = None;
        Ok(Some(std::mem::take(&mut self.frame)))
    }

    fn begin(&mut self) -> Result<FrameLimits, WireError> {
        let (fields, _) = self.header.as_chunks::<4>();
        let [wire, release @ ..] = fields[0];
        if u16::from(wire) != WIRE_VERSION {
            return Err(WireError::Release(Release::in_frame(release), wire));
        }
        let [control, payload] = [1, 2].map(|i| u32::from_le_bytes(fields[i]) as usize);
        at_most("a message", control, self.limits.control)?;
        at_most("a payload", payload, self.limits.payload)?;
        self.frame = Frame {
            control: BatchBuffer::with_capacity(control),
            payload: BatchBuffer::with_capacity(payload),
        };
        Ok(*self.sizes.insert(FrameLimits { control, payload }))
    }
}

fn take<'a>(input: &mut &'a [u8], wanted: usize) -> &'a [u8] {
    let (taken, rest) = input.split_at(wanted.min(input.len()));
    *input = rest;
    taken
}
