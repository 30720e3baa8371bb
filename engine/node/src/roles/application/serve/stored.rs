//! A snapshot in a file, with its manifest in another.

use super::super::files::{Directory, MANIFEST, OFFERED, write_chunk};
use super::super::manifest::{self, CHUNK_BYTES, Node};
use super::super::{ApplicationError, SnapshotWriter};
use alea_wire::Digest;
use alea_wire::peer::Offer;
use alea_wire::transfer::{PAGE_CHUNKS, Page, SNAPSHOT_BYTES_MAX};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tempfile::NamedTempFile;

pub(in super::super) struct Stored {
    pub offer: Offer,
    bytes: NamedTempFile,
    /// The node of each chunk.
    chunks: NamedTempFile,
    /// The node of each page.
    pages: Vec<Node>,
}

impl Stored {
    /// Runs `writer` to its end, or until it is `cancelled`. The outer error is the application's
    /// own, and the inner one the disk's.
    pub fn write(
        directory: &Directory,
        applied: u64,
        writer: SnapshotWriter,
        cancelled: &AtomicBool,
    ) -> Result<io::Result<Self>, ApplicationError> {
        let mut sink = match Sink::new(directory, applied, cancelled) {
            Ok(sink) => sink,
            Err(cause) => return Ok(Err(cause)),
        };
        let written = writer(&mut sink);
        match sink.failure.take() {
            Some(cause) => Ok(Err(cause)),
            None => written.map(|()| sink.finish()),
        }
    }

    /// Keeps its bytes for a later start.
    pub fn save(self, directory: &Directory) -> io::Result<()> {
        directory.save(self.bytes.as_file(), self.bytes.path(), self.offer)
    }

    /// A chunk's worth from `offset` on, unless that is past the end.
    pub fn chunk(&self, offset: u64) -> io::Result<Option<Vec<u8>>> {
        if offset >= self.offer.bytes {
            return Ok(None);
        }
        let mut bytes = vec![0; manifest::length_at(self.offer, offset)];
        self.bytes.as_file().read_exact_at(&mut bytes, offset)?;
        Ok(Some(bytes))
    }

    pub fn page(&self, number: u64) -> io::Result<Option<Page>> {
        if number >= manifest::pages(self.offer) {
            return Ok(None);
        }
        let listed = manifest::chunks_of(self.offer, number);
        let offset = listed.start * size_of::<Node>() as u64;
        let mut chunks = vec![Node::default(); listed.count()];
        (self.chunks.as_file()).read_exact_at(chunks.as_flattened_mut(), offset)?;
        Ok(Some(Page {
            digest: self.offer.digest,
            number,
            chunks,
            pages: self.pages.clone(),
        }))
    }
}

/// What the application writes to. It holds one chunk and one page.
struct Sink<'a> {
    directory: &'a Directory,
    cancelled: &'a AtomicBool,
    stored: Stored,
    chunk: Vec<u8>,
    page: Vec<Node>,
    /// Kept here, since the application may wrap or swallow the error that it is given.
    failure: Option<io::Error>,
}

impl<'a> Sink<'a> {
    fn new(directory: &'a Directory, applied: u64, cancelled: &'a AtomicBool) -> io::Result<Self> {
        let stored = Stored {
            offer: Offer {
                applied,
                bytes: 0,
                digest: Digest([0; 32]),
            },
            bytes: directory.create(OFFERED)?,
            chunks: directory.create(MANIFEST)?,
            pages: Vec::new(),
        };
        Ok(Self {
            directory,
            cancelled,
            stored,
            chunk: Vec::with_capacity(CHUNK_BYTES as usize),
            page: Vec::new(),
            failure: None,
        })
    }

    fn end_chunk(&mut self) -> io::Result<()> {
        if self.cancelled.load(Relaxed) {
            return Err(io::Error::other("nobody wants this snapshot any more"));
        }
        if self.stored.offer.bytes >= SNAPSHOT_BYTES_MAX {
            return Err(io::Error::other("a snapshot may have at most 2 TiB"));
        }
        self.directory.check_room(CHUNK_BYTES)?;
        if self.page.len() as u64 == PAGE_CHUNKS {
            self.end_page()?;
            self.page.clear();
        }
        let number = self.stored.offer.bytes / CHUNK_BYTES;
        self.page.push(manifest::leaf(number, &self.chunk));
        let Stored { bytes, offer, .. } = &self.stored;
        write_chunk(bytes.as_file(), offer.bytes, &self.chunk)?;
        self.stored.offer.bytes += self.chunk.len() as u64;
        self.chunk.clear();
        Ok(())
    }

    fn end_page(&mut self) -> io::Result<()> {
        self.stored.pages.push(manifest::parent(&self.page));
        self.stored.chunks.write_all(self.page.as_flattened())
    }

    fn finish(mut self) -> io::Result<Stored> {
        // A chunk ends only when more follows, so none has if the snapshot has at most one.
        let only = (self.stored.offer.bytes == 0).then(|| Digest(blake3::hash(&self.chunk).into()));
        if !self.chunk.is_empty() {
            self.end_chunk()?;
            self.end_page()?;
        }
        self.stored.offer.digest =
            only.unwrap_or_else(|| manifest::root(&self.stored.pages, &self.page));
        Ok(self.stored)
    }
}

impl Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.failure.is_none() && self.chunk.len() as u64 == CHUNK_BYTES && !bytes.is_empty() {
            self.failure = self.end_chunk().err();
        }
        if let Some(cause) = &self.failure {
            return Err(io::Error::other(cause.to_string()));
        }
        let taken = bytes.len().min(CHUNK_BYTES as usize - self.chunk.len());
        self.chunk.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
