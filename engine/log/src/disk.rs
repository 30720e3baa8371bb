//! What the log needs of a directory and its files.

// The log stays on one thread, so these futures need not be `Send`.
#![allow(async_fn_in_trait)]

use alea_wire::Batch;
use rkyv::util::AlignedVec;
use std::io;
use std::task::{Context, Poll, Waker};

/// Every offset and length that the log reads or writes is a multiple of this.
pub const PAGE_BYTES: usize = 4096;

/// The most that the log reads or writes in one call, except in [`File::commit`].
pub const PIECE_BYTES_MAX: usize = 1 << 20;

/// Memory that starts on a page boundary, as direct I/O needs.
pub type Pages = AlignedVec<PAGE_BYTES>;

/// `length` bytes of [`Pages`] that all hold `byte`.
pub fn pages_of(byte: u8, length: usize) -> Pages {
    let mut pages = Pages::with_capacity(length);
    pages.resize(length, byte);
    pages
}

/// One directory. The log ignores files whose names are not its own.
pub trait Disk {
    /// An open file. Dropping it closes it.
    type File: File;

    /// The names of the files, in any order.
    async fn list(&self) -> io::Result<Vec<String>>;

    /// Opens a file for reading and writing, empty whether or not it existed.
    async fn create(&self, name: &str) -> io::Result<Self::File>;

    /// Opens a file for reading and writing, or fails with [`io::ErrorKind::NotFound`].
    async fn open(&self, name: &str) -> io::Result<Self::File>;

    /// The sizes of these files, without the cost of opening each.
    async fn sizes_of(&self, names: Vec<String>) -> io::Result<Vec<u64>> {
        let mut sizes = Vec::with_capacity(names.len());
        for name in names {
            sizes.push(self.open(&name).await?.size().await?);
        }
        Ok(sizes)
    }

    /// Renames a file atomically. The file may be open, and stays so.
    async fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file.
    async fn remove(&self, name: &str) -> io::Result<()>;

    /// Makes all creations, renames and removals so far durable.
    async fn sync_directory(&self) -> io::Result<()>;
}

/// A file of a [`Disk`].
pub trait File {
    /// Writes the whole buffer. A short write is an error.
    async fn write(&self, offset: u64, buffer: Pages) -> io::Result<()>;

    /// Reads `length` bytes, or fewer if the file ends first.
    async fn read(&self, offset: u64, length: usize) -> io::Result<Pages>;

    /// The size of the file.
    async fn size(&self) -> io::Result<u64>;

    /// Cuts the file to `size`, a whole number of pages. A crash may undo that.
    async fn truncate(&self, size: u64) -> io::Result<()>;

    /// Makes all writes so far, and the size, durable: `fdatasync`.
    async fn sync(&self) -> io::Result<()>;

    /// A whole commit in one step, if the disk has a faster way than [`File::write`] and
    /// [`File::sync`]: writes `frame` and then each batch, all padded with zeros to whole pages,
    /// then `zeros` more bytes, and syncs. `None` means that it has none, and did nothing.
    async fn commit(
        &self,
        offset: u64,
        frame: &[u8],
        batches: &[Batch],
        zeros: usize,
    ) -> Option<io::Result<()>> {
        let _ = (offset, frame, batches, zeros);
        None
    }
}

/// Runs an operation of a log on a disk that never suspends, such as [`StdDisk`](crate::StdDisk)
/// or [`MemoryDisk`](crate::MemoryDisk).
///
/// # Panics
/// If the future suspends.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    match std::pin::pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("a disk that suspends needs an executor"),
    }
}
