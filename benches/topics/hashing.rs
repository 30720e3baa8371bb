//! A request's id, from one small transaction to a full bundle.

mod common;

use std::hint::black_box;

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
    });
}
