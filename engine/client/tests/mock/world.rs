//! The log that the mock replicas share, and the switches that tests set.

use std::collections::{HashMap, HashSet, VecDeque};

use alea_client::Status;
use alea_wire::client::{BlockHeader, Outcome};
use alea_wire::{Batch, Entry, IdPrefix, LedgerState, RequestBuilder, RequestId, chain};

use crate::cluster::{Conduct, INVALID};

#[derive(Default)]
pub struct World {
    pub conduct: Vec<Conduct>,
    /// What each replica says of itself, besides its id and its log.
    pub statuses: Vec<Status>,
    /// The requests that replicas hoard, oldest first.
    pub hoard: VecDeque<Batch>,
    pub blocks: Vec<(BlockHeader, Batch)>,
    pub oldest: u64,
    /// Before each of this many submissions, others' requests use up an anchor's lifetime.
    pub delays: usize,
    /// How many requests each replica was given.
    pub submitted: Vec<usize>,
    pub ledger: LedgerState,
    /// How many connections were accepted.
    pub connections: usize,
    /// Raising it closes every open connection.
    pub evictions: usize,
    pub window: u64,
    /// Each ordered request's position and number.
    pub ordered: HashMap<RequestId, (u64, u64)>,
    pub prefixes: HashSet<IdPrefix>,
}

fn request_of(transaction: &[u8]) -> RequestBuilder {
    let mut builder = RequestBuilder::new(rand::random(), None);
    builder.push(transaction).unwrap();
    builder
}

impl World {
    /// Orders other clients' requests, whose transactions are empty.
    pub fn order_noise(&mut self, requests: u64) {
        let builders: Vec<_> = (0..requests).map(|_| request_of(b"")).collect();
        self.order(Batch::new(
            builders.iter().filter_map(RequestBuilder::request),
        ));
    }

    /// The positions and transactions in the log, less the noise.
    pub fn log(&self) -> Vec<(u64, Vec<u8>)> {
        let requests = self
            .blocks
            .iter()
            .flat_map(|(header, batch)| batch.requests_except(&header.skipped));
        let transactions = requests
            .flat_map(|(request, _)| request.transactions())
            .map(Vec::from);
        (0..)
            .zip(transactions)
            .filter(|(_, transaction)| !transaction.is_empty())
            .collect()
    }

    /// Drops the whole log, and the memory that it took.
    pub fn forget(&mut self) {
        (self.blocks, self.ordered, self.prefixes) = Default::default();
        self.oldest = self.ledger.position;
    }

    pub fn order(&mut self, batch: Batch) {
        let (before, mut entries, mut skipped) = (self.ledger, vec![], vec![]);
        for ((request, summary), index) in batch.requests().zip(batch.summaries()).zip(0..) {
            let early = summary
                .anchor
                .is_some_and(|anchor| anchor > self.ledger.requests);
            if early
                || request
                    .predecessor()
                    .is_some_and(|it| !self.prefixes.contains(&it))
                || self.outcome(summary.id, summary.anchor).is_some()
                || request.transactions().any(|t| t == INVALID)
            {
                skipped.push(index);
                continue;
            }
            self.ordered
                .insert(summary.id, (self.ledger.position, self.ledger.requests));
            self.prefixes.insert(summary.id.prefix());
            entries.push(Entry {
                id: summary.id,
                position: self.ledger.position,
            });
            self.ledger.requests += 1;
            self.ledger.position += u64::from(summary.transactions);
        }
        self.ledger.log_hash = chain(before.log_hash, &entries);
        if !entries.is_empty() {
            let header = BlockHeader {
                position: before.position,
                previous: before.log_hash,
                ledger: self.ledger,
                skipped,
            };
            self.blocks.push((header, batch));
        }
    }

    pub fn outcome(&self, id: RequestId, anchor: Option<u64>) -> Option<Outcome> {
        let age = |count: u64| self.ledger.requests.saturating_sub(count);
        match self.ordered.get(&id) {
            Some(&(position, number)) if age(number) <= self.window => {
                Some(Outcome::Ordered { position })
            }
            _ if age(anchor?) > self.window => Some(Outcome::TooOld),
            _ => (age(anchor?) > self.window / 2).then_some(Outcome::Expired),
        }
    }
}
