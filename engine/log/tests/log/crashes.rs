//! Crashes, failed syncs and full disks.

use crate::model::*;
use alea_log::{Error, Log, MemoryDisk, block_on};
use alea_wire::store::{Fence, Record};
use alea_wire::{ReplicaId, Slot};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Commits until the disk fails. Returns the model with the commit that failed, if one did.
fn commit_until_failure(
    log: &mut Log<MemoryDisk>,
    model: &mut Model,
    most: usize,
) -> Option<Model> {
    for _ in 0..most {
        let mut next = model.clone();
        if block_on(log.commit(&next.next_commit())).is_err() {
            return Some(next);
        }
        *model = next;
    }
    None
}

/// Recovers, and settles whether the commit in flight happened.
fn recover(disk: &MemoryDisk, model: &mut Model, in_flight: Option<Model>) -> Log<MemoryDisk> {
    disk.fail_after(None);
    let (log, recovered) = open(disk, options(48, 256)).unwrap();
    if let Some(next) = in_flight.filter(|next| next.sum == recovered) {
        *model = next;
    }
    assert_eq!(recovered, model.sum);
    log
}

#[test]
fn power_loss_at_any_operation_keeps_every_finished_commit_and_no_part_of_another() {
    let mut torn = 0;
    for seed in 0..4 {
        for operations in 0.. {
            let disk = created(seed << 32 | operations);
            let mut model = Model::new(seed);
            disk.fail_after(Some(operations));
            let mut in_flight = None;
            if let Ok((mut log, _)) = open(&disk, options(48, 256)) {
                in_flight = commit_until_failure(&mut log, &mut model, 90);
                if in_flight.is_none() {
                    break;
                }
            }
            disk.lose_power();
            assert!(report(&disk).problems.is_empty(), "{:?}", report(&disk));
            let mut log = recover(&disk, &mut model, in_flight);
            torn += usize::from(log.cut_torn_tail());
            model.assert_served_by(&mut log);
        }
    }
    assert!(torn > 20, "only {torn} tails were torn");
}

#[test]
fn crash_after_crash_even_in_recovery_never_takes_back_what_was_recovered() {
    for seed in 0..60 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (disk, mut log, mut model) = filled(seed, 0, options(48, 256));
        for _ in 0..25 {
            disk.fail_after(Some(random.random_range(0..16)));
            let in_flight = commit_until_failure(&mut log, &mut model, 100);
            for _ in 0..random.random_range(0..3) {
                // Without the loss of power this is `kill -9`: unsynced writes can still be read.
                if random.random() {
                    disk.lose_power();
                }
                disk.fail_after(Some(random.random_range(0..6)));
                let _ = open(&disk, options(48, 256));
            }
            log = recover(&disk, &mut model, in_flight);
            if random.random() {
                disk.lose_power();
                log = recover(&disk, &mut model, None);
            }
        }
        model.assert_served_by(&mut log);
    }
}

#[test]
fn creation_happens_whole_or_not_at_all() {
    for seed in 0..120 {
        let disk = MemoryDisk::new(seed);
        let create = || {
            block_on(Log::create(
                alea_wire::Version::LATEST,
                disk.clone(),
                identity(),
                Fence::Unknown,
            ))
        };
        disk.fail_after(Some(seed % 8));
        let finished = create().is_ok();
        disk.lose_power();
        disk.fail_after(None);
        if matches!(open(&disk, options(48, 256)), Err(Error::NotInitialised)) {
            assert!(!finished);
            create().unwrap();
        }
        assert_eq!(
            open(&disk, options(48, 256)).unwrap().1.fence,
            Fence::Unknown
        );
        assert!(matches!(create(), Err(Error::AlreadyInitialised)));
    }
}

#[test]
fn a_failed_sync_is_never_retried() {
    let (disk, mut log, mut model) = filled(1, 3, options(1024, 4096));
    disk.fail_after(Some(1));
    let failure = block_on(log.commit(&[model.votes()]));
    assert!(
        matches!(failure, Err(Error::Io { action: "sync", .. })),
        "{failure:?}"
    );
    disk.fail_after(None);
    assert!(matches!(
        block_on(log.commit(&[model.votes()])),
        Err(Error::Stopped)
    ));
    assert!(matches!(block_on(log.seal()), Err(Error::Stopped)));
    assert!(matches!(block_on(log.read(0, false)), Err(Error::Stopped)));
}

#[test]
fn a_full_disk_stops_the_log_and_it_resumes_once_there_is_room() {
    for pages in 4..70 {
        let (disk, mut log, mut model) = filled(pages, 0, options(48, 256));
        disk.set_capacity(Some(pages * 4096));
        let in_flight = commit_until_failure(&mut log, &mut model, 1000);
        assert!(in_flight.is_some());
        if let Err(error) = open(&disk, options(48, 256)) {
            assert!(error.to_string().contains("Make room"), "{error}");
        }
        disk.set_capacity(None);
        let mut log = recover(&disk, &mut model, in_flight);
        assert!(commit_until_failure(&mut log, &mut model, 20).is_none());
        model.assert_served_by(&mut log);
    }
}

#[test]
fn a_payload_full_of_commits_cannot_pass_for_one() {
    // A client runs a log of its own, and submits a segment of it lined up with our pages.
    let mut theirs = options(1024, 4096);
    theirs.seed = [1; 32];
    let forged = files(&filled(1, 6, theirs).0).remove(0).1;
    let probe = batch_of([0; 16], &[&forged]);
    let start = probe
        .bytes()
        .windows(4)
        .position(|bytes| bytes == b"ALOG")
        .unwrap();
    let batch = batch_of([0; 16], &[&[&vec![0; 4096 - start], &forged[..]].concat()]);
    for seed in 0..40 {
        let (disk, mut log, mut model) = filled(seed, 0, options(48, 256));
        let mut next = model.clone();
        disk.fail_after(Some(1));
        block_on(log.commit(&[next.store(ReplicaId(0), Slot(0), batch.clone())])).unwrap_err();
        disk.lose_power();
        recover(&disk, &mut model, Some(next));
    }
}

#[test]
fn a_block_without_its_batch_is_refused_and_not_written() {
    let (disk, mut log, mut model) = filled(1, 0, options(48, 256));
    let mut records = Vec::new();
    model.clone().order(&mut records);
    records.retain(|record| !matches!(record, Record::Batch { .. }));
    assert!(matches!(
        block_on(log.commit(&records)),
        Err(Error::Refused(_))
    ));
    recover(&disk, &mut model, None);
}
