//! The requests that a replica has to propose.
//!
//! HoneyBadger picks its B/N at random from the first B, so that replicas which hold the same
//! requests seldom propose the same. A request stays among the first B once it is there, so it has
//! its chance in every epoch. One that was left out of an epoch keeps its place, here and with the
//! helper: if it lingered, both would propose it. The Dumbos take the oldest.

use crate::Kind;
use alea_protocol::{Ledger, Settings, Standing};
use alea_wire::{Batch, ReplicaId, RequestSummary};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::collections::{HashSet, VecDeque};

struct Waiting {
    batch: Batch,
    index: usize,
    /// This replica, or the one that handed the request over.
    origin: ReplicaId,
    /// Whether no replica has proposed it yet, for all this one knows.
    is_fresh: bool,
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
    /// What makes the pick, if it is random.
    random: Option<ChaCha8Rng>,
}

impl Buffer {
    pub fn new(kind: Kind, settings: Settings) -> Self {
        Self {
            transactions_max: settings
                .batch_size
                .div_ceil(settings.parameters.committee.size()),
            settings,
            proposed: Vec::new(),
            waiting: VecDeque::new(),
            own: Load::default(),
            random: (kind == Kind::HoneyBadger).then(|| ChaCha8Rng::seed_from_u64(settings.seed)),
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
                is_fresh: origin == self.settings.me,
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

    /// Shuffles the fresh requests among the first B transactions, unless a proposal takes them all.
    fn shuffle(&mut self) {
        let Some(random) = &mut self.random else {
            return;
        };
        let (mut first, mut places) = (Load::default(), Vec::new());
        while first.transactions < self.settings.batch_size
            && let Some(request) = self.waiting.get(first.requests)
        {
            places.extend(request.is_fresh.then_some(first.requests));
            first = first.with(request);
        }
        if first.transactions > self.transactions_max {
            for (before, &place) in places.iter().enumerate() {
                let other = places[random.random_range(0..=before)];
                self.waiting.swap(place, other);
            }
        }
    }

    /// As many requests as fit in a proposal, and at least one if any waits.
    pub fn propose(&mut self, ledger: &Ledger) -> Option<Batch> {
        self.shuffle();
        let mut load = Load::default();
        while let Some(next) = self.waiting.front()
            && (load.requests == 0 || self.fits(load.with(next)))
            && let Some(request) = self.waiting.pop_front()
        {
            if request.is_open(ledger) {
                load = load.with(&request);
                self.proposed.push(Waiting {
                    is_fresh: false,
                    ..request
                });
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

#[cfg(test)]
mod tests {
    use super::*;
    use alea_wire::RequestBuilder;

    /// The transactions 0 to 39, as a replica with B = 16 and N = 4 proposes them.
    fn proposals(kind: Kind, seed: u64) -> Vec<Vec<u8>> {
        let mut settings = crate::costs::settings(4, 0);
        (settings.batch_size, settings.seed) = (16, seed);
        let ledger = Ledger::empty(&settings);
        let mut buffer = Buffer::new(kind, settings);
        for number in 0..40 {
            let mut request = RequestBuilder::new([number; 16], None);
            request.push(&[number]).unwrap();
            buffer.push(settings.me, &Batch::new(request.request()));
        }
        let next = || {
            let batch = buffer.propose(&ledger)?;
            buffer.settle(true, &[]);
            let transactions = batch.requests().flat_map(|request| request.transactions());
            Some(transactions.map(|bytes| bytes[0]).collect())
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn honey_badger_picks_from_the_first_b_and_leaves_nothing_out() {
        let mut first_picks = HashSet::new();
        for seed in 0..50 {
            let picks = proposals(Kind::HoneyBadger, seed);
            assert_eq!(picks, proposals(Kind::HoneyBadger, seed));
            assert!(picks.iter().all(|pick| pick.len() == 4));
            first_picks.extend(picks[0].clone());
            let mut all = picks.concat();
            all.sort_unstable();
            assert_eq!(all, Vec::from_iter(0..40));
        }
        assert_eq!(first_picks, HashSet::from_iter(0..16));
    }

    #[test]
    fn the_dumbos_take_the_oldest() {
        for kind in [Kind::Dumbo1, Kind::Dumbo2] {
            assert_eq!(proposals(kind, 0).concat(), Vec::from_iter(0..40));
        }
    }
}
