//! The deduplication window when it is full, at the default W.

mod common;

use std::cell::{LazyCell, RefCell};

use alea_protocol::{Ledger, Standing};
use alea_wire::peer::Certificate;
use alea_wire::{Batch, Digest, ReplicaId, Request, RequestId, RequestSummary, Signature, Slot};
use criterion::{BatchSize, Throughput};

const REQUESTS: usize = 4096;

/// The ledger reads only summaries, so random ids spare hashing millions of requests.
fn fresh_batch(request: Request<'_>) -> Batch {
    let summary = RequestSummary::of(request);
    Batch::from_hashed((0..REQUESTS).map(|_| {
        (
            request,
            RequestSummary {
                id: RequestId(rand::random()),
                ..summary
            },
        )
    }))
}

/// Returns how many requests were new.
fn append(ledger: &mut Ledger, batch: &Batch) -> usize {
    let proof = Certificate {
        queue: ReplicaId(0),
        slot: Slot(0),
        digest: Digest::default(),
        signature: Signature([0; 48]),
    };
    ledger
        .append(ledger.state().round, proof, batch)
        .entries
        .len()
}

fn main() {
    let requests = common::requests(1, 1, 0);
    let fresh = || fresh_batch(requests[0].request().unwrap());
    let ledger = LazyCell::new(|| {
        let settings = common::settings(4, ReplicaId(0));
        let mut ledger = Ledger::empty(&settings);
        while ledger.state().requests <= settings.parameters.window {
            append(&mut ledger, &fresh());
        }
        RefCell::new(ledger)
    });
    common::run(|criterion| {
        let mut group = criterion.benchmark_group("window");
        group.throughput(Throughput::Elements(REQUESTS as u64));
        group.bench_function("order and evict", |bencher| {
            let ledger = &mut ledger.borrow_mut();
            bencher.iter_batched_ref(
                fresh,
                |batch| assert_eq!(append(ledger, batch), REQUESTS),
                BatchSize::PerIteration,
            );
        });
        group.bench_function("look up unknown ids", |bencher| {
            let ledger = ledger.borrow();
            let look_up = |batch: &mut Batch| {
                assert!(
                    batch
                        .summaries()
                        .iter()
                        .all(|request| ledger.standing(&request.id, None) == Standing::Open)
                );
            };
            bencher.iter_batched_ref(fresh, look_up, BatchSize::PerIteration);
        });
    });
}
