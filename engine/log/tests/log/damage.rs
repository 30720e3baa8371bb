//! Bytes that change after they were synced.

use crate::model::*;
use alea_log::{Error, Log, MemoryDisk, Read, Scrub, block_on, fuzz};
use alea_wire::membership::Epoch;
use alea_wire::peer::{BatchId, Message};
use alea_wire::store::{Damage, Query};
use alea_wire::{Batch, ClusterId, ReplicaId};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

fn flip(disk: &MemoryDisk, name: &str, offset: usize) {
    let mut bytes = disk.contents(name);
    bytes[offset] ^= 1 << (offset % 8);
    disk.set_contents(name, &bytes);
}

fn damage_batch(disk: &MemoryDisk, batch: &Batch) {
    for (name, bytes) in files(disk) {
        for offset in (0..bytes.len()).step_by(4096) {
            if bytes[offset..].starts_with(batch.bytes()) {
                flip(disk, &name, offset);
            }
        }
    }
}

#[test]
fn a_flipped_bit_anywhere_is_harmless_or_reported_and_never_taken_for_a_tear() {
    let (disk, log, model) = filled(3, 40, options(64, 400));
    let (pristine, oldest) = (files(&disk), log.oldest());
    let (mut refused, mut withheld) = (0, 0);
    for (name, bytes) in &pristine {
        for page in (0..bytes.len()).step_by(4096) {
            for within in [0, 5, 9, 25, 42, 49, 57, 62, 66, 131, 700] {
                let disk = disk_of(&pristine);
                flip(&disk, name, page + within);
                let problems = report(&disk).problems.len();
                let (mut log, recovered) = match open(&disk, options(64, 400)) {
                    Ok(opened) => opened,
                    Err(Error::Damaged { file, offset, .. }) => {
                        assert!(file == *name && offset <= page as u64 && problems > 0);
                        refused += 1;
                        continue;
                    }
                    Err(other) => panic!("{other}"),
                };
                assert_eq!(recovered, model.sum, "{name} at {page} + {within}");
                for position in oldest..recovered.statement.ledger.position {
                    match block_on(log.read(position, true)).unwrap() {
                        Read::Damaged(_) if problems > 0 => withheld += 1,
                        read => assert_eq!(read, model.read(position, oldest)),
                    }
                }
            }
        }
    }
    assert!(
        refused > 20 && withheld > 20,
        "{refused} refused, {withheld} withheld"
    );
}

#[test]
fn damage_in_the_middle_of_the_log_is_never_taken_for_a_torn_tail() {
    let (disk, mut log, mut model) = filled(1, 0, options(1024, 4096));
    for _ in 0..5 {
        block_on(log.commit(&[model.votes()])).unwrap();
    }
    block_on(log.seal()).unwrap();
    let (name, bytes) = files(&disk).remove(0);
    // Pages 2 to 6 are the votes. The seal vouches for the last of them too.
    for first in 2..7 {
        for last in first..7 {
            let mut bytes = bytes.clone();
            bytes[first * 4096..(last + 1) * 4096].fill(0);
            let opened = open(&disk_of(&[(name.clone(), bytes)]), options(1024, 4096));
            let at = first as u64 * 4096;
            assert!(matches!(opened, Err(Error::Damaged { offset, .. }) if offset == at));
        }
    }
}

#[test]
fn a_damaged_batch_is_withheld_reported_and_repaired_even_across_a_crash() {
    for seed in 0..80 {
        let (disk, mut log, mut model) = filled(seed, 12, options(64, 4096));
        let mut records = Vec::new();
        model.order(&mut records);
        block_on(log.commit(&records)).unwrap();
        // Half the time it is the last batch, whose commit may not be sealed.
        let index = if seed % 2 == 0 {
            model.blocks.len() - 1
        } else {
            0
        };
        let (block, batch) = model.blocks[index].clone();
        let (queue, slot) = (block.cert.queue, block.cert.slot);
        let damage = Damage(BatchId::Slot(queue, slot), block.cert.digest);
        damage_batch(&disk, &batch);

        let answer = block_on(log.answer(Query::Batch(BatchId::Slot(queue, slot)))).unwrap();
        assert_eq!(
            answer.packet,
            Message::Missing(BatchId::Slot(queue, slot)).into()
        );
        assert_eq!(answer.damaged, Some(damage));
        let steps = std::iter::repeat_with(|| block_on(log.scrub()).unwrap());
        let steps: Vec<_> = steps.take_while(|step| *step != Scrub::Finished).collect();
        assert_eq!(steps.len(), model.blocks.len());
        assert_eq!(steps[index], Scrub::Damaged(damage));
        assert!(
            !block_on(log.repair(BatchId::Slot(queue, slot), &batch_of([0; 16], &[b"other"])))
                .unwrap()
        );

        block_on(log.seal()).unwrap();
        disk.fail_after(Some(1));
        block_on(log.repair(BatchId::Slot(queue, slot), &batch)).unwrap_err();
        disk.lose_power();
        disk.fail_after(None);
        let (mut log, recovered) = open(&disk, options(64, 4096)).unwrap();
        assert_eq!(recovered, model.sum);
        block_on(log.repair(BatchId::Slot(queue, slot), &batch)).unwrap();
        model.assert_served_by(&mut log);
        assert!(report(&disk).problems.is_empty());
    }
}

