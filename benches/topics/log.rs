//! Storing and ordering one batch in one synced commit.
//!
//! `memory` is the log's own work. `file` adds buffered writes and `fdatasync` on the build's
//! disk. A replica uses direct I/O instead, whose cost `alea bench` shows under its storage role.

mod common;

use alea_log::{Disk, MemoryDisk, Options, StdDisk, block_on};
use alea_protocol::Ledger;
use alea_wire::ReplicaId;
use common::TRANSACTION_BYTES;
use criterion::{BatchSize, Criterion, Throughput};

fn append(
    criterion: &mut Criterion,
    name: &str,
    disk: impl Disk + Clone,
    (count, bundle): (usize, usize),
) {
    let settings = common::settings(1, ReplicaId(0));
    let options = Options {
        segment_bytes: 64 << 20,
        retention_bytes: 256 << 20,
        keep_from: u64::MAX,
        seed: rand::random(),
    };
    let (mut log, _) = common::log(disk, &settings, options)();
    let mut ledger = Ledger::empty(&settings);
    let mut group = criterion.benchmark_group(format!("log append/{name}"));
    group.throughput(Throughput::Bytes(
        (count * bundle * TRANSACTION_BYTES) as u64,
    ));
    group.bench_function(format!("{} transactions", count * bundle), |bencher| {
        bencher.iter_batched_ref(
            || common::next_block(&mut ledger, count, bundle),
            |records| block_on(log.commit(records)).unwrap(),
            BatchSize::PerIteration,
        );
    });
}

fn main() {
    common::run(|criterion| {
        for shape in [(1, 1), (32, 256)] {
            append(criterion, "memory", MemoryDisk::new(0), shape);
            let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
            append(criterion, "file", StdDisk::new(directory.path()), shape);
        }
    });
}
