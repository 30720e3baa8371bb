//! The log's disk in the server: direct I/O, through io_uring except for commits.

use super::gather;
use crate::meter::{Counter, thread_cpu_time};
use alea_log::{Disk, File};
use alea_wire::Batch;
use glommio::io::{DmaBuffer, DmaFile, OpenOptions, ReadResult};
use std::cell::OnceCell;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;

pub(super) struct DirectDisk<'a> {
    pub(super) path: PathBuf,
    /// Is charged the CPU time of commits, which run on another thread.
    pub(super) meter: &'a Counter,
}

pub(super) struct DirectFile<'a> {
    file: DmaFile,
    /// A descriptor that outlives a commit even if that is cancelled. Made for the first one.
    for_commits: OnceCell<Arc<OwnedFd>>,
    meter: &'a Counter,
}

impl<'a> DirectDisk<'a> {
    async fn open_with(&self, name: &str, fresh: bool) -> io::Result<DirectFile<'a>> {
        let mut options = OpenOptions::new();
        options
            .read(true)
            .write(true)
            .create(fresh)
            .truncate(fresh)
            .mode(0o600);
        Ok(DirectFile {
            file: options
                .dma_open(self.path.join(name))
                .await
                .map_err(cause)?,
            for_commits: OnceCell::new(),
            meter: self.meter,
        })
    }
}

impl DirectFile<'_> {
    fn descriptor(&self) -> io::Result<Arc<OwnedFd>> {
        if let Some(descriptor) = self.for_commits.get() {
            return Ok(descriptor.clone());
        }
        // SAFETY: the file keeps its descriptor open for as long as it is borrowed.
        let copy = unsafe { BorrowedFd::borrow_raw(self.file.as_raw_fd()) }.try_clone_to_owned()?;
        Ok(self.for_commits.get_or_init(|| Arc::new(copy)).clone())
    }
}

/// The operating system's own error, without glommio's account of the call.
fn cause(error: glommio::GlommioError<()>) -> io::Error {
    match error {
        glommio::GlommioError::EnhancedIoError { source, .. } => source,
        other => other.into(),
    }
}

/// Keeps a slow directory operation off the executor, which other roles may share.
async fn blocking(operation: impl FnOnce() -> io::Result<()> + Send + 'static) -> io::Result<()> {
    glommio::executor().spawn_blocking(operation).await
}

impl<'a> Disk for DirectDisk<'a> {
    type File = DirectFile<'a>;

    async fn list(&self) -> io::Result<Vec<String>> {
        let entries = std::fs::read_dir(&self.path)?;
        entries
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    async fn create(&self, name: &str) -> io::Result<Self::File> {
        self.open_with(name, true).await
    }

    async fn open(&self, name: &str) -> io::Result<Self::File> {
        self.open_with(name, false).await
    }

    async fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (from, to) = (self.path.join(from), self.path.join(to));
        blocking(move || std::fs::rename(from, to)).await
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.path.join(name);
        blocking(move || std::fs::remove_file(path)).await
    }

    async fn sync_directory(&self) -> io::Result<()> {
        let path = self.path.clone();
        blocking(move || std::fs::File::open(path)?.sync_all()).await
    }
}

impl File for DirectFile<'_> {
    type Buffer = DmaBuffer;
    type Bytes = ReadResult;

    fn allocate(&self, length: usize) -> DmaBuffer {
        self.file.alloc_dma_buffer(length)
    }

    async fn write(&self, offset: u64, buffer: DmaBuffer) -> io::Result<()> {
        let length = buffer.len();
        if self.file.write_at(buffer, offset).await.map_err(cause)? < length {
            // A regular file takes only part of a write when there is no room for the rest.
            return Err(io::ErrorKind::StorageFull.into());
        }
        Ok(())
    }

    async fn read(&self, offset: u64, length: usize) -> io::Result<ReadResult> {
        self.file
            .read_at_aligned(offset, length)
            .await
            .map_err(cause)
    }

    async fn size(&self) -> io::Result<u64> {
        self.file.file_size().await.map_err(cause)
    }

    async fn sync(&self) -> io::Result<()> {
        self.file.fdatasync().await.map_err(cause)
    }

    /// The executor would notice the end of each piece, and of the sync, only between its other
    /// tasks, and the kernel hands both to a thread anyway. So one thread does it all at once.
    async fn commit(
        &self,
        offset: u64,
        frame: &[u8],
        batches: &[Batch],
        zeros: usize,
    ) -> Option<io::Result<()>> {
        let (descriptor, frame, batches) = (self.descriptor(), frame.to_vec(), batches.to_vec());
        let commit = move || {
            let start = thread_cpu_time();
            let parts = std::iter::once(&frame[..]).chain(batches.iter().map(Batch::bytes));
            let committed = descriptor.and_then(|file| {
                gather::write(&file, offset, parts, zeros)?;
                Ok(rustix::fs::fdatasync(&file)?)
            });
            (committed, thread_cpu_time().saturating_sub(start))
        };
        let (committed, cpu_time) = glommio::executor().spawn_blocking(commit).await;
        self.meter.add_time(cpu_time);
        Some(committed)
    }
}
