//! The files that snapshots take in the data directory. They hold the application's own bytes, and
//! nothing in them is believed after a restart without being checked again.

use alea_wire::Digest;
use alea_wire::peer::Offer;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

const PREFIX: &str = "snapshot-";

/// A snapshot that is kept for peers, and its manifest.
pub(super) const OFFERED: &str = ".offered";
pub(super) const MANIFEST: &str = ".manifest";

/// A snapshot that is being fetched. Its position is in its name.
const PARTIAL: &str = ".partial";

/// A snapshot that the application starts from if it keeps no state itself. Its position and its
/// hash are in its name.
const SAVED: &str = ".saved";

/// What the log may write before it next looks at the disk, besides two segments.
const SPARE_BYTES: u64 = 128 << 20;

/// A snapshot's file is synced this often. Otherwise the kernel gathers gigabytes and writes them at
/// once, and the log's commits wait behind them.
const SYNC_BYTES: u64 = 8 << 20;

pub(crate) fn write_chunk(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    file.write_all_at(bytes, offset)?;
    if offset % SYNC_BYTES + bytes.len() as u64 >= SYNC_BYTES {
        file.sync_data()?;
    }
    Ok(())
}

pub(crate) fn read_range(file: &File, range: Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start).map(|()| bytes)
}

#[derive(Clone)]
pub(crate) struct Directory {
    path: PathBuf,
    /// How much free space snapshots leave to the log.
    reserve: u64,
}

impl Directory {
    pub fn new(path: &Path, segment_bytes: u64) -> Self {
        Self {
            path: path.into(),
            reserve: 2 * segment_bytes + SPARE_BYTES,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Fails unless `bytes` more can be written and leave the log its room.
    pub fn check_room(&self, bytes: u64) -> io::Result<()> {
        let disk = rustix::fs::statvfs(&self.path)?;
        let [total, free] =
            [disk.f_blocks, disk.f_bavail].map(|it| it.saturating_mul(disk.f_frsize));
        // Some file systems report no size.
        if total > 0 && free < bytes + self.reserve.min(total / 2) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        Ok(())
    }

    /// A new file, which is removed when it is dropped.
    pub fn create(&self, suffix: &str) -> io::Result<NamedTempFile> {
        let mut builder = tempfile::Builder::new();
        (builder.prefix(PREFIX).suffix(suffix)).tempfile_in(&self.path)
    }

    /// Removes what a process that was killed had kept for its peers.
    pub fn remove_offered(&self) {
        self.remove(OFFERED);
        self.remove(MANIFEST);
    }

    /// The position of the snapshot that was being fetched, if any.
    pub fn partial(&self) -> Option<u64> {
        self.list(PARTIAL).find_map(|name| name.parse().ok())
    }

    /// The file to fetch a snapshot into, if there is room for it. It takes over what was fetched of
    /// any other, since chunks that have not changed are still good.
    pub fn open_partial(&self, offer: Offer) -> io::Result<File> {
        let path = self.path_of(offer.applied, PARTIAL);
        if let Some(earlier) = self.partial() {
            fs::rename(self.path_of(earlier, PARTIAL), &path)?;
        }
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        let file = options.mode(0o600).open(path)?;
        let earlier = file.metadata()?;
        self.check_room(offer.bytes.saturating_sub(earlier.blocks() * 512))?;
        file.set_len(earlier.len().min(offer.bytes))?;
        Ok(file)
    }

    pub fn remove_partial(&self) {
        self.remove(PARTIAL);
    }

    /// Makes the snapshot that was fetched the saved one.
    pub fn save_partial(&self, file: &File, offer: Offer) -> io::Result<()> {
        self.save(file, &self.path_of(offer.applied, PARTIAL), offer)
    }

    /// Makes the snapshot in `file`, at `path`, the saved one. The one before goes once that is durable.
    pub fn save(&self, file: &File, path: &Path, offer: Offer) -> io::Result<()> {
        file.sync_data()?;
        fs::rename(path, self.path_of_saved(offer.applied, offer.digest))?;
        File::open(&self.path)?.sync_all()?;
        self.remove_saved(offer.applied.saturating_sub(1));
        Ok(())
    }

    /// The position and the hash of each saved snapshot. There are two only after a crash.
    pub fn saved(&self) -> impl Iterator<Item = (u64, Digest)> {
        self.list(SAVED).filter_map(|name| {
            let (applied, hash) = name.split_once('-')?;
            let hash = blake3::Hash::from_hex(hash).ok()?;
            Some((applied.parse().ok()?, Digest(hash.into())))
        })
    }

    pub fn path_of_saved(&self, applied: u64, digest: Digest) -> PathBuf {
        self.path_of(format!("{applied}-{}", blake3::Hash::from(digest.0)), SAVED)
    }

    /// Removes the saved snapshots up to position `last`.
    pub fn remove_saved(&self, last: u64) {
        for (applied, digest) in self.saved().filter(|it| it.0 <= last) {
            // One that stays only takes room.
            let _ = fs::remove_file(self.path_of_saved(applied, digest));
        }
    }

    fn remove(&self, suffix: &str) {
        for name in self.list(suffix) {
            // One that stays only takes room.
            let _ = fs::remove_file(self.path_of(name, suffix));
        }
    }

    fn path_of(&self, name: impl std::fmt::Display, suffix: &str) -> PathBuf {
        self.path.join(format!("{PREFIX}{name}{suffix}"))
    }

    /// What stands between the prefix and `suffix` in each name that has both.
    fn list(&self, suffix: &str) -> impl Iterator<Item = String> {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        entries.filter_map(move |entry| {
            let name = entry.file_name().into_string().ok()?;
            Some(name.strip_prefix(PREFIX)?.strip_suffix(suffix)?.into())
        })
    }
}
