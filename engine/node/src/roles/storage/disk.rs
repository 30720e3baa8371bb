//! The log's disk in the server: direct I/O on a helper thread.
//!
//! The executor would notice the end of each write, and of the sync, only between its other tasks,
//! and the kernel hands both to a thread anyway. So one thread does a whole commit at once. It also
//! does every other call, so that a disk that hangs holds up no other role.

use super::gather;
use crate::boards::{StorageMeters, thread_cpu_time};
use crate::runtime;
use alea_log::{Disk, File, PAGE_BYTES};
use alea_wire::Batch;
use rustix::io::retry_on_intr;
use std::ops::Deref;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

#[derive(Clone)]
pub(super) struct DirectDisk<'a> {
    path: PathBuf,
    /// False in memory, where direct I/O means nothing and older kernels refuse it.
    direct: bool,
    meters: &'a StorageMeters,
}

pub(super) struct DirectFile<'a> {
    file: Arc<fs::File>,
    meters: &'a StorageMeters,
}

/// A file system's size, and how much of it this user may still fill.
#[derive(Clone, Copy, Debug)]
pub(super) struct Space {
    pub(super) total: u64,
    pub(super) free: u64,
}

/// Whether `path` is on tmpfs.
pub fn is_in_memory(path: &Path) -> bool {
    rustix::fs::statfs(path)
        .is_ok_and(|system| i128::from(system.f_type) == i128::from(libc::TMPFS_MAGIC))
}

/// Makes one call to the disk. The count of calls is odd while it is under way.
async fn call<T: Send + 'static>(
    meters: &StorageMeters,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    meters.disk_calls.add(1);
    let (outcome, cpu_time) = runtime::blocking(move || {
        let start = thread_cpu_time();
        (work(), thread_cpu_time().saturating_sub(start))
    })
    .await;
    meters.disk_calls.add(1);
    meters.cpu.add_time(cpu_time);
    outcome
}

impl<'a> DirectDisk<'a> {
    pub(super) fn new(path: &Path, meters: &'a StorageMeters) -> Self {
        Self {
            path: path.into(),
            direct: !is_in_memory(path),
            meters,
        }
    }

    pub(super) async fn space(&self) -> io::Result<Space> {
        let path = self.path.clone();
        let system = call(self.meters, move || Ok(rustix::fs::statvfs(path)?)).await?;
        Ok(Space {
            total: system.f_blocks.saturating_mul(system.f_frsize),
            free: system.f_bavail.saturating_mul(system.f_frsize),
        })
    }

    async fn open_with(&self, name: &str, fresh: bool) -> io::Result<DirectFile<'a>> {
        let (path, mut options) = (self.path.join(name), fs::File::options());
        options.read(true).write(true).create(fresh).truncate(fresh);
        options.mode(0o600);
        options.custom_flags(if self.direct { libc::O_DIRECT } else { 0 });
        match call(self.meters, move || options.open(path)).await {
            Ok(file) => Ok(DirectFile {
                file: Arc::new(file),
                meters: self.meters,
            }),
            Err(cause) if cause.kind() == io::ErrorKind::InvalidInput => Err(io::Error::new(
                io::ErrorKind::Unsupported,
                "this file system has no direct I/O (O_DIRECT)",
            )),
            Err(cause) => Err(cause),
        }
    }
}

impl<'a> Disk for DirectDisk<'a> {
    type File = DirectFile<'a>;

    async fn list(&self) -> io::Result<Vec<String>> {
        let path = self.path.clone();
        let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().display().to_string());
        call(self.meters, move || fs::read_dir(path)?.map(name).collect()).await
    }

    async fn create(&self, name: &str) -> io::Result<Self::File> {
        self.open_with(name, true).await
    }

    async fn open(&self, name: &str) -> io::Result<Self::File> {
        self.open_with(name, false).await
    }

    async fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (from, to) = (self.path.join(from), self.path.join(to));
        call(self.meters, move || fs::rename(from, to)).await
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.path.join(name);
        call(self.meters, move || fs::remove_file(path)).await
    }

    async fn sync_directory(&self) -> io::Result<()> {
        let path = self.path.clone();
        call(self.meters, move || fs::File::open(path)?.sync_all()).await
    }
}

impl DirectFile<'_> {
    async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&fs::File) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let file = self.file.clone();
        call(self.meters, move || work(&file)).await
    }
}

impl File for DirectFile<'_> {
    type Buffer = Pages;
    type Bytes = Pages;

    fn allocate(&self, length: usize) -> Pages {
        Pages::new(length)
    }

    async fn write(&self, offset: u64, buffer: Pages) -> io::Result<()> {
        // One call even for no bytes, which is how the log probes the disk.
        self.call(move |file| match file.write_at(&buffer, offset)? {
            // A regular file takes only part of a write when there is no room for the rest.
            written if written < buffer.len() => Err(io::ErrorKind::StorageFull.into()),
            _ => Ok(()),
        })
        .await
    }

    async fn read(&self, offset: u64, length: usize) -> io::Result<Pages> {
        let mut pages = Pages::new(length);
        self.call(move |file| {
            let read = retry_on_intr(|| rustix::io::pread(file, pages.as_mut(), offset))?;
            pages.memory.truncate(pages.start + read);
            Ok(pages)
        })
        .await
    }

    async fn size(&self) -> io::Result<u64> {
        self.call(|file| Ok(file.metadata()?.len())).await
    }

    async fn sync(&self) -> io::Result<()> {
        self.call(fs::File::sync_data).await
    }

    async fn commit(
        &self,
        offset: u64,
        frame: &[u8],
        batches: &[Batch],
        zeros: usize,
    ) -> Option<io::Result<()>> {
        let (frame, batches) = (frame.to_vec(), batches.to_vec());
        let committed = self.call(move |file| {
            let parts = std::iter::once(&frame[..]).chain(batches.iter().map(Batch::bytes));
            gather::write(file, offset, parts, zeros)?;
            file.sync_data()
        });
        Some(committed.await)
    }
}

/// Memory that starts on a page boundary, as direct I/O needs.
pub(super) struct Pages {
    memory: Vec<u8>,
    start: usize,
}

impl Pages {
    fn new(length: usize) -> Self {
        let mut memory = vec![0; length + PAGE_BYTES];
        let start = memory.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        memory.truncate(start + length);
        Self { memory, start }
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..]
    }
}

impl AsMut<[u8]> for Pages {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..]
    }
}
