//! Gaps, and the block ranges of a peer's log that fill them.

use crate::model::*;
use alea_log::{Disk, Error, Log, MemoryDisk, Options, Read, Scrub, Turn, block_on};
use alea_wire::block_range::BlockRange;
use alea_wire::membership::{Contact, Epoch, EpochConfig, Handover, LaterVersion, Member};
use alea_wire::peer::Message;
use alea_wire::store::{Fence, Query, Record};
use alea_wire::{Batch, MemberId, ReplicaId, Slot, Version};

const ROOMY: u64 = 1 << 20;

/// A peer with a whole log of some 400 blocks, and the model of it.
fn peer() -> (Log<MemoryDisk>, Model) {
    let (mut log, _) = open(&created(1), options(256, ROOMY)).unwrap();
    let mut model = Model::new(1);
    model.jumps = false;
    for _ in 0..600 {
        block_on(log.commit(&model.next_commit())).unwrap();
    }
    (log, model)
}

/// A new log that has jumped to the end of `model`.
fn jumper(model: &Model, options: Options) -> (MemoryDisk, Log<MemoryDisk>) {
    let disk = created(2);
    let (mut log, _) = open(&disk, options).unwrap();
    let (checkpoint, windows) = (model.clone().checkpoint(), model.sum.windows.clone());
    block_on(log.commit(&[Record::Jump {
        checkpoint,
        windows,
    }]))
    .unwrap();
    (disk, log)
}

fn ask(peer: &mut Log<MemoryDisk>, end: u64) -> Option<BlockRange> {
    let packet = block_on(peer.answer(Query::BlockRange { end }));
    match packet
        .map(|it| (it.packet.message, it.packet.batch))
        .unwrap()
    {
        (Message::BlockRange(outline), Some(batch)) => Some(BlockRange {
            outline: *outline,
            batch,
        }),
        (Message::NoBlockRange { .. }, None) => None,
        other => panic!("{other:?}"),
    }
}

fn fill(log: &mut Log<MemoryDisk>, peer: &mut Log<MemoryDisk>) -> Result<(), Error> {
    while let Some(gap) = log.gap() {
        assert!(block_on(log.fill(ask(peer, gap.end).unwrap()))?);
    }
    Ok(())
}

fn block_ranges(disk: &MemoryDisk) -> Vec<String> {
    let names = disk.sizes().into_iter().map(|(name, _)| name);
    Vec::from_iter(names.filter(|name| name.ends_with(".stretch")))
}

/// Every position from the oldest on gives the true requests and hashes.
fn assert_serves(log: &mut Log<MemoryDisk>, model: &Model) {
    let contents = |read| match read {
        Read::Block(at, Some(batch)) => {
            let requests = Batch::new(Batch::requests_except(&batch, &at.skipped).map(|it| it.0));
            let after = (at.ledger.position, at.ledger.requests, at.ledger.log_hash);
            (at.position, at.previous, after, requests)
        }
        other => panic!("{other:?}"),
    };
    for position in log.oldest()..model.sum.statement.ledger.position {
        let read = block_on(log.read(position, true)).unwrap();
        assert_eq!(contents(read), contents(model.read(position, 0)));
    }
}

#[test]
fn a_jumped_log_gets_back_all_that_a_peer_has_whenever_the_power_fails() {
    let ((mut peer, model), roomy) = (peer(), options(256, ROOMY));
    let end = model.sum.statement.ledger.position;
    for operations in 0.. {
        let (disk, mut log) = jumper(&model, roomy);
        assert_eq!((log.gap(), log.oldest()), (Some(0..end), end));
        disk.fail_after(Some(operations));
        let was_whole = fill(&mut log, &mut peer).is_ok();
        disk.lose_power();
        disk.fail_after(None);
        let mut log = open(&disk, roomy).unwrap().0;
        assert!(!was_whole || log.gap().is_none(), "a filled gap is back");
        fill(&mut log, &mut peer).unwrap();
        assert_eq!(log.oldest(), 0);
        assert_serves(&mut log, &model);
        let report = report(&disk);
        assert!(report.problems.is_empty() && (report.oldest, report.transactions) == (0, end));
        if was_whole {
            assert!(block_ranges(&disk).len() > 2);
            // It passes them on in turn.
            assert_eq!(ask(&mut log, end), ask(&mut peer, end));
            return;
        }
    }
}

