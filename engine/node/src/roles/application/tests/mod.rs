//! The parts of a snapshot's way, with no replica around them.

mod fetch;
mod manifest;
mod serve;

use super::SnapshotWriter;
use super::files::Directory;
use super::manifest::CHUNK_BYTES;
use super::serve::Stored;
use tempfile::TempDir;

const CHUNK: usize = CHUNK_BYTES as usize;

fn directory() -> (TempDir, Directory) {
    let scratch = tempfile::tempdir().unwrap();
    let directory = Directory::new(scratch.path(), 0);
    (scratch, directory)
}

/// So many bytes, in which no two chunks are alike.
fn state(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

fn writer(bytes: Vec<u8>) -> SnapshotWriter {
    Box::new(move |out| Ok(out.write_all(&bytes)?))
}

fn store(directory: &Directory, applied: u64, bytes: Vec<u8>) -> Stored {
    let written = Stored::write(directory, applied, writer(bytes), &false.into());
    written.unwrap().unwrap()
}
