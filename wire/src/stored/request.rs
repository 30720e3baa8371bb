//! A request: transactions that are ordered together, a nonce or a predecessor, and an optional anchor.
//!
//! Little-endian, and contiguous so that its id is one pass of BLAKE3:
//!
//! | Bytes | Field |
//! |---|---|
//! | 16 | nonce |
//! | 8 | anchor, or all ones for none |
//! | 4 + length, once or more | a transaction's length, then its bytes |
//!
//! If the anchor's last byte is 0x80, the other seven are the anchor, and the nonce is the start of
//! another request's id: its predecessor. Version 1 reads that as an anchor in the far future, so it
//! never orders such a request.
//!
//! A request with no anchor whose nonce ends in [`KEYED`] stands for an idempotency key. One
//! whose anchor ends in [`STAMP`] is a proposer's stamp, and like any from the far future is skipped.

use crate::error::at_most;
use crate::limits::{REQUEST_BYTES_MAX, TRANSACTION_BYTES_MAX};
use crate::{IdPrefix, RequestId, WireError};

const NONCE_BYTES: usize = 16;
const HEADER_BYTES: usize = NONCE_BYTES + 8;
const LENGTH_BYTES: usize = 4;
const NO_ANCHOR: u64 = u64::MAX;
/// The last byte of the anchor of a request that has a predecessor, and the bits of the other seven.
const FOLLOWS: u8 = 0x80;
const FOLLOWER_ANCHOR: u64 = u64::MAX >> 8;
/// The last byte of a stamp's anchor. The other seven are its count.
pub(crate) const STAMP: u8 = 0x82;
/// The end of a keyed request's nonce. A random nonce that has it by chance does no harm.
const KEYED: [u8; 4] = *b"\0key";

/// A well-formed encoded request, borrowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a>(pub(crate) &'a [u8]);

impl<'a> Request<'a> {
    /// Checks that `bytes` are a request within the limits.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, WireError> {
        Self::count_transactions(bytes).map(|_| Self(bytes))
    }

    pub(crate) fn count_transactions(bytes: &[u8]) -> Result<u32, WireError> {
        at_most("a request", bytes.len(), REQUEST_BYTES_MAX)?;
        let malformed = || WireError::Malformed("request");
        let mut rest = bytes.get(HEADER_BYTES..).ok_or_else(malformed)?;
        let mut count = 0;
        loop {
            let transaction = take_transaction(&mut rest).ok_or_else(malformed)?;
            at_most("a transaction", transaction.len(), TRANSACTION_BYTES_MAX)?;
            count += 1;
            if rest.is_empty() {
                return Ok(count);
            }
        }
    }

    /// The encoding.
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// Hashes the request.
    pub fn id(self) -> RequestId {
        RequestId(blake3::hash(self.0).into())
    }

    /// How many requests its sender had seen ordered, if it said.
    pub fn anchor(self) -> Option<u64> {
        let anchor = u64::from_le_bytes(*self.0[NONCE_BYTES..].first_chunk()?);
        match self.predecessor() {
            Some(_) => Some(anchor & FOLLOWER_ANCHOR),
            None => (anchor != NO_ANCHOR).then_some(anchor),
        }
    }

    /// The request that must be ordered before this one can be, if it names one.
    pub fn predecessor(self) -> Option<IdPrefix> {
        let nonce = self.0.first_chunk()?;
        (self.0[HEADER_BYTES - 1] == FOLLOWS).then_some(IdPrefix(*nonce))
    }

    /// Whether it was made by [`RequestBuilder::keyed`].
    pub fn is_keyed(self) -> bool {
        self.anchor().is_none() && self.0[..NONCE_BYTES].ends_with(&KEYED)
    }

    /// Its transactions, in order.
    pub fn transactions(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        let mut rest = &self.0[HEADER_BYTES..];
        std::iter::from_fn(move || take_transaction(&mut rest))
    }
}

fn take_transaction<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, after) = rest.split_first_chunk::<LENGTH_BYTES>()?;
    let (transaction, after) = after.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    *rest = after;
    Some(transaction)
}

/// Encodes a request. One builder can make many, reusing its buffer.
#[derive(Clone, Debug)]
pub struct RequestBuilder {
    bytes: Vec<u8>,
    transactions: usize,
}

impl RequestBuilder {
    /// Starts a request. Requests that differ in nothing, the nonce included, are one request.
    pub fn new(nonce: [u8; NONCE_BYTES], anchor: Option<u64>) -> Self {
        let mut builder = Self {
            bytes: Vec::new(),
            transactions: 0,
        };
        builder.restart(nonce, anchor);
        builder
    }

    /// Starts a request that stands for the idempotency key with this hash. In
    /// [version](crate::Version) 3, repeating it within [`KEY_LIFETIME`](crate::limits::KEY_LIFETIME)
    /// orders nothing, however many other requests came between.
    pub fn keyed(key_hash: [u8; 32]) -> Self {
        let mut nonce = std::array::from_fn(|index| key_hash[index]);
        nonce[NONCE_BYTES - KEYED.len()..].copy_from_slice(&KEYED);
        Self::new(nonce, None)
    }

    /// The stamp by which a proposer says that it took the keyed requests after it when the log had
    /// `keyed` of them.
    pub fn stamp(keyed: u64) -> Self {
        let anchor = u64::from(STAMP) << 56 | keyed.min(FOLLOWER_ANCHOR);
        let mut stamp = Self::new([0; NONCE_BYTES], Some(anchor));
        stamp.push(&[]).expect("an empty transaction fits");
        stamp
    }

    /// Forgets the request so far and starts another.
    pub fn restart(&mut self, nonce: [u8; NONCE_BYTES], anchor: Option<u64>) {
        self.transactions = 0;
        self.bytes.clear();
        self.bytes.extend(nonce);
        self.bytes.extend(anchor.unwrap_or(NO_ANCHOR).to_le_bytes());
    }

    /// Forgets the request so far, and starts one that is skipped unless `predecessor` is among the
    /// last W that were ordered. It needs a cluster of [version](crate::Version) 2 or later.
    pub fn restart_after(&mut self, predecessor: RequestId, anchor: u64) {
        let anchor = u64::from(FOLLOWS) << 56 | anchor.min(FOLLOWER_ANCHOR);
        self.restart(predecessor.prefix().0, Some(anchor));
    }

    /// Gives the request so far another anchor, which makes it another request. It must have no
    /// predecessor.
    pub fn set_anchor(&mut self, anchor: u64) {
        self.bytes[NONCE_BYTES..HEADER_BYTES].copy_from_slice(&anchor.to_le_bytes());
    }

    /// Adds a transaction, unless it or the request would be too large.
    pub fn push(&mut self, transaction: &[u8]) -> Result<(), WireError> {
        at_most("a transaction", transaction.len(), TRANSACTION_BYTES_MAX)?;
        let size = self.bytes.len() + LENGTH_BYTES + transaction.len();
        at_most("a request", size, REQUEST_BYTES_MAX)?;
        self.bytes.extend((transaction.len() as u32).to_le_bytes());
        self.bytes.extend_from_slice(transaction);
        self.transactions += 1;
        Ok(())
    }

    /// The number of transactions so far.
    pub fn transactions(&self) -> usize {
        self.transactions
    }

    /// The size of the encoding so far.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// The request, once it has a transaction.
    pub fn request(&self) -> Option<Request<'_>> {
        (self.transactions > 0).then_some(Request(&self.bytes))
    }
}
