//! A batch: requests in one aligned, reference-counted buffer, read in place.

use crate::error::at_most;
use crate::{Digest, Request, RequestId, WireError};
use rkyv::rancor::{Failure, Fallible};
use rkyv::ser::{Allocator, Writer};
use rkyv::util::AlignedVec;
use rkyv::vec::{ArchivedVec, VecResolver};
use rkyv::{Archive, Place, Serialize};
use std::{fmt, sync::Arc};

/// The buffer that a batch's bytes are received into.
pub type BatchBuffer = AlignedVec<16>;

/// The version of the encoding. Logs and exports hold batches, so it is not the wire's.
const FORMAT: u32 = 1;

const DIGEST_CONTEXT: &str = "alea v1 batch digest";

/// Archives as a vector of bytes, with one copy.
struct Bytes<'a>(&'a [u8]);

impl Archive for Bytes<'_> {
    type Archived = ArchivedVec<u8>;
    type Resolver = VecResolver;

    fn resolve(&self, resolver: VecResolver, out: Place<Self::Archived>) {
        ArchivedVec::resolve_from_len(self.0.len(), resolver, out);
    }
}

impl<S: Fallible + Allocator + Writer + ?Sized> Serialize<S> for Bytes<'_> {
    fn serialize(&self, serializer: &mut S) -> Result<VecResolver, S::Error> {
        ArchivedVec::serialize_from_slice(self.0, serializer)
    }
}

#[derive(Archive, Serialize)]
struct Body<'a> {
    version: u32,
    requests: Vec<Bytes<'a>>,
}

/// What the agreement needs to know of a request, so that it never reads one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestSummary {
    /// Its id, computed from its bytes by this process.
    pub id: RequestId,
    /// Its anchor.
    pub anchor: Option<u64>,
    /// The number of its transactions.
    pub transactions: u32,
    /// The size of its encoding.
    pub bytes: u32,
}

impl RequestSummary {
    /// Hashes and measures a request.
    pub fn of(request: Request<'_>) -> Self {
        Self::new(request, request.id(), request.transactions().count() as u32)
    }

    /// Its count, if it is a [stamp](crate::RequestBuilder::stamp).
    pub fn stamp(&self) -> Option<u64> {
        let anchor = self
            .anchor
            .filter(|it| it >> 56 == u64::from(super::request::STAMP))?;
        Some(anchor << 8 >> 8)
    }

    /// Whether it is a reconfiguration message or a stamp: the protocol's own, which no client may
    /// submit and no application sees.
    pub fn is_internal(&self) -> bool {
        self.stamp().is_some() || crate::membership::SignedReconfigMessage::is_carried_by(self)
    }

    fn new(request: Request<'_>, id: RequestId, transactions: u32) -> Self {
        Self {
            id,
            anchor: request.anchor(),
            transactions,
            bytes: request.bytes().len() as u32,
        }
    }
}

/// A validated list of requests with their ids. Cloning shares the buffer.
#[derive(Clone)]
pub struct Batch(Arc<Shared>);

struct Shared {
    buffer: BatchBuffer,
    summaries: Vec<RequestSummary>,
    digest: Digest,
    transactions: usize,
}

impl Batch {
    /// The size of a batch of `requests` requests whose encodings add up to `request_bytes`.
    pub fn encoded_size(requests: usize, request_bytes: usize) -> usize {
        request_bytes.next_multiple_of(4)
            + requests * size_of::<ArchivedVec<u8>>()
            + size_of::<ArchivedBody<'_>>()
    }

