//! A snapshot in a file, with the nodes of its chunks in another.

use super::files::{Directory, MANIFEST, OFFERED, read_range, write_chunk};
use crate::roles::application::{ApplicationError, SnapshotWriter};
use alea_protocol::snapshots::{Limits, Manifest, Node};
use alea_wire::limits::SNAPSHOT_CHUNK_BYTES;
use alea_wire::peer::{Offer, Snapshot};
use std::io::{self, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tempfile::NamedTempFile;

/// The outer error is the application's own, and the inner one the disk's.
pub(super) type Written = Result<io::Result<(Offer, Stored)>, ApplicationError>;

pub(super) struct Stored {
    manifest: Manifest,
    bytes: NamedTempFile,
    nodes: NamedTempFile,
}

impl Stored {
    /// Runs `writer` to its end, or until it is `cancelled`. It can `save` the bytes for a later start.
    pub fn write(
        directory: &Directory,
        applied: u64,
        writer: SnapshotWriter,
        save: bool,
        cancelled: &AtomicBool,
    ) -> Written {
        let stored = directory.create(OFFERED).and_then(|bytes| {
            Ok(Self {
                manifest: Manifest::new(Limits::default(), applied),
                bytes,
                nodes: directory.create(MANIFEST)?,
            })
        });
        let mut sink = Sink {
            directory,
            cancelled,
            stored,
            offset: 0,
            chunk: Vec::with_capacity(SNAPSHOT_CHUNK_BYTES),
        };
        if let Err(cause) = writer(&mut sink)
            && sink.stored.is_ok()
        {
            return Err(cause);
        }
        sink.end_chunk();
        Ok(sink.stored.and_then(|mut stored| {
            let offer = stored.manifest.finish();
            if save {
                directory.save(stored.bytes.as_file(), stored.bytes.path(), offer)?;
            }
            Ok((offer, stored))
        }))
    }

    pub fn chunk(&self, range: Range<u64>) -> io::Result<Snapshot> {
        let (offset, bytes) = (range.start, read_range(self.bytes.as_file(), range)?);
        Ok(Snapshot::Chunk { offset, bytes })
    }

    pub fn page(&self, number: u64, chunks: Range<u64>) -> io::Result<Snapshot> {
        let size = size_of::<Node>() as u64;
        let bytes = read_range(self.nodes.as_file(), chunks.start * size..chunks.end * size)?;
        let nodes = bytes.as_chunks().0.to_vec();
        Ok(Snapshot::Page(self.manifest.page(number, nodes)))
    }
}

/// What the application writes to. It holds one chunk.
struct Sink<'a> {
    directory: &'a Directory,
    cancelled: &'a AtomicBool,
    /// A failure is kept here, since the application may wrap or swallow the error that it is given.
    stored: io::Result<Stored>,
    offset: u64,
    chunk: Vec<u8>,
}

impl Sink<'_> {
    fn end_chunk(&mut self) {
        let write = |stored: &mut Stored| {
            if self.cancelled.load(Relaxed) {
                return Err(io::Error::other("nobody wants this snapshot any more"));
            }
            self.directory.check_room(self.chunk.len() as u64)?;
            let too_large = || io::Error::other("a snapshot may have at most 2 TiB");
            let node = stored.manifest.push(&self.chunk).ok_or_else(too_large)?;
            stored.nodes.write_all(&node)?;
            write_chunk(stored.bytes.as_file(), self.offset, &self.chunk)
        };
        if !self.chunk.is_empty()
            && let Ok(Err(cause)) = self.stored.as_mut().map(write)
        {
            self.stored = Err(cause);
        }
        self.offset += self.chunk.len() as u64;
        self.chunk.clear();
    }
}

impl Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.chunk.len() == SNAPSHOT_CHUNK_BYTES {
            self.end_chunk();
        }
        (self.stored.as_ref()).map_err(|cause| io::Error::other(cause.to_string()))?;
        let taken = bytes.len().min(SNAPSHOT_CHUNK_BYTES - self.chunk.len());
        self.chunk.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHUNK: u64 = SNAPSHOT_CHUNK_BYTES as u64;

    fn writer(bytes: Vec<u8>) -> SnapshotWriter {
        Box::new(move |out| Ok(out.write_all(&bytes)?))
    }

    #[test]
    fn the_files_hold_what_was_written_and_only_a_saved_one_stays() {
        let scratch = tempfile::tempdir().unwrap();
        let directory = Directory::new(scratch.path(), 0);
        for (length, save) in [(0, false), (CHUNK, false), (3 * CHUNK + 1, true)] {
            let state = Vec::from_iter((0..length).map(|it| (it % 251) as u8));
            let written = Stored::write(&directory, 5, writer(state.clone()), save, &false.into());
            let (offer, stored) = written.unwrap().unwrap();
            let mut manifest = Manifest::new(Limits::default(), 5);
            let chunks = state.chunks(CHUNK as usize);
            let nodes = Vec::from_iter(chunks.filter_map(|it| manifest.push(it)));
            assert_eq!(offer, manifest.finish());
            let read = stored.page(0, 0..nodes.len() as u64).unwrap();
            assert_eq!(read, Snapshot::Page(manifest.page(0, nodes)));
            let (offset, bytes) = (0, state);
            assert!(stored.chunk(0..length).unwrap() == Snapshot::Chunk { offset, bytes });
            drop(stored);
            let files = std::fs::read_dir(scratch.path()).unwrap().count();
            assert_eq!([files, directory.saved().count()], [usize::from(save); 2]);
        }
    }

    #[test]
    fn only_a_writer_that_fails_by_itself_is_the_applications_failure() {
        let scratch = tempfile::tempdir().unwrap();
        let directory = Directory::new(scratch.path(), 0);
        let write = |writer, cancelled: bool| {
            Stored::write(&directory, 5, writer, false, &cancelled.into())
        };
        let failing: SnapshotWriter = Box::new(|_| Err("a bad row".into()));
        assert!(write(failing, false).is_err());
        let endless: SnapshotWriter = Box::new(|out| {
            loop {
                out.write_all(&[0; 4096])?;
            }
        });
        assert!(matches!(write(endless, true), Ok(Err(_))));
        scratch.close().unwrap();
        assert!(matches!(write(writer(vec![1]), false), Ok(Err(_))));
    }

    #[test]
    fn a_partial_snapshot_keeps_what_fits_of_the_last() {
        let scratch = tempfile::tempdir().unwrap();
        let directory = Directory::new(scratch.path(), 0);
        let offer = |applied, bytes| Offer {
            applied,
            bytes,
            digest: alea_wire::Digest([0; 32]),
        };
        write_chunk(&directory.open_partial(offer(5, 9)).unwrap(), 0, b"abcdef").unwrap();
        let file = directory.open_partial(offer(7, 4)).unwrap();
        assert_eq!(read_range(&file, 1..4).unwrap(), b"bcd");
        assert!(read_range(&file, 1..5).is_err());
        assert_eq!(directory.partial(), Some(7));
    }
}