#[test]
fn a_damaged_index_is_rebuilt_from_its_segment() {
    let (disk, _, model) = filled(2, 80, options(48, 8192));
    let pristine = files(&disk);
    let indexes: Vec<_> = pristine
        .iter()
        .filter(|file| file.0.ends_with(".index"))
        .collect();
    assert!(indexes.len() > 5);
    for (name, _) in &indexes {
        flip(&disk, name, 65);
    }
    model.assert_served_by(&mut open(&disk, options(48, 8192)).unwrap().0);
    assert!(
        indexes
            .iter()
            .any(|(name, bytes)| disk.contents(name) == *bytes)
    );
}

#[test]
fn a_missing_newest_segment_is_damage_and_not_an_older_log() {
    let mut files = files(&filled(2, 40, options(48, 8192)).0);
    let newest = files.iter().rposition(|file| file.0.ends_with(".segment"));
    let (name, _) = files.remove(newest.unwrap());
    let opened = open(&disk_of(&files), options(48, 8192));
    assert!(matches!(opened, Err(Error::Damaged { file, .. }) if file == name));
}

#[test]
fn another_replicas_or_releases_log_is_refused_by_name() {
    let (disk, ..) = filled(1, 2, options(1024, 4096));
    let mut others = [identity(); 3];
    others[0].replica = ReplicaId(2);
    others[1].parameters.cluster = ClusterId([8; 32]);
    others[2].parameters.window = 64;
    for (other, setting) in others
        .into_iter()
        .zip(["replica id", "cluster id", "window"])
    {
        let opened = block_on(Log::open(disk.clone(), other, None, options(1024, 4096)));
        assert!(matches!(opened, Err(Error::Mismatch { what, .. }) if what == setting));
    }
    fuzz::edit_and_use(&disk, identity(), &[0, 0, 4, 0, 4, 1]);
    assert!(matches!(
        open(&disk, options(1024, 4096)),
        Err(Error::Version(4))
    ));
}

#[test]
fn verify_changes_nothing_and_rejects_false_signatures() {
    let (disk, log, model) = filled(5, 80, options(48, 400));
    let before = files(&disk);
    let sound = report(&disk);
    assert!(sound.problems.is_empty() && sound.blocks > 0 && sound.checkpoints > 0);
    assert_eq!(
        (sound.ledger, sound.oldest),
        (model.sum.statement.ledger, log.oldest())
    );
    assert_eq!(
        sound.signed,
        model.sum.checkpoint.map(|c| c.statement.ledger)
    );
    let forged = alea_log::verify(disk.clone(), identity().parameters, Epoch(0), |_, _, _| {
        false
    });
    let forged = block_on(forged).unwrap();
    assert!(forged.problems.len() as u64 >= sound.blocks + sound.checkpoints);
    assert_eq!(files(&disk), before);
}

#[test]
fn edits_behind_valid_checksums_never_cause_a_panic() {
    let pristine = files(&filled(4, 30, options(48, 256)).0);
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut opened = 0;
    for _ in 0..4000 {
        let mut input = vec![0; 6 * random.random_range(1..8)];
        random.fill(&mut input[..]);
        opened += usize::from(fuzz::edit_and_use(&disk_of(&pristine), identity(), &input));
    }
    assert!((400..3900).contains(&opened), "{opened} edited logs opened");
}