#[test]
fn a_block_range_that_is_false_in_any_way_is_refused() {
    let (mut peer, model) = peer();
    let (disk, mut log) = jumper(&model, options(256, ROOMY));
    let truth = ask(&mut peer, log.gap().unwrap().end).unwrap();
    let lies: [fn(&mut BlockRange); 11] = [
        |it| it.outline.previous.0[0] ^= 1,
        |it| it.outline.end -= 1,
        |it| it.outline.tree = None,
        |it| it.outline.tree.as_mut().unwrap().peaks[0].0[0] ^= 1,
        |it| it.outline.blocks.push(0),
        |it| it.outline.blocks.insert(0, 0),
        |it| it.outline.blocks[0] = u32::MAX,
        |it| it.outline.blocks.reverse(),
        |it| it.outline.blocks.clear(),
        |it| it.batch = Batch::new(it.batch.requests().skip(1)),
        |it| it.batch = Batch::new(it.batch.requests().chain(it.batch.requests().take(1))),
    ];
    for (number, lie) in lies.iter().enumerate() {
        let mut block_range = truth.clone();
        lie(&mut block_range);
        assert!(!block_on(log.fill(block_range)).unwrap(), "{number}");
    }
    assert_eq!(
        (block_ranges(&disk), ask(&mut peer, u64::MAX >> 1)),
        (vec![], None)
    );
    assert!(block_on(log.fill(truth.clone())).unwrap());
    assert!(!block_on(log.fill(truth)).unwrap());
}

#[test]
fn the_fullest_block_is_served_even_after_a_change_has_made_batches_smaller() {
    let (disk, mut log, mut model) = filled(1, 0, options(256, ROOMY));
    let mut identity = identity();
    let bytes = identity.parameters.batch_bytes_max;
    let mut transactions = vec![&[0; 200][..]; identity.parameters.batch_requests_max()];
    let padded = vec![0; 200 + bytes - batch_of([1; 16], &transactions).bytes().len()];
    transactions[0] = &padded;
    let batch = batch_of([1; 16], &transactions);
    assert_eq!(batch.bytes().len(), bytes);
    let store = |queue| model.store(ReplicaId(queue), Slot(0), batch.clone());
    let mut records = Vec::from_iter((0..3).map(store));
    model.order(&mut records);
    block_on(log.commit(&records)).unwrap();
    let end = model.sum.statement.ledger.position;
    let served = ask(&mut log, end);
    assert!(served.is_some());

    let member = |id| Member {
        id: MemberId(id),
        contact: Contact {
            link_key: [0; 32],
            addresses: Default::default(),
        },
        share_key: [0; 96],
    };
    identity.parameters.batch_bytes_max /= 2;
    let handover = &Handover {
        checkpoint: model.checkpoint(),
        epoch_config: EpochConfig {
            epoch: Epoch(1),
            batch_bytes_max: bytes as u32 / 2,
            batch_bytes_ever: bytes as u32,
            next_id: MemberId(4),
            group_key: [0; 96],
            version: LaterVersion::Three,
            members: (0..4).map(member).collect(),
            departed: Vec::new(),
        },
    };
    let fence = Fence::None;
    let turned = Log::open(
        disk,
        identity,
        Some(Turn { handover, fence }),
        options(256, ROOMY),
    );
    assert!(ask(&mut block_on(turned).unwrap().0, end) == served);
}

#[test]
fn filling_stops_at_retention_and_new_blocks_push_the_block_ranges_out() {
    for retention in [258, 4002] {
        let (mut peer, mut model) = peer();
        let (disk, mut log) = jumper(&model, options(64, retention));
        fill(&mut log, &mut peer).unwrap();
        assert_eq!(log.oldest() > 0, retention < 1000);
        assert_serves(&mut log, &model);
        // Its undelivered batches were never given to this log.
        model.sum.slots.clear();
        for _ in 0..600 {
            block_on(log.commit(&model.next_commit())).unwrap();
            // What retention takes is not fetched again.
            assert_eq!(log.gap(), None);
        }
        assert_eq!(block_ranges(&disk), [""; 0]);
    }
}