    /// Copies requests into a batch and hashes them.
    pub fn new<'a>(requests: impl IntoIterator<Item = Request<'a>>) -> Self {
        let requests: Vec<_> = requests.into_iter().map(Request::bytes).collect();
        let summaries = summarise(&requests).expect("a `Request` is well formed");
        Self::from_hashed(requests.into_iter().map(Request).zip(summaries))
    }

    /// Copies requests into a batch, reusing their summaries so that no byte is hashed twice.
    ///
    /// # Panics
    /// If the batch would be over 2 GiB, four times the highest limit.
    pub fn from_hashed<'a>(items: impl IntoIterator<Item = (Request<'a>, RequestSummary)>) -> Self {
        let (requests, summaries): (Vec<_>, Vec<_>) = items
            .into_iter()
            .map(|(request, summary)| (Bytes(request.bytes()), summary))
            .unzip();
        let request_bytes = requests.iter().map(|bytes| bytes.0.len()).sum();
        let buffer = BatchBuffer::with_capacity(Self::encoded_size(requests.len(), request_bytes));
        let body = Body {
            version: FORMAT,
            requests,
        };
        let buffer = rkyv::api::high::to_bytes_in::<_, Failure>(&body, buffer)
            .expect("a batch within the limits serialises");
        Self::assemble(buffer, summaries)
    }

    /// Validates untrusted bytes and hashes each request, keeping the buffer.
    pub fn validate(buffer: BatchBuffer, requests_max: usize) -> Result<Self, WireError> {
        let body = checked_body(&buffer, requests_max)?;
        let requests: Vec<_> = body.requests.iter().map(ArchivedVec::as_slice).collect();
        let summaries = summarise(&requests)?;
        Ok(Self::assemble(buffer, summaries))
    }

    /// Like [`Batch::validate`], for bytes that are not in an aligned buffer yet.
    pub fn from_bytes(bytes: &[u8], requests_max: usize) -> Result<Self, WireError> {
        let mut buffer = BatchBuffer::with_capacity(bytes.len());
        buffer.extend_from_slice(bytes);
        Self::validate(buffer, requests_max)
    }

    fn assemble(buffer: BatchBuffer, summaries: Vec<RequestSummary>) -> Self {
        // One long input lets BLAKE3 use its wide lanes.
        let ids: Vec<[u8; 32]> = summaries.iter().map(|summary| summary.id.0).collect();
        Self(Arc::new(Shared {
            digest: Digest(blake3::derive_key(DIGEST_CONTEXT, ids.as_flattened())),
            transactions: summaries.iter().map(|s| s.transactions as usize).sum(),
            buffer,
            summaries,
        }))
    }

    /// The encoding. Batches with one digest have encodings of one length.
    pub fn bytes(&self) -> &[u8] {
        &self.0.buffer
    }

    /// The hash of the requests' ids.
    pub fn digest(&self) -> Digest {
        self.0.digest
    }

    /// One summary per request.
    pub fn summaries(&self) -> &[RequestSummary] {
        &self.0.summaries
    }

    /// The number of transactions in all requests.
    pub fn transactions(&self) -> usize {
        self.0.transactions
    }

    /// The request at `index`.
    ///
    /// # Panics
    /// If there are not that many.
    pub fn request(&self, index: usize) -> Request<'_> {
        Request(&self.body().requests[index])
    }

    /// The requests, in order.
    pub fn requests(&self) -> impl ExactSizeIterator<Item = Request<'_>> + Clone {
        self.body().requests.iter().map(|bytes| Request(bytes))
    }

    /// The requests whose indexes are not in the ascending list `skipped`.
    pub fn requests_except<'a>(
        &'a self,
        skipped: &'a [u32],
    ) -> impl Iterator<Item = (Request<'a>, &'a RequestSummary)> {
        let mut skipped = skipped.iter().copied().peekable();
        (0..)
            .zip(self.requests().zip(self.summaries()))
            .filter_map(move |(index, item)| skipped.next_if_eq(&index).is_none().then_some(item))
    }

    /// A copy that has only the [requests that are not `skipped`](Self::requests_except).
    pub fn without(&self, skipped: &[u32]) -> Self {
        let kept = self.requests_except(skipped);
        Self::from_hashed(kept.map(|(request, summary)| (request, *summary)))
    }

    fn body(&self) -> &ArchivedBody<'_> {
        // SAFETY: the buffer was serialised from a `Body` or validated as one when this batch
        // was made, and nothing can change it since.
        unsafe { rkyv::access_unchecked(&self.0.buffer) }
    }
}

/// Hashing comes first, and streams each request into the cache. Walking its lengths before that
/// would miss the cache once per transaction.
fn summarise(requests: &[&[u8]]) -> Result<Vec<RequestSummary>, WireError> {
    let mut summaries = Vec::with_capacity(requests.len());
    crate::hashing::for_each_id(requests, |bytes, id| {
        let transactions = Request::count_transactions(bytes)?;
        summaries.push(RequestSummary::new(Request(bytes), id, transactions));
        Ok(())
    })?;
    Ok(summaries)
}

fn checked_body(buffer: &[u8], requests_max: usize) -> Result<&ArchivedBody<'_>, WireError> {
    let malformed = WireError::Malformed("batch");
    let Ok(body) = rkyv::access::<ArchivedBody<'_>, Failure>(buffer) else {
        return Err(malformed);
    };
    if body.version != FORMAT {
        return Err(malformed);
    }
    at_most("a batch's request count", body.requests.len(), requests_max)?;
    // Slack in an archive would be storage that no digest covers.
    let request_bytes = body.requests.iter().map(|bytes| bytes.len()).sum();
    if buffer.len() != Batch::encoded_size(body.requests.len(), request_bytes) {
        return Err(malformed);
    }
    Ok(body)
}

impl PartialEq for Batch {
    fn eq(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }
}

impl Eq for Batch {}

impl fmt::Debug for Batch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (digest, requests) = (self.digest(), self.summaries().len());
        write!(formatter, "Batch({digest:?}, {requests} requests)")
    }
}
