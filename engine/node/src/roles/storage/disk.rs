//! The log's disk in the server: direct I/O on a helper thread.
//!
//! The executor would notice the end of each write, and of the sync, only between its other tasks,
//! and the kernel hands both to a thread anyway. So one thread does a whole commit at once. It also
//! does every other call, so that a disk that hangs holds up no other role.

use super::gather;
use crate::runtime;
use crate::shared::{Stop, StorageMeters, thread_cpu_time};
use alea_log::{Disk, File, Pages, pages_of};
use alea_wire::Batch;
use rustix::io::retry_on_intr;
use std::io::ErrorKind::{QuotaExceeded, StorageFull};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

/// How often a call that found no room is tried again.
const FULL_RETRY: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(super) struct DirectDisk<'a> {
    path: PathBuf,
    /// False in memory, where direct I/O means nothing and older kernels refuse it.
    direct: bool,
    helper: Helper<'a>,
}

pub(super) struct DirectFile<'a> {
    file: Arc<fs::File>,
    helper: Helper<'a>,
}

/// The way to the thread that calls the disk.
#[derive(Clone, Copy)]
struct Helper<'a> {
    meters: &'a StorageMeters,
    stop: &'a Stop,
}

/// Whether `path` is on tmpfs.
pub fn is_in_memory(path: &Path) -> bool {
    rustix::fs::statfs(path)
        .is_ok_and(|system| i128::from(system.f_type) == i128::from(libc::TMPFS_MAGIC))
}

impl Helper<'_> {
    /// Makes one call to the disk. The count of calls is odd while it is under way.
    async fn call<T: Send + 'static>(
        self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.meters.disk_calls.add(1);
        let (outcome, cpu_time) = runtime::blocking(move || {
            let start = thread_cpu_time();
            (work(), thread_cpu_time().saturating_sub(start))
        })
        .await;
        self.meters.disk_calls.add(1);
        self.meters.cpu.add_time(cpu_time);
        outcome
    }

    /// Makes a call that takes space, again and again until there is some. The role looks at the
    /// free space first, but another file may take that meanwhile, and a quota does not show in it.
    /// `work` must do all of its writing each time: a bare sync that has failed proves nothing later.
    async fn call_with_room<T: Send + 'static>(
        self,
        work: impl Fn() -> io::Result<T> + Send + Sync + 'static,
    ) -> io::Result<T> {
        let (work, is_full) = (Arc::new(work), &self.meters.disk_is_full);
        let was_full = is_full.get();
        loop {
            let work = work.clone();
            match self.call(move || work()).await {
                Err(cause)
                    if matches!(cause.kind(), StorageFull | QuotaExceeded)
                        && !self.stop.is_raised() =>
                {
                    is_full.set(1);
                    runtime::sleep(FULL_RETRY).await;
                }
                outcome => {
                    is_full.set(was_full);
                    return outcome;
                }
            }
        }
    }
}

impl<'a> DirectDisk<'a> {
    pub(super) fn new(path: &Path, meters: &'a StorageMeters, stop: &'a Stop) -> Self {
        Self {
            path: path.into(),
            direct: !is_in_memory(path),
            helper: Helper { meters, stop },
        }
    }

    async fn open_with(&self, name: &str, fresh: bool) -> io::Result<DirectFile<'a>> {
        let (path, mut options) = (self.path.join(name), fs::File::options());
        options.read(true).write(true).create(fresh).truncate(fresh);
        options.mode(0o600);
        options.custom_flags(if self.direct { libc::O_DIRECT } else { 0 });
        match self
            .helper
            .call_with_room(move || options.open(&path))
            .await
        {
            Ok(file) => Ok(DirectFile {
                file: Arc::new(file),
                helper: self.helper,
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
        self.helper
            .call(move || fs::read_dir(path)?.map(name).collect())
            .await
    }

    async fn create(&self, name: &str) -> io::Result<Self::File> {
        self.open_with(name, true).await
    }

    async fn open(&self, name: &str) -> io::Result<Self::File> {
        self.open_with(name, false).await
    }

    async fn sizes_of(&self, names: Vec<String>) -> io::Result<Vec<u64>> {
        let path = self.path.clone();
        let size = move |name| Ok(fs::metadata(path.join(name))?.len());
        (self
            .helper
            .call(move || names.into_iter().map(size).collect()))
        .await
    }

    async fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (from, to) = (self.path.join(from), self.path.join(to));
        self.helper
            .call_with_room(move || fs::rename(&from, &to))
            .await
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.path.join(name);
        self.helper.call(move || fs::remove_file(path)).await
    }

    async fn sync_directory(&self) -> io::Result<()> {
        let path = self.path.clone();
        self.helper
            .call(move || fs::File::open(path)?.sync_all())
            .await
    }
}

impl DirectFile<'_> {
    async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&fs::File) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let file = self.file.clone();
        self.helper.call(move || work(&file)).await
    }
}

impl File for DirectFile<'_> {
    async fn write(&self, offset: u64, buffer: Pages) -> io::Result<()> {
        // One call even for no bytes, which is how the log probes the disk.
        let file = self.file.clone();
        let write = move || {
            let written = file.write_at(&buffer, offset)?;
            file.write_all_at(&buffer[written..], offset + written as u64)
        };
        self.helper.call_with_room(write).await
    }

    async fn read(&self, offset: u64, length: usize) -> io::Result<Pages> {
        self.call(move |file| {
            let mut pages = pages_of(0, length);
            let read = retry_on_intr(|| rustix::io::pread(file, &mut pages[..], offset))?;
            pages.resize(read, 0);
            Ok(pages)
        })
        .await
    }

    async fn size(&self) -> io::Result<u64> {
        self.call(|file| Ok(file.metadata()?.len())).await
    }

    async fn truncate(&self, size: u64) -> io::Result<()> {
        self.call(move |file| file.set_len(size)).await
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
        let (file, frame, batches) = (self.file.clone(), frame.to_vec(), batches.to_vec());
        let committed = self.helper.call_with_room(move || {
            let parts = std::iter::once(&frame[..]).chain(batches.iter().map(Batch::bytes));
            gather::write(&file, offset, parts, zeros)?;
            file.sync_data()
        });
        Some(committed.await)
    }
}
