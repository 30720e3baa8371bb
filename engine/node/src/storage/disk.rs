//! The log's disk in the server: direct I/O through io_uring.

use alea_log::{Disk, File};
use glommio::io::{DmaBuffer, DmaFile, OpenOptions, ReadResult};
use std::io;
use std::path::PathBuf;

pub(super) struct DirectDisk(pub(super) PathBuf);

pub(super) struct DirectFile(DmaFile);

impl DirectDisk {
    async fn open_with(&self, name: &str, fresh: bool) -> io::Result<DirectFile> {
        let mut options = OpenOptions::new();
        options
            .read(true)
            .write(true)
            .create(fresh)
            .truncate(fresh)
            .mode(0o600);
        Ok(DirectFile(
            options.dma_open(self.0.join(name)).await.map_err(cause)?,
        ))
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

impl Disk for DirectDisk {
    type File = DirectFile;

    async fn list(&self) -> io::Result<Vec<String>> {
        let entries = std::fs::read_dir(&self.0)?;
        entries
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    async fn create(&self, name: &str) -> io::Result<DirectFile> {
        self.open_with(name, true).await
    }

    async fn open(&self, name: &str) -> io::Result<DirectFile> {
        self.open_with(name, false).await
    }

    async fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (from, to) = (self.0.join(from), self.0.join(to));
        blocking(move || std::fs::rename(from, to)).await
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.0.join(name);
        blocking(move || std::fs::remove_file(path)).await
    }

    async fn sync_directory(&self) -> io::Result<()> {
        let path = self.0.clone();
        blocking(move || std::fs::File::open(path)?.sync_all()).await
    }
}

impl File for DirectFile {
    type Buffer = DmaBuffer;
    type Bytes = ReadResult;

    fn allocate(&self, length: usize) -> DmaBuffer {
        self.0.alloc_dma_buffer(length)
    }

    async fn write(&self, offset: u64, buffer: DmaBuffer) -> io::Result<()> {
        let length = buffer.len();
        if self.0.write_at(buffer, offset).await.map_err(cause)? < length {
            // A regular file takes only part of a write when there is no room for the rest.
            return Err(io::ErrorKind::StorageFull.into());
        }
        Ok(())
    }

    async fn read(&self, offset: u64, length: usize) -> io::Result<ReadResult> {
        self.0.read_at_aligned(offset, length).await.map_err(cause)
    }

    async fn size(&self) -> io::Result<u64> {
        self.0.file_size().await.map_err(cause)
    }

    async fn sync(&self) -> io::Result<()> {
        self.0.fdatasync().await.map_err(cause)
    }
}
