//! Packs transactions into requests, and requests into the payload of one `Submit`.

use alea_wire::{Batch, Request, RequestBuilder};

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

pub struct Packer {
    bundle: Option<usize>,
    /// Counts up from a random start, so no two requests of any clients are the same.
    nonce: u128,
    builders: Vec<RequestBuilder>,
    used: usize,
    bytes: usize,
}

impl Packer {
    pub fn new(bundle: Option<usize>) -> Self {
        Self {
            bundle,
            nonce: rand::random(),
            builders: Vec::new(),
            used: 0,
            bytes: 0,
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
            self.bytes += builder.size();
        }
        self.finish()
    }

    /// Adds a copy of an expired request, with a new nonce and anchor.
    pub fn repack(&mut self, request: Request<'_>, anchor: u64) {
        let builder = self.begin(anchor);
        for transaction in request.transactions() {
            builder.push(transaction).expect("it fitted before");
        }
        self.bytes += builder.size();
    }

    pub fn is_full(&self) -> bool {
        self.used >= PAYLOAD_REQUESTS || self.bytes >= PAYLOAD_BYTES
    }

    /// The payload so far, if there is one.
    pub fn finish(&mut self) -> Option<Batch> {
        let used = &mut self.builders[..std::mem::take(&mut self.used)];
        self.bytes = 0;
        let batch =
            (!used.is_empty()).then(|| Batch::new(used.iter().filter_map(RequestBuilder::request)));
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
        builder.restart(self.nonce.to_le_bytes(), Some(anchor));
        builder
    }
}
