//! A directory reached through blocking, buffered calls: for tools, not for a running replica.

use crate::{Disk, File, Pages};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::{fs, path::PathBuf};

/// A directory on the file system. Use it with [`block_on`](crate::block_on).
#[derive(Clone, Debug)]
pub struct StdDisk(PathBuf);

impl StdDisk {
    /// The directory at `path`. The caller creates it.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }
}

/// A file of a [`StdDisk`].
#[derive(Debug)]
pub struct StdFile(fs::File);

impl Disk for StdDisk {
    type File = StdFile;

    async fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.0)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    async fn create(&self, name: &str) -> io::Result<StdFile> {
        let mut options = fs::File::options();
        options.read(true).write(true).create(true).truncate(true);
        options.open(self.0.join(name)).map(StdFile)
    }

    async fn open(&self, name: &str) -> io::Result<StdFile> {
        use ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
        let path = self.0.join(name);
        match fs::File::options().read(true).write(true).open(&path) {
            // A backup that cannot be written can still be verified.
            Err(error) if matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem) => {
                fs::File::open(path)
            }
            opened => opened,
        }
        .map(StdFile)
    }

    async fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }

    async fn sync_directory(&self) -> io::Result<()> {
        fs::File::open(&self.0)?.sync_all()
    }
}

impl File for StdFile {
    async fn write(&self, offset: u64, buffer: Pages) -> io::Result<()> {
        (&self.0).seek(SeekFrom::Start(offset))?;
        (&self.0).write_all(&buffer)
    }

    async fn read(&self, offset: u64, length: usize) -> io::Result<Pages> {
        let mut bytes = Pages::with_capacity(length);
        (&self.0).seek(SeekFrom::Start(offset))?;
        bytes.extend_from_reader(&mut (&self.0).take(length as u64))?;
        Ok(bytes)
    }

    async fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    async fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    async fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
