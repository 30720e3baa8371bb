//! Reading, answering peers, and staying within bounds.

use crate::model::*;
use alea_log::{Log, MemoryDisk, StdDisk, block_on};
use alea_wire::peer::{BatchId, Message};
use alea_wire::store::{Fence, Query};
use alea_wire::{ReplicaId, Round, Slot};

#[test]
fn history_and_batches_are_served_exactly_or_said_to_be_gone() {
    let (mut served, mut pruned) = (0, 0);
    for seed in 0..20 {
        let (_, mut log, model) = filled(seed, 120, options(48, 300 + seed * 100));
        model.assert_served_by(&mut log);
        for from in (0..model.sum.delivered.0).map(Round) {
            let answer = block_on(log.answer(Query::History { from })).unwrap();
            let Message::History(history) = answer.packet.message else {
                assert_eq!(answer.packet.message, Message::Pruned { from });
                pruned += 1;
                continue;
            };
            assert!(from < history.until && history.until <= model.sum.delivered.min(from + 64));
            let blocks = model.blocks.iter().map(|(block, _)| block);
            let expected = blocks.map(|b| (Round(b.header.ledger.round.0 - 1), b.cert));
            let expected = expected.filter(|(round, _)| (from..history.until).contains(round));
            assert_eq!(history.delivered, expected.collect::<Vec<_>>());
            for (index, (_, cert)) in history.delivered.iter().enumerate() {
                let (queue, slot) = (cert.queue, cert.slot);
                // A gap passed off as rounds that decided 0 would skip a slot.
                let earlier = history.delivered[..index]
                    .iter()
                    .rfind(|e| e.1.queue == queue);
                assert!(earlier.is_none_or(|earlier| earlier.1.slot + 1 == slot));
                let answer =
                    block_on(log.answer(Query::Batch(BatchId::Slot(queue, slot)))).unwrap();
                assert_eq!(answer.packet.batch.unwrap().digest(), cert.digest);
                served += 1;
            }
        }
    }
    assert!(
        served > 1000 && pruned > 1000,
        "{served} served, {pruned} pruned"
    );
}

#[test]
fn huge_numbers_in_queries_find_nothing() {
    let (_, mut log, _) = filled(1, 30, options(48, 256));
    for queue in [ReplicaId(0), ReplicaId(u16::MAX)] {
        let slot = Slot(u64::MAX);
        let answer = block_on(log.answer(Query::Batch(BatchId::Slot(queue, slot)))).unwrap();
        assert_eq!(
            answer.packet,
            Message::Missing(BatchId::Slot(queue, slot)).into()
        );
    }
    let from = Round(u64::MAX);
    let answer = block_on(log.answer(Query::History { from })).unwrap();
    assert!(matches!(answer.packet.message, Message::History(h) if h.until == from));
}

fn bytes_used(disk: &MemoryDisk) -> u64 {
    disk.sizes().iter().map(|file| file.1).sum()
}

#[test]
fn retention_bounds_the_disk_and_keeps_most_of_what_it_may() {
    let (disk, mut log, mut model) = filled(1, 400, options(128, 2048));
    model.jumps = false;
    for _ in 0..1500 {
        block_on(log.commit(&model.next_commit())).unwrap();
        assert!(
            (1700..2400).contains(&(bytes_used(&disk) >> 10)),
            "{:?}",
            disk.sizes()
        );
    }
    assert!(disk.sizes().iter().any(|file| file.0 == "spare"));
    assert_eq!(open(&disk, options(128, 2048)).unwrap().1, model.sum);
}

#[test]
fn the_last_two_round_windows_outlast_any_retention() {
    let (_, mut log, mut model) = filled(1, 0, options(16, 0));
    model.jumps = false;
    for _ in 0..300 {
        block_on(log.commit(&model.next_commit())).unwrap();
        let from = Round(model.sum.statement.ledger.round.0.saturating_sub(128));
        let answer = block_on(log.answer(Query::History { from })).unwrap();
        assert!(matches!(answer.packet.message, Message::History(_)));
    }
    assert!(log.oldest() > 0);
}

#[test]
fn recovery_reads_only_the_last_two_segments_and_the_window() {
    let (disk, _, model) = filled(1, 200, options(48, 1 << 20));
    let mut files = files(&disk);
    let segments = files.iter_mut().filter(|file| file.0.ends_with(".segment"));
    assert!(segments.rev().skip(2).map(|file| file.1.clear()).count() > 10);
    assert_eq!(
        open(&disk_of(&files), options(48, 1 << 20)).unwrap().1,
        model.sum
    );
}

#[test]
fn small_commits_find_their_space_written_and_an_idle_log_does_not_grow() {
    let (disk, mut log, mut model) = filled(1, 0, options(64 << 10, 1 << 20));
    let mut growths = 0;
    for _ in 0..600 {
        let before = bytes_used(&disk);
        block_on(log.commit(&[model.votes()])).unwrap();
        growths += usize::from(bytes_used(&disk) > before);
    }
    assert!(growths <= 10, "the file grew {growths} times");
    block_on(log.seal()).unwrap();
    disk.fail_after(Some(0));
    block_on(log.seal()).unwrap();
    block_on(log.commit(&[])).unwrap();
}

#[test]
fn real_files_hold_batches_larger_than_a_piece() {
    let directory = tempfile::tempdir().unwrap();
    let disk = StdDisk::new(directory.path());
    block_on(Log::create(
        alea_wire::Version::LATEST,
        disk.clone(),
        identity(),
        Fence::None,
    ))
    .unwrap();
    let (mut log, _) = open(&disk, options(64, 16 << 10)).unwrap();
    let mut model = Model::new(1);
    let large = batch_of([1; 16], &[&vec![5; 900_001][..]; 3]);
    block_on(log.commit(&[model.store(ReplicaId(3), Slot(5), large)])).unwrap();
    for _ in 0..30 {
        block_on(log.commit(&model.next_commit())).unwrap();
    }
    let (mut log, recovered) = open(&disk, options(64, 16 << 10)).unwrap();
    assert_eq!(recovered, model.sum);
    model.assert_served_by(&mut log);
    assert!(report(&disk).problems.is_empty());
}
