//! The log's file names, and reading and writing in aligned pieces.

use crate::{Disk, Error, File, PAGE_BYTES, PIECE_BYTES_MAX, Pages};
use alea_wire::{Batch, BatchBuffer, WindowKind};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::RangeBounds;
use std::{fmt, io};

pub(crate) const PAGE: u64 = PAGE_BYTES as u64;

/// `bytes`, rounded up to whole pages.
pub(crate) fn paged(bytes: u64) -> u64 {
    bytes.div_ceil(PAGE).saturating_mul(PAGE)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Name {
    Segment(u64),
    Index(u64),
    /// The leaves that a sealed segment added to the tree.
    Tree(u64),
    /// A run of the list of sealed segments.
    Catalog(u64),
    Window(WindowKind, u64),
    /// The blocks from one position up to another, which came from a peer.
    BlockRange(u64, u64),
    /// The next block range, until it is complete.
    Draft,
    /// The next segment, until it is complete.
    Spare,
}

impl Name {
    pub fn parse(text: &str) -> Option<Self> {
        let name = match text.split_once('.') {
            Some((number, "segment")) => Self::Segment(number.parse().ok()?),
            Some((number, "index")) => Self::Index(number.parse().ok()?),
            Some((number, "tree")) => Self::Tree(number.parse().ok()?),
            Some((number, "catalog")) => Self::Catalog(number.parse().ok()?),
            Some((number, "window")) => Self::Window(WindowKind::Requests, number.parse().ok()?),
            Some((number, "keyed")) => Self::Window(WindowKind::Keyed, number.parse().ok()?),
            Some((positions, "stretch")) => {
                let (start, end) = positions.split_once('-')?;
                Self::BlockRange(start.parse().ok()?, end.parse().ok()?)
            }
            None if text == "draft" => Self::Draft,
            _ => Self::Spare,
        };
        (name.to_string() == text).then_some(name)
    }

    pub fn damaged(self, offset: u64, what: &'static str) -> Error {
        let file = self.to_string();
        Error::Damaged { file, offset, what }
    }

    fn failed(self, action: &'static str) -> impl FnOnce(io::Error) -> Error {
        move |cause| Error::Io {
            action,
            file: self.to_string(),
            cause,
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Segment(number) => write!(formatter, "{number:012}.segment"),
            Self::Index(number) => write!(formatter, "{number:012}.index"),
            Self::Tree(number) => write!(formatter, "{number:012}.tree"),
            Self::Catalog(number) => write!(formatter, "{number:012}.catalog"),
            Self::Window(WindowKind::Requests, number) => write!(formatter, "{number:012}.window"),
            Self::Window(WindowKind::Keyed, number) => write!(formatter, "{number:012}.keyed"),
            Self::BlockRange(start, end) => write!(formatter, "{start:012}-{end:012}.stretch"),
            Self::Draft => formatter.write_str("draft"),
            Self::Spare => formatter.write_str("spare"),
        }
    }
}

/// A disk whose errors name the file. It remembers the names, since a long log has many.
pub(crate) struct Directory<D> {
    pub disk: D,
    names: RefCell<BTreeSet<Name>>,
}

impl<D: Disk> Directory<D> {
    pub async fn new(disk: D) -> Result<Self, Error> {
        let names = RefCell::default();
        let directory = Self { disk, names };
        directory.list().await?;
        Ok(directory)
    }

    /// Reads the names anew.
    pub async fn list(&self) -> Result<(), Error> {
        let names = self.disk.list().await.map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => Error::NotInitialised,
            _ => directory_failed("list", cause),
        })?;
        (self.names).replace(names.iter().filter_map(|name| Name::parse(name)).collect());
        Ok(())
    }

    /// The names in `range`, sorted. Someone else may have removed a file since they were read.
    pub fn names(&self, range: impl RangeBounds<Name>) -> Vec<Name> {
        self.names.borrow().range(range).copied().collect()
    }

    pub fn has(&self, name: Name) -> bool {
        self.names.borrow().contains(&name)
    }

    /// The block ranges, oldest first.
    pub fn block_ranges(&self) -> Vec<Name> {
        self.names(Name::BlockRange(0, 0)..Name::Draft)
    }

    pub async fn sizes_of(&self, names: &[Name]) -> Result<Vec<u64>, Error> {
        let sizes = (self.disk).sizes_of(names.iter().map(Name::to_string).collect());
        (sizes.await).map_err(|cause| directory_failed("measure", cause))
    }

    pub async fn create(&self, name: Name) -> Result<Handle<D::File>, Error> {
        let file = self.disk.create(&name.to_string()).await;
        let file = file.map_err(name.failed("create"))?;
        self.names.borrow_mut().insert(name);
        let size = 0;
        Ok(Handle { file, name, size })
    }

    pub async fn find(&self, name: Name) -> Result<Option<Handle<D::File>>, Error> {
        let file = match self.disk.open(&name.to_string()).await {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened.map_err(name.failed("open"))?,
        };
        let size = file.size().await.map_err(name.failed("measure"))?;
        Ok(Some(Handle { file, name, size }))
    }

    pub async fn open(&self, name: Name) -> Result<Handle<D::File>, Error> {
        let found = self.find(name).await?;
        found.ok_or_else(|| name.damaged(0, "the file is missing"))
    }

    pub async fn open_or_create(&self, name: Name) -> Result<Handle<D::File>, Error> {
        match self.find(name).await? {
            Some(handle) => Ok(handle),
            None => self.create(name).await,
        }
    }

    pub async fn rename(&self, from: Name, to: Name) -> Result<(), Error> {
        let renamed = self.disk.rename(&from.to_string(), &to.to_string()).await;
        renamed.map_err(from.failed("rename"))?;
        let mut names = self.names.borrow_mut();
        names.remove(&from);
        names.insert(to);
        Ok(())
    }

    pub async fn remove(&self, name: Name) -> Result<(), Error> {
        self.names.borrow_mut().remove(&name);
        match self.disk.remove(&name.to_string()).await {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(name.failed("remove")),
        }
    }

    pub async fn sync(&self) -> Result<(), Error> {
        let synced = self.disk.sync_directory().await;
        synced.map_err(|cause| directory_failed("sync", cause))
    }
}

