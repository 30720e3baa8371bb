//! The requests that a replica has to propose, first come first served.
//!
//! The papers have clients send everything to every replica, which then picks at random to avoid
//! duplicates. Here a client uses one replica, as it does with Alea, so the oldest are the best pick.

use alea_protocol::{Ledger, Settings, Standing};
use alea_wire::{Batch, ReplicaId, RequestSummary};
use std::collections::{HashSet, VecDeque};

struct Waiting {
    batch: Batch,
    index: usize,
    /// This replica, or the one that handed the request over.
    origin: ReplicaId,
}

impl Waiting {
    fn summary(&self) -> RequestSummary {
        self.batch.summaries()[self.index]
    }

    fn is_open(&self, ledger: &Ledger) -> bool {
        let RequestSummary { id, anchor, .. } = self.summary();
        ledger.standing(&id, anchor) == Standing::Open
    }
}

#[derive(Clone, Copy, Default)]
struct Load {
    requests: usize,
    transactions: usize,
    bytes: usize,
}

impl Load {
    fn with(self, request: &Waiting) -> Self {
        Self {
            requests: self.requests + 1,
            transactions: self.transactions + request.summary().transactions as usize,
            bytes: self.bytes + request.summary().bytes as usize,
        }
    }
}

pub struct Buffer {
    settings: Settings,
    /// B/N.
    transactions_max: usize,
    proposed: Vec<Waiting>,
    waiting: VecDeque<Waiting>,
    /// What this replica's own clients have in `waiting`.
    own: Load,
}

impl Buffer {
    pub fn new(settings: Settings) -> Self {
        Self {
            transactions_max: settings
                .batch_size
                .div_ceil(settings.parameters.committee.size()),
            settings,
            proposed: Vec::new(),
            waiting: VecDeque::new(),
            own: Load::default(),
        }
    }

    fn fits(&self, load: Load) -> bool {
        let parameters = self.settings.parameters;
        load.transactions <= self.transactions_max
            && load.requests <= parameters.batch_requests_max()
            && Batch::encoded_size(load.requests, load.bytes) <= parameters.batch_bytes_max
    }

    pub fn has_room(&self) -> bool {
        self.own.transactions < self.transactions_max && self.fits(self.own)
    }

    pub fn bytes(&self) -> usize {
        self.own.bytes
    }

    pub fn push(&mut self, origin: ReplicaId, batch: &Batch) {
        for index in 0..batch.summaries().len() {
            let request = Waiting {
                batch: batch.clone(),
                index,
                origin,
            };
            if origin == self.settings.me {
                self.own = self.own.with(&request);
            }
            self.waiting.push_back(request);
        }
    }

    /// Takes on a peer's requests, unless some of its earlier ones still wait.
    pub fn adopt(&mut self, origin: ReplicaId, batch: &Batch, ledger: &Ledger) {
        self.waiting
            .retain(|request| request.origin != origin || request.is_open(ledger));
        if self.waiting.iter().all(|request| request.origin != origin) {
            self.push(origin, batch);
        }
    }

    /// The oldest requests that fit in a proposal, and at least one if any waits.
    pub fn propose(&mut self, ledger: &Ledger) -> Option<Batch> {
        let mut load = Load::default();
        while let Some(next) = self.waiting.front()
            && (load.requests == 0 || self.fits(load.with(next)))
            && let Some(request) = self.waiting.pop_front()
        {
            if request.is_open(ledger) {
                load = load.with(&request);
                self.proposed.push(request);
            }
        }
        self.recount();
        let requests = self
            .proposed
            .iter()
            .map(|request| (request.batch.request(request.index), request.summary()));
        (load.requests > 0).then(|| Batch::from_hashed(requests))
    }

    /// Ends an epoch that delivered `batches`. Returns whether some proposed request must try again.
    pub fn settle(&mut self, chosen: bool, batches: &[(ReplicaId, Batch)]) -> bool {
        let mut left = std::mem::take(&mut self.proposed);
        left.retain(|_| !chosen);
        let me = self.settings.me;
        if left.is_empty() && self.waiting.iter().all(|request| request.origin == me) {
            return false;
        }
        let delivered: HashSet<_> = batches
            .iter()
            .flat_map(|(_, batch)| batch.summaries())
            .map(|request| request.id)
            .collect();
        // The ledger does not remember what it skipped, which would be handed around for ever.
        self.waiting
            .retain(|request| request.origin == me || !delivered.contains(&request.summary().id));
        left.retain(|request| !delivered.contains(&request.summary().id));
        let again = !left.is_empty();
        left.into_iter()
            .rev()
            .for_each(|request| self.waiting.push_front(request));
        self.recount();
        again
    }

    fn recount(&mut self) {
        let own = self
            .waiting
            .iter()
            .filter(|request| request.origin == self.settings.me);
        self.own = own.fold(Load::default(), Load::with);
    }
}
