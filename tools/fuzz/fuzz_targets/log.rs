//! Edits to a real data directory, behind mended checksums, followed by every use of the log.

#![no_main]

use std::fs;
use std::sync::LazyLock;

use alea_log::fuzz::edit_and_use;
use alea_log::{Identity, MemoryDisk};
use alea_wire::{ClusterId, Committee, Parameters, Preset, ReplicaId};

const DIRECTORY: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../../engine/log/tests/format-1"
);

static FILES: LazyLock<Vec<(String, Vec<u8>)>> = LazyLock::new(|| {
    let entries = fs::read_dir(DIRECTORY).unwrap().map(Result::unwrap);
    entries
        .map(|entry| {
            (
                entry.file_name().into_string().unwrap(),
                fs::read(entry.path()).unwrap(),
            )
        })
        .collect()
});

libfuzzer_sys::fuzz_target!(
    init: assert!(opens_after(&[]), "the unedited log must open, or no decoder is reached"),
    |edits: &[u8]| {
        opens_after(edits);
    }
);

fn opens_after(edits: &[u8]) -> bool {
    let disk = MemoryDisk::new(0);
    for (name, bytes) in FILES.iter() {
        disk.set_contents(name, bytes);
    }
    let parameters = Parameters {
        cluster: ClusterId([7; 32]),
        committee: Committee::new(4).unwrap(),
        preset: Preset::Fast,
        window: 32,
        keyed_window: 16,
        batch_bytes_max: 4 << 20,
    };
    edit_and_use(
        &disk,
        Identity {
            parameters,
            replica: ReplicaId(1),
        },
        edits,
    )
}