#[test]
fn a_damaged_block_range_is_reported_by_verify_dropped_by_the_scrub_and_fetched_again() {
    let (mut peer, model) = peer();
    let (disk, mut log) = jumper(&model, options(256, ROOMY));
    fill(&mut log, &mut peer).unwrap();
    let name = block_ranges(&disk).swap_remove(1);
    let mut bytes = disk.contents(&name);
    bytes[5000] ^= 1;
    disk.set_contents(&name, &bytes);
    assert_eq!(report(&disk).problems.len(), 1);
    let mut log = open(&disk, options(256, ROOMY)).unwrap().0;
    while block_on(log.scrub()).unwrap() != Scrub::Finished {}
    let gap = log.gap().unwrap();
    let oldest = gap.end;
    assert_eq!(
        block_on(log.read(gap.start, true)).unwrap(),
        Read::Pruned { oldest }
    );
    fill(&mut log, &mut peer).unwrap();
    assert_serves(&mut log, &model);
}

#[test]
fn a_removed_segment_is_filled_in() {
    let ((mut peer, model), roomy) = (peer(), options(256, ROOMY));
    let (disk, mut twin) = (created(1), Model::new(1));
    let mut log = open(&disk, roomy).unwrap().0;
    twin.jumps = false;
    (0..600).for_each(|_| block_on(log.commit(&twin.next_commit())).unwrap());
    block_on(disk.remove("000000000009.segment")).unwrap();
    let mut log = open(&disk, roomy).unwrap().0;
    assert!(log.gap().is_some());
    fill(&mut log, &mut peer).unwrap();
    assert_serves(&mut log, &model);
}

#[test]
fn a_log_that_jumped_from_another_history_stops_where_the_two_meet() {
    let ((mut peer, model), roomy) = (peer(), options(256, ROOMY));
    let (_, mut log, mut other) = filled(7, 0, roomy);
    let mut records = Vec::new();
    (0..9).for_each(|_| other.order(&mut records));
    let (checkpoint, windows) = (model.clone().checkpoint(), model.sum.windows.clone());
    records.push(Record::Jump {
        checkpoint,
        windows,
    });
    block_on(log.commit(&records)).unwrap();
    assert!(matches!(
        fill(&mut log, &mut peer),
        Err(Error::Forked { .. })
    ));
}

#[test]
fn a_block_range_file_is_neither_served_in_place_of_a_segment_nor_counted_by_verify() {
    let ((mut peer, model), roomy) = (peer(), options(256, ROOMY));
    let (foreign, mut log) = jumper(&model, roomy);
    fill(&mut log, &mut peer).unwrap();
    let (disk, _, other) = filled(7, 900, roomy);
    let (name, before) = (
        block_ranges(&foreign).swap_remove(0),
        report(&disk).transactions,
    );
    disk.set_contents(&name, &foreign.contents(&name));
    other.assert_served_by(&mut open(&disk, roomy).unwrap().0);
    assert_eq!(report(&disk).transactions, before);
}

#[test]
fn a_log_keeps_its_version_through_rolls() {
    for (version, other) in [
        (Version::One, Version::Two),
        (Version::Two, Version::Three),
        (Version::Three, Version::One),
    ] {
        let (disk, mut model) = (MemoryDisk::new(0), Model::new(0));
        block_on(Log::create(version, disk.clone(), identity(), Fence::None)).unwrap();
        model.version = version;
        let mut log = open(&disk, options(16, 64)).unwrap().0;
        (0..50).for_each(|_| block_on(log.commit(&model.next_commit())).unwrap());
        block_on(Log::check_version(disk.clone(), version)).unwrap();
        let checked = block_on(Log::check_version(disk, other));
        assert!(matches!(
            checked,
            Err(Error::Mismatch {
                what: "version",
                ..
            })
        ));
    }
}
