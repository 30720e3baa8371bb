//! Building a batch from hashed requests, and validating and hashing one from a peer.

mod common;

use alea_wire::{Batch, BatchBuffer, RequestSummary};
use common::{TRANSACTION_BYTES, requests};
use criterion::{BatchSize, Throughput};

const TRANSACTIONS: usize = 8192;

fn main() {
    common::run(|criterion| {
        let mut group = criterion.benchmark_group("batch");
        group.throughput(Throughput::Elements(TRANSACTIONS as u64));
        for bundle in [1, 256] {
            let builders = requests(TRANSACTIONS / bundle, bundle, TRANSACTION_BYTES);
            let requests = builders.iter().map(|builder| builder.request().unwrap());
            let hashed: Vec<_> = requests
                .map(|request| (request, RequestSummary::of(request)))
                .collect();
            let build = || Batch::from_hashed(hashed.iter().copied());
            group.bench_function(format!("build/bundle={bundle}"), |bencher| {
                bencher.iter(build)
            });

            let batch = build();
            let receive = || {
                let mut buffer = BatchBuffer::new();
                buffer.extend_from_slice(batch.bytes());
                buffer
            };
            group.bench_function(format!("validate/bundle={bundle}"), |bencher| {
                bencher.iter_batched(
                    receive,
                    |buffer| Batch::validate(buffer, TRANSACTIONS).unwrap(),
                    BatchSize::PerIteration,
                );
            });
        }
    });
}