fn directory_failed(action: &'static str, cause: io::Error) -> Error {
    Error::Io {
        action,
        file: "the data directory".into(),
        cause,
    }
}

/// An open file with its name and size.
pub(crate) struct Handle<F> {
    file: F,
    pub name: Name,
    pub size: u64,
}

impl<F: File> Handle<F> {
    /// Reads from a page boundary. The file's size bounds the allocation.
    pub async fn read(&self, offset: u64, length: u64) -> Result<BatchBuffer, Error> {
        let short = || self.name.damaged(offset, "the file ends too soon");
        let fits = offset
            .checked_add(length)
            .is_some_and(|end| end <= self.size);
        if !fits || !offset.is_multiple_of(PAGE) || length > BatchBuffer::MAX_CAPACITY as u64 {
            return Err(short());
        }
        let length = length as usize;
        let mut bytes = BatchBuffer::with_capacity(length);
        while bytes.len() < length {
            let wanted = (length - bytes.len()).min(PIECE_BYTES_MAX);
            let at = offset + bytes.len() as u64;
            let piece = self
                .file
                .read(at, wanted.next_multiple_of(PAGE_BYTES))
                .await;
            let piece = piece.map_err(self.name.failed("read"))?;
            bytes.extend_from_slice(piece.get(..wanted).ok_or_else(short)?);
        }
        Ok(bytes)
    }

    /// Starts to write `length` bytes, a whole number of pages, at `offset`.
    pub fn writer(&mut self, offset: u64, length: u64) -> Writer<'_, F> {
        debug_assert!(offset.is_multiple_of(PAGE) && length.is_multiple_of(PAGE));
        Writer {
            handle: self,
            offset,
            end: offset + length,
            buffer: Pages::new(),
        }
    }

    /// Writes `bytes` and zeros to the end of their last page.
    pub async fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let mut writer = self.writer(offset, paged(bytes.len() as u64));
        writer.put_paged(bytes).await
    }

    /// Durably writes a frame, its batches and `zeros` more bytes, each from a page boundary.
    pub async fn commit(
        &mut self,
        offset: u64,
        frame: &[u8],
        batches: &[Batch],
        zeros: u64,
    ) -> Result<(), Error> {
        let parts = || std::iter::once(frame).chain(batches.iter().map(Batch::bytes));
        let length = parts().map(|part| paged(part.len() as u64)).sum::<u64>() + zeros;
        let at_once = self.file.commit(offset, frame, batches, zeros as usize);
        if let Some(committed) = at_once.await {
            committed.map_err(self.name.failed("write and sync"))?;
            self.size = self.size.max(offset + length);
            return Ok(());
        }
        let mut writer = self.writer(offset, length);
        for part in parts() {
            writer.put_paged(part).await?;
        }
        writer.finish().await?;
        self.sync().await
    }

    pub async fn truncate(&mut self, size: u64) -> Result<(), Error> {
        self.size = size;
        (self.file.truncate(size).await).map_err(self.name.failed("cut"))
    }

    pub async fn probe(&self) -> Result<(), Error> {
        let written = self.file.write(0, Pages::with_capacity(PAGE_BYTES)).await;
        written.map_err(self.name.failed("write"))?;
        self.read(0, PAGE).await.map(drop)
    }

    pub async fn sync(&self) -> Result<(), Error> {
        self.file.sync().await.map_err(self.name.failed("sync"))
    }
}

/// Copies bytes into aligned buffers, and writes each buffer as it fills.
pub(crate) struct Writer<'a, F: File> {
    handle: &'a mut Handle<F>,
    /// Where the current buffer goes.
    offset: u64,
    end: u64,
    buffer: Pages,
}

impl<F: File> Writer<'_, F> {
    /// Adds `bytes` and zeros to the end of their last page.
    pub async fn put_paged(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.put(bytes, paged(bytes.len() as u64) as usize).await
    }

    /// Adds zeros up to the length that was announced.
    pub async fn finish(mut self) -> Result<(), Error> {
        let rest = (self.end - self.offset) as usize - self.buffer.len();
        self.put(&[], rest).await
    }

    /// Adds `length` bytes: `bytes`, then zeros.
    async fn put(&mut self, mut bytes: &[u8], mut length: usize) -> Result<(), Error> {
        while length > 0 {
            let size = (self.end - self.offset).min(PIECE_BYTES_MAX as u64) as usize;
            assert!(size > 0, "more was written than announced");
            let filled = self.buffer.len();
            let step = length.min(size - filled);
            let (now, later) = bytes.split_at(step.min(bytes.len()));
            self.buffer.reserve_exact(size - filled);
            self.buffer.extend_from_slice(now);
            self.buffer.resize(filled + step, 0);
            (bytes, length) = (later, length - step);
            if self.buffer.len() < size {
                continue;
            }
            let buffer = std::mem::take(&mut self.buffer);
            let written = self.handle.file.write(self.offset, buffer).await;
            written.map_err(self.handle.name.failed("write"))?;
            self.offset += size as u64;
            self.handle.size = self.handle.size.max(self.offset);
        }
        Ok(())
    }
}
