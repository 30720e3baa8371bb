//! Logs of more segments than a snapshot lists.

use crate::model::*;
use alea_log::{Disk, Error, Log, MemoryDisk, block_on};
use alea_wire::inclusion::Evidence;
use alea_wire::store::Record;

const ALL: u64 = 1 << 30;

/// A log in which every commit has a segment to itself.
fn of_segments(segments: usize) -> (MemoryDisk, Log<MemoryDisk>, Model) {
    let (disk, mut log, mut model) = filled(5, 0, options(0, ALL));
    model.jumps = false;
    (1..segments).for_each(|_| block_on(log.commit(&model.next_commit())).unwrap());
    (disk, log, model)
}

fn sizes(disk: &MemoryDisk, suffix: &str) -> Vec<u64> {
    let files = disk.sizes().into_iter();
    (files.filter_map(|(name, size)| name.ends_with(suffix).then_some(size))).collect()
}

#[test]
fn a_segment_grows_no_larger_with_the_log_and_all_of_that_is_served_and_proved() {
    let (disk, mut log, mut model) = of_segments(800);
    let largest = Vec::from_iter(
        sizes(&disk, ".segment")
            .chunks(256)
            .map(|it| *it.iter().max().unwrap()),
    );
    assert!(largest[2] <= largest[0] * 3 / 2, "{largest:?}");
    block_on(log.commit(&[Record::Checkpoint(model.checkpoint())])).unwrap();

    let (mut log, recovered) = open(&disk, options(0, ALL)).unwrap();
    assert_eq!((log.oldest(), &recovered), (0, &model.sum));
    model.assert_served_by(&mut log);
    for position in (0..recovered.statement.ledger.position).step_by(37) {
        assert!(matches!(
            block_on(log.prove(position)),
            Ok(Evidence::Found(_))
        ));
    }
    assert!(report(&disk).problems.is_empty());
}

#[test]
fn a_catalog_file_is_written_whole_whenever_the_power_fails() {
    let (long, _, model) = of_segments(256);
    for operations in 0.. {
        let (disk, mut after) = (disk_of(&files(&long)), model.clone());
        let (mut log, mut states) = (
            open(&disk, options(0, ALL)).unwrap().0,
            vec![after.sum.clone()],
        );
        disk.fail_after(Some(operations));
        let finished = (0..2).all(|_| {
            let committed = block_on(log.commit(&after.next_commit()));
            states.push(after.sum.clone());
            committed.is_ok()
        });
        disk.fail_after(None);
        disk.lose_power();
        let (log, recovered) = open(&disk, options(0, ALL)).unwrap();
        assert!(log.oldest() == 0 && states[states.len() - 2..].contains(&recovered));
        if finished {
            assert_eq!(sizes(&disk, ".catalog").len(), 1);
            break;
        }
    }
}

#[test]
fn a_lost_catalog_file_is_made_again_and_one_that_retention_has_passed_is_removed() {
    let (disk, _, mut model) = of_segments(600);
    block_on(disk.remove("000000000001.catalog")).unwrap();
    let hopeless = disk_of(&files(&disk));
    block_on(hopeless.remove("000000000512.segment")).unwrap();
    assert!(matches!(
        open(&hopeless, options(0, ALL)),
        Err(Error::Damaged { .. })
    ));

    let mut log = open(&disk, options(0, ALL)).unwrap().0;
    block_on(log.commit(&model.next_commit())).unwrap();
    assert_eq!((log.oldest(), sizes(&disk, ".catalog").len()), (0, 2));

    let half = options(0, sizes(&disk, ".segment").iter().sum::<u64>() >> 11);
    let mut log = open(&disk, half).unwrap().0;
    block_on(log.commit(&model.next_commit())).unwrap();
    assert_eq!(sizes(&disk, ".catalog").len(), 1);
    let mut reopened = open(&disk, half).unwrap().0;
    assert!(log.oldest() > 0 && reopened.oldest() == log.oldest());
    model.assert_served_by(&mut reopened);
}
