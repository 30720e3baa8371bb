//! A request's id, from one small transaction to a full bundle, and a block's leaf of the log's tree.

mod common;

use std::hint::black_box;

use alea_wire::{Entry, RequestId, tree};
use common::{TRANSACTION_BYTES, requests};
use criterion::Throughput;

fn main() {
    common::run(|criterion| {
        let mut group = criterion.benchmark_group("hash");
        for bundle in [1, 16, 256, 4096] {
            let requests = requests(1, bundle, TRANSACTION_BYTES);
            let request = requests[0].request().unwrap();
            group.throughput(Throughput::Bytes(request.bytes().len() as u64));
            group.bench_function(format!("bundle={bundle}"), |bencher| {
                bencher.iter(|| black_box(request).id())
            });
        }
        // A full batch of bundles, and one of single transactions.
        for requests in [64, 16_384] {
            let id = RequestId([1; 32]);
            let entries = Vec::from_iter((0..requests).map(|position| Entry { id, position }));
            group.throughput(Throughput::Elements(requests));
            group.bench_function(format!("tree/requests={requests}"), |bencher| {
                bencher.iter(|| tree::block_root(black_box(&entries)))
            });
        }
    });
}
