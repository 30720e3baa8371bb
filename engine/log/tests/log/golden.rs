//! A directory written in format version 1. Every later release must read it the same way.

use crate::model::*;
use alea_log::block_on;
use alea_wire::peer::{Values, Vote};
use alea_wire::store::{Fence, Record};
use alea_wire::{Signature, Slot, Version};
use std::{fs, path::Path};

#[test]
fn format_version_1_is_written_and_read_as_it_always_was() {
    let (disk, mut log, mut model) = filled_in(Version::One, 15, 7, options(24, 4096));
    let (step, value, share) = (3, true, Signature([6; 48]));
    let votes = [
        Vote::Relay { step, value },
        Vote::Aux { step, value },
        Vote::Conf {
            step,
            values: Values::Only(value),
        },
        Vote::Conf {
            step,
            values: Values::Both,
        },
        Vote::Coin { step, share },
    ];
    let (delivered, round) = (model.sum.delivered, model.sum.delivered + 9);
    let votes = votes.map(|vote| (round, vote)).to_vec();
    model.sum.votes.extend(&votes);
    model.sum.fence = Fence::Slots {
        round,
        slots: vec![Slot(2); 4],
    };
    let fence = Record::Fence(model.sum.fence.clone());
    block_on(log.commit(&[Record::Votes { delivered, votes }, fence])).unwrap();

    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1");
    let entries = fs::read_dir(directory).unwrap().map(Result::unwrap);
    let read = |e: fs::DirEntry| {
        (
            e.file_name().into_string().unwrap(),
            fs::read(e.path()).unwrap(),
        )
    };
    let mut golden: Vec<_> = entries.map(read).collect();
    golden.sort();
    assert!(files(&disk) == golden, "the format changed");

    let disk = disk_of(&golden);
    assert!(report(&disk).problems.is_empty());
    let (mut log, recovered) = open(&disk, options(24, 4096)).unwrap();
    assert_eq!(recovered, model.sum);
    assert!(recovered.checkpoint.is_some() && recovered.windows[0].len() > 1);
    model.assert_served_by(&mut log);
}
