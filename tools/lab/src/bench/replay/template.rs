//! One encoded batch, which stands for any number: new nonces make its requests new.
//!
//! Its requests are equal but for their nonces, so only a few are kept, and those stay in the cache.

use alea_wire::{Batch, ReplicaId, RequestBuilder};
use rand::RngCore;

/// The client library's limit on a request, if it is given none in transactions.
const BUNDLE_BYTES: usize = 64 << 10;
/// The most bytes in a piece of several requests.
const PIECE_BYTES: usize = 256 << 10;
/// A piece starts this far into its buffer. rustls copies it to five bytes past the start of a page,
/// and some AMD CPUs copy many times slower if the source lies just before that in its own page.
const SKEW: usize = 2048;

/// The most that a template may hold. It holds one request even so.
#[derive(Clone, Copy)]
pub struct Room {
    pub transactions: usize,
    pub requests: usize,
    pub bytes: usize,
}

#[derive(Clone)]
pub struct Template {
    /// After `SKEW` bytes, as many requests as make one piece.
    run: Vec<u8>,
    /// What follows the requests in the encoding.
    tail: Vec<u8>,
    request_bytes: usize,
    pub requests: usize,
    pub transactions: usize,
}

impl Template {
    /// Fills `room` with requests that are bundled as the client library would.
    pub fn new(transaction_bytes: usize, bundle: Option<usize>, room: Room) -> Self {
        let mut transaction = vec![0; transaction_bytes];
        rand::rng().fill_bytes(&mut transaction);
        let mut builder = RequestBuilder::new(Default::default(), None);
        let empty = builder.size();
        builder.push(&transaction).expect("its size was checked");
        let fitting = (BUNDLE_BYTES - empty) / (builder.size() - empty);
        let wanted = bundle.unwrap_or(fitting).min(room.transactions);
        while builder.transactions() < wanted && builder.push(&transaction).is_ok() {}
        let request = builder.request().expect("it has a transaction");
        let fits = |count: &usize| {
            count * builder.transactions() <= room.transactions
                && Batch::encoded_size(*count, count * builder.size()) <= room.bytes
        };
        let count = (2..=room.requests).take_while(fits).last().unwrap_or(1);
        let batch = Batch::new(std::iter::repeat_n(request, count));
        let request_bytes = builder.size();
        let (body, tail) = batch.bytes().split_at(count * request_bytes);
        assert!(
            body.chunks(request_bytes).all(|r| r == request.bytes()),
            "a batch's encoding starts with its requests, back to back"
        );
        let per_piece = (PIECE_BYTES / request_bytes).clamp(1, count);
        Self {
            run: [&[0; SKEW], &body[..per_piece * request_bytes]].concat(),
            tail: tail.to_vec(),
            request_bytes,
            requests: count,
            transactions: batch.transactions(),
        }
    }

    /// The encoding of the batch with this number in `queue`. No two have a request in common.
    pub fn stamp(&mut self, queue: ReplicaId, number: u64) -> Pieces<'_> {
        Pieces {
            template: self,
            first_nonce: u128::from(number) << 64 | u128::from(queue.0) << 32,
            given: Some(0),
        }
    }
}

/// An encoding, a piece at a time.
pub struct Pieces<'a> {
    template: &'a mut Template,
    first_nonce: u128,
    /// How many requests were given. `None` after the tail.
    given: Option<usize>,
}

impl Pieces<'_> {
    pub fn bytes(&self) -> usize {
        self.template.requests * self.template.request_bytes + self.template.tail.len()
    }

    pub fn next_piece(&mut self) -> Option<&[u8]> {
        let (template, given) = (&mut *self.template, self.given.take()?);
        let size = template.request_bytes;
        let run = &mut template.run[SKEW..];
        let count = (run.len() / size).min(template.requests - given);
        if count == 0 {
            return Some(&template.tail);
        }
        self.given = Some(given + count);
        let piece = &mut run[..count * size];
        for (nonce, request) in (self.first_nonce + given as u128..).zip(piece.chunks_mut(size)) {
            request[..size_of::<u128>()].copy_from_slice(&nonce.to_le_bytes());
        }
        Some(piece)
    }
}
