//! Segments that go outside a roll: for lower retention, for an application that lets go, or by someone's hand.

use crate::model::*;
use alea_log::{Disk, Log, MemoryDisk, Read, Scrub, block_on};
use alea_wire::WindowKind;
use alea_wire::peer::{BatchId, Message};
use alea_wire::store::{Query, Record};

fn segments(disk: &MemoryDisk) -> Vec<String> {
    let names = disk.sizes().into_iter().map(|(name, _)| name);
    let mut names = Vec::from_iter(names.filter(|name| name.ends_with(".segment")));
    names.sort();
    names
}

fn bytes_used(disk: &MemoryDisk) -> u64 {
    disk.sizes().iter().map(|file| file.1).sum()
}

#[test]
fn a_removed_segment_counts_as_pruned_and_costs_no_other() {
    let roomy = options(48, 1 << 20);
    for (victim, restart, with_index) in (0..8).map(|n| (n / 4 * 5, n & 1 == 1, n & 2 == 2)) {
        let (disk, mut log, mut model) = filled(2, 200, roomy);
        let name = segments(&disk).swap_remove(victim);
        block_on(disk.remove(&name)).unwrap();
        if with_index {
            block_on(disk.remove(&name.replace("segment", "index"))).unwrap();
        }
        if restart {
            log = open(&disk, roomy).unwrap().0;
        }
        let mut scrubs = std::iter::repeat_with(|| block_on(log.scrub()).unwrap());
        let outcome = scrubs.find(|scrub| !matches!(scrub, Scrub::Intact { .. }));
        assert_eq!(outcome, Some(Scrub::Finished));
        // Opening prunes, which forgets the oldest segment if that is gone.
        assert_eq!(log.lost_segments(), usize::from(!restart || victim > 0));

        let mut gone = 0;
        for (block, batch) in &model.blocks {
            let (queue, slot) = (block.cert.queue, block.cert.slot);
            assert!(!block_on(log.repair(BatchId::Slot(queue, slot), batch)).unwrap());
            let answer = block_on(log.answer(Query::Batch(BatchId::Slot(queue, slot)))).unwrap();
            assert!(answer.damaged.is_none());
            gone += usize::from(matches!(answer.packet.message, Message::Missing { .. }));
            let position = block.header.position;
            match block_on(log.read(position, true)).unwrap() {
                Read::Pruned { oldest } => assert!(oldest > position),
                read => assert_eq!(read, model.read(position, 0)),
            }
        }
        assert!((1..model.blocks.len() / 5).contains(&gone), "{gone}");
        for _ in 0..30 {
            block_on(log.commit(&model.next_commit())).unwrap();
        }
        assert_eq!(report(&disk).problems.is_empty(), victim == 0);
    }
}

#[test]
fn a_full_disk_opens_with_lower_retention_whenever_the_power_fails() {
    let (full, _, model) = filled(1, 400, options(64, 1 << 20));
    let used = bytes_used(&full);
    for operations in (0..).step_by(3) {
        let disk = disk_of(&files(&full));
        disk.set_capacity(Some(used));
        let lower = options(64, used >> 11);
        let open = || block_on(Log::open(disk.clone(), identity(), None, lower));
        disk.fail_after(Some(operations));
        let finished = open().is_ok();
        disk.fail_after(None);
        disk.lose_power();
        let (mut log, recovered) = open().unwrap();
        assert_eq!(recovered, model.sum);
        assert!(log.oldest() > 0 && bytes_used(&disk) < used * 7 / 10);
        model.assert_served_by(&mut log);
        if finished {
            assert!(report(&disk).problems.is_empty());
            break;
        }
    }
}

#[test]
fn what_an_application_needs_is_kept_until_it_lets_go() {
    let mut tight = options(48, 0);
    tight.keep_from = 0;
    let (_, mut log, mut model) = filled(3, 0, tight);
    model.jumps = false;
    (0..400).for_each(|_| block_on(log.commit(&model.next_commit())).unwrap());
    let wanted = log.wanted_position();
    assert!(log.oldest() == 0 && wanted > 200 && !log.awaits_checkpoint());
    block_on(log.keep_from(100)).unwrap();
    assert!((1..=100).contains(&log.oldest()));
    block_on(log.keep_from(wanted)).unwrap();
    assert_eq!(log.oldest(), wanted);
    model.assert_served_by(&mut log);
}

#[test]
fn blocks_and_window_groups_are_kept_from_the_latest_checkpoint_on() {
    let tight = options(48, 0);
    let (disk, mut log, mut model) = filled(3, 0, tight);
    model.jumps = false;
    log.set_covered(false);
    let grow = |log: &mut Log<MemoryDisk>, model: &mut Model, blocks: usize| {
        for _ in 0..blocks {
            let mut records = Vec::new();
            model.order(&mut records);
            block_on(log.commit(&records)).unwrap();
        }
    };
    grow(&mut log, &mut model, 150);
    assert!(log.awaits_checkpoint() && log.oldest() == 0);
    let (checkpoint, windows) = (model.checkpoint(), model.sum.windows.clone());
    let (covered, statement) = (checkpoint.statement.ledger, checkpoint.statement.clone());
    block_on(log.commit(&[Record::Checkpoint(checkpoint)])).unwrap();
    assert!(!log.awaits_checkpoint());

    grow(&mut log, &mut model, 300);
    let (mut log, _) = block_on(Log::open(disk, identity(), None, tight)).unwrap();
    assert!(log.awaits_checkpoint() && (1..=covered.position).contains(&log.oldest()));
    let first = |kind| {
        identity()
            .parameters
            .shape(kind)
            .groups(statement.window(kind).count)
            .start
    };
    let newest = |log: &mut Log<MemoryDisk>, kind, group| {
        let answer = block_on(log.answer(Query::Window { kind, group })).unwrap();
        match answer.packet.message {
            Message::Window { groups, .. } => groups.first().cloned(),
            other => panic!("{other:?}"),
        }
    };
    for kind in WindowKind::ALL {
        for (number, group) in (first(kind)..).zip(&windows[kind]) {
            let found = newest(&mut log, kind, number).unwrap();
            assert!(found.previous == group.previous && found.entries.starts_with(&group.entries));
        }
        assert_eq!(newest(&mut log, kind, u64::MAX), None);
    }

    log.set_covered(true);
    grow(&mut log, &mut model, 20);
    assert!(!log.awaits_checkpoint() && log.oldest() > covered.position);
    for kind in WindowKind::ALL {
        assert_eq!(newest(&mut log, kind, first(kind)), None);
    }
}
