//! An entry point for fuzzers and property tests.

use crate::{Identity, Log, MemoryDisk, Options, PAGE_BYTES, Scrub, block_on, frame, verify};
use alea_wire::membership::Epoch;
use alea_wire::peer::BatchId;
use alea_wire::store::{Fence, Query, Record};
use alea_wire::{Batch, Round, Slot};

/// Edits the log on `disk` as `input` says, mends the checksums so that the edits reach the
/// decoders, and then uses the log in every way. Returns whether it opened. It must not panic.
///
/// Each six bytes of `input` are one edit: a file, a page, two bytes of offset, the new byte, and
/// a byte that leaves the checksums broken if it is 0.
pub fn edit_and_use(disk: &MemoryDisk, identity: Identity, input: &[u8]) -> bool {
    let files = disk.sizes();
    for &[file, page, low, high, value, mend] in input.as_chunks().0 {
        let Some((name, _)) = files.get(usize::from(file) % files.len().max(1)) else {
            break;
        };
        let mut bytes = disk.contents(name);
        let Some(page) = usize::from(page).checked_rem(bytes.len() / PAGE_BYTES) else {
            continue;
        };
        let rest = &mut bytes[page * PAGE_BYTES..];
        // Most of a page is padding, which nothing reads.
        let last = rest[..PAGE_BYTES].iter().rposition(|byte| *byte != 0);
        let used = last.map_or(1, |last| (last + 16).min(PAGE_BYTES));
        rest[usize::from(u16::from_le_bytes([low, high])) % used] = value;
        if mend != 0 {
            frame::set_checksums(rest);
        }
        disk.set_contents(name, &bytes);
    }
    block_on(use_in_every_way(disk, identity))
}

async fn use_in_every_way(disk: &MemoryDisk, identity: Identity) -> bool {
    let _ = verify(disk.clone(), identity.parameters, Epoch(0), |_, _, _| true).await;
    let options = Options {
        segment_bytes: 1,
        retention_bytes: 0,
        keep_from: u64::MAX,
        seed: [0; 32],
    };
    let Ok((mut log, recovered)) = Log::open(disk.clone(), identity, None, options).await else {
        return false;
    };
    log.set_covered(true);
    let ledger = recovered.statement.ledger;
    for back in [0, 1, 2, 5, 10, 20, 50, u64::MAX] {
        let _ = log.read(ledger.position.saturating_sub(back), true).await;
        let _ = log.read(log.oldest().saturating_add(back), true).await;
        let _ = log.prove(ledger.position.saturating_sub(back)).await;
        let from = Round(ledger.round.0.saturating_sub(back));
        let _ = log.answer(Query::History { from }).await;
        let queues = identity.parameters.committee.replicas();
        for (queue, head) in queues.zip(&recovered.statement.heads) {
            let slot = Slot(head.0.saturating_sub(back));
            let _ = log.answer(Query::Batch(BatchId::Slot(queue, slot))).await;
            let _ = log
                .repair(BatchId::Slot(queue, slot), &Batch::new([]))
                .await;
        }
    }
    for _ in 0..100 {
        if matches!(log.scrub().await, Ok(Scrub::Finished)) {
            break;
        }
    }
    for _ in 0..3 {
        let _ = log.commit(&[Record::Fence(Fence::None)]).await;
    }
    true
}
