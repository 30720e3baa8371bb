//! What must stay level as a log grows: starting, rolling, reading, proving and memory.
//!
//! The segments are small, so that many fit on any disk. Nothing here depends on their size.

mod common;

use alea_log::{Options, Read, StdDisk, block_on};
use alea_protocol::Ledger;
use alea_wire::inclusion::Evidence;
use alea_wire::store::{Record, Recovered};
use alea_wire::{Checkpoint, ReplicaId, Signature};
use criterion::Criterion;

const BLOCKS_PER_SEGMENT: usize = 8;

/// Every commit begins a segment, and none is pruned.
const OPTIONS: Options = Options {
    segment_bytes: 0,
    retention_bytes: u64::MAX,
    keep_from: 0,
    seed: [1; 32],
};

fn next_commit(ledger: &mut Ledger) -> Vec<Record> {
    let block = |_| common::next_block(ledger, 1, 1);
    (0..BLOCKS_PER_SEGMENT).flat_map(block).collect()
}

/// The process's resident memory, in KiB.
fn resident() -> u64 {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap();
    4 * statm.split(' ').nth(1).unwrap().parse::<u64>().unwrap()
}

fn measure(criterion: &mut Criterion, segments: usize) {
    let mut settings = common::settings(1, ReplicaId(0));
    // The window has a size of its own, which a long log does not change.
    settings.parameters.window = 4096;
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let open = common::log(StdDisk::new(directory.path()), &settings, OPTIONS);
    let (mut log, mut ledger) = (open().0, Ledger::empty(&settings));
    (0..segments).for_each(|_| block_on(log.commit(&next_commit(&mut ledger))).unwrap());
    let (mut log, Recovered { statement, .. }) = open();
    let (end, signature) = (statement.ledger.position, Signature::default());
    block_on(log.commit(&[Record::Checkpoint(Checkpoint {
        statement,
        signature,
    })]))
    .unwrap();
    block_on(log.seal()).unwrap();

    let before = resident();
    let copies = [(); 16].map(|()| open().0);
    let each = resident().saturating_sub(before) / copies.len() as u64;
    println!("long log/{segments} segments/memory: {each} KiB");
    drop(copies);

    let mut group = criterion.benchmark_group(format!("long log/{segments} segments"));
    group.bench_function("start", |bencher| bencher.iter(&open));
    group.bench_function("read", |bencher| {
        let mut read = || block_on(log.read(rand::random_range(0..end), true));
        bencher.iter(|| assert!(matches!(read(), Ok(Read::Block(..)))));
    });
    group.bench_function("prove", |bencher| {
        let mut prove = || block_on(log.prove(rand::random_range(0..end)));
        bencher.iter(|| assert!(matches!(prove(), Ok(Evidence::Found(_)))));
    });
    // Criterion would repeat it until the log was another length. This takes each place in a run
    // of the catalog once.
    let began = std::time::Instant::now();
    (0..256).for_each(|_| block_on(log.commit(&next_commit(&mut ledger))).unwrap());
    println!(
        "long log/{segments} segments/roll: {:.2?}",
        began.elapsed() / 256
    );
}

fn main() {
    common::run(|criterion| {
        [1000, 10_000]
            .into_iter()
            .for_each(|it| measure(criterion, it))
    });
}
