//! Packs transactions into requests, and requests into the payload of one `Submit`.
//!
//! Where the cluster's version allows it, each request names the one before as its predecessor.

use alea_wire::{Batch, RequestBuilder, RequestId, RequestSummary, Version};

use super::intake::Intake;

/// The default size of a request: large enough that its id, receipts and entry cost nothing.
const BUNDLE_BYTES: usize = 64 << 10;
/// A payload ends once it has this many bytes or requests. With one largest request more, it is
/// still within the wire's limit.
const PAYLOAD_BYTES: usize = 256 << 10;
const PAYLOAD_REQUESTS: usize = 1024;
/// Builders past the first few keep their buffers only while these are small.
const LARGE_BUILDERS: usize = 8;
const SMALL_BUILDER_BYTES: usize = 4096;

#[derive(Default)]
pub struct Packer {
    bundle: Option<usize>,
    /// Counts up from a random start, so no two requests of any clients are the same.
    nonce: u128,
    /// It may change only between two chains.
    pub is_chained: bool,
    /// The request that the next one follows.
    last: Option<RequestId>,
    builders: Vec<RequestBuilder>,
    /// In a chain, each request is hashed as soon as it is whole, for the next to name.
    summaries: Vec<RequestSummary>,
    used: usize,
    bytes: usize,
}

impl Packer {
    pub fn new(bundle: Option<usize>, version: Version, nonce: u128) -> Self {
        Self {
            bundle,
            nonce,
            is_chained: version.has_predecessors(),
            ..Self::default()
        }
    }

    /// Packs waiting transactions into at most `requests` requests of at most `batch_size` each.
    pub fn pack(
        &mut self,
        intake: &mut Intake,
        anchor: u64,
        batch_size: usize,
        requests: usize,
    ) -> Option<Batch> {
        let count_max = self.bundle.unwrap_or(usize::MAX).min(batch_size);
        let bytes_max = self.bundle.map_or(BUNDLE_BYTES, |_| usize::MAX);
        while intake.peek().is_some() && self.used < requests && !self.is_full() {
            let builder = self.begin(anchor);
            while let Some(transaction) = intake.peek() {
                let fits = builder.transactions() < count_max
                    && builder.size() + transaction.len() <= bytes_max;
                if (builder.transactions() > 0 && !fits) || builder.push(transaction).is_err() {
                    break;
                }
                intake.advance();
            }
            self.end();
        }
        self.finish()
    }

    /// Adds a request of `transactions`, which were all in one request before.
    pub fn repack<'a>(&mut self, transactions: impl Iterator<Item = &'a [u8]>, anchor: u64) {
        let builder = self.begin(anchor);
        for transaction in transactions {
            builder.push(transaction).expect("it fitted before");
        }
        self.end();
    }

    /// The next request follows none. The fate of all earlier ones must be known.
    pub fn start_chain(&mut self) {
        self.last = None;
    }

    pub fn is_full(&self) -> bool {
        self.used >= PAYLOAD_REQUESTS || self.bytes >= PAYLOAD_BYTES
    }

    /// The payload so far, if there is one.
    pub fn finish(&mut self) -> Option<Batch> {
        let used = &mut self.builders[..std::mem::take(&mut self.used)];
        self.bytes = 0;
        let requests = used.iter().filter_map(RequestBuilder::request);
        let batch = (!used.is_empty()).then(|| match self.is_chained {
            true => Batch::from_hashed(requests.zip(self.summaries.drain(..))),
            false => Batch::new(requests),
        });
        for builder in used.iter_mut().skip(LARGE_BUILDERS) {
            if builder.size() > SMALL_BUILDER_BYTES {
                *builder = RequestBuilder::new([0; 16], None);
            }
        }
        batch
    }

    fn begin(&mut self, anchor: u64) -> &mut RequestBuilder {
        if self.used == self.builders.len() {
            self.builders.push(RequestBuilder::new([0; 16], None));
        }
        self.nonce = self.nonce.wrapping_add(1);
        self.used += 1;
        let builder = &mut self.builders[self.used - 1];
        match self.last {
            Some(last) => builder.restart_after(last, anchor),
            None => builder.restart(self.nonce.to_le_bytes(), Some(anchor)),
        }
        builder
    }

    fn end(&mut self) {
        let builder = &self.builders[self.used - 1];
        self.bytes += builder.size();
        if let Some(request) = builder.request().filter(|_| self.is_chained) {
            let summary = RequestSummary::of(request);
            self.last = Some(summary.id);
            self.summaries.push(summary);
        }
    }
}
