//! Storing and ordering one batch in one synced commit.
//!
//! `memory` is the log's own work. `file` adds buffered writes and `fdatasync` on the build's
//! disk. A replica uses direct I/O instead, whose cost `alea bench` shows under its storage role.

mod common;

use std::sync::Arc;

use alea_log::{Disk, Identity, Log, MemoryDisk, Options, StdDisk, block_on};
use alea_protocol::Ledger;
use alea_wire::peer::Proof;
use alea_wire::store::{Fence, Record};
use alea_wire::{Batch, ReplicaId, Round, Signature, Slot};
use common::{TRANSACTION_BYTES, requests};
use criterion::{BatchSize, Criterion, Throughput};

fn append(
    criterion: &mut Criterion,
    name: &str,
    disk: impl Disk + Clone,
    (count, bundle): (usize, usize),
) {
    let queue = ReplicaId(0);
    let settings = common::settings(1, queue);
    let identity = Identity {
        parameters: settings.parameters,
        replica: queue,
    };
    let options = Options {
        segment_bytes: 64 << 20,
        retention_bytes: 256 << 20,
        keep_from: u64::MAX,
        seed: rand::random(),
    };
    block_on(Log::create(
        alea_wire::Version::LATEST,
        disk.clone(),
        identity,
        Fence::None,
    ))
    .unwrap();
    let (mut log, _) = block_on(Log::open(disk, identity, None, options)).unwrap();
    log.set_covered(true);
    let mut ledger = Ledger::empty(&settings);
    let mut next_records = || {
        let batch = Batch::new(
            requests(count, bundle, TRANSACTION_BYTES)
                .iter()
                .filter_map(|builder| builder.request()),
        );
        let slot = Slot(ledger.state().round.0);
        let proof = Proof {
            queue,
            slot,
            digest: batch.digest(),
            signature: Signature([0; 48]),
        };
        let block = Arc::new(ledger.append(Round(slot.0), proof, &batch));
        [
            Record::Batch {
                queue,
                slot,
                signed: true,
                batch,
            },
            Record::Ordered(block),
        ]
    };
    let mut group = criterion.benchmark_group(format!("log append/{name}"));
    group.throughput(Throughput::Bytes(
        (count * bundle * TRANSACTION_BYTES) as u64,
    ));
    group.bench_function(format!("{} transactions", count * bundle), |bencher| {
        bencher.iter_batched_ref(
            &mut next_records,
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
