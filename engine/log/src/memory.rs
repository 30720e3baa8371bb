//! A disk in memory that fails in the ways real ones do, for tests and the simulator.

use crate::file::Name;
use crate::{Disk, Error, File, Log, PAGE_BYTES, PIECE_BYTES_MAX, Pages, pages_of};
use alea_wire::peer::BatchId;
use alea_wire::{ReplicaId, Slot};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::rc::Rc;

const SECTOR_BYTES: usize = 512;

/// A page without its trailing zeros, which is most of a small commit.
type Page = Box<[u8]>;

#[derive(Clone, Default)]
struct Contents {
    pages: Vec<Page>,
    synced_pages: usize,
    /// The pages written since the last sync, each with what it held before.
    unsynced: Vec<(usize, Page)>,
}

type Inode = Rc<RefCell<Contents>>;

/// A change of names that happens whole or not at all: one name goes, another comes.
type Change = (Option<String>, Option<(String, Inode)>);

struct Shared {
    names: BTreeMap<String, Inode>,
    synced_names: BTreeMap<String, Inode>,
    unsynced: Vec<Change>,
    operations_left: Option<u64>,
    capacity: Option<u64>,
    random: ChaCha8Rng,
}

/// A directory in memory. Clones share it. It panics on a read or write that direct I/O would
/// refuse.
#[derive(Clone)]
pub struct MemoryDisk(Rc<RefCell<Shared>>);

/// A file of a [`MemoryDisk`].
pub struct MemoryFile {
    disk: MemoryDisk,
    inode: Inode,
}

impl MemoryDisk {
    /// An empty disk whose failures follow from `seed`.
    pub fn new(seed: u64) -> Self {
        Self(Rc::new(RefCell::new(Shared {
            names: BTreeMap::new(),
            synced_names: BTreeMap::new(),
            unsynced: Vec::new(),
            operations_left: None,
            capacity: None,
            random: ChaCha8Rng::seed_from_u64(seed),
        })))
    }

    /// Lets this many more changes or syncs succeed and fails all after them; `None` fails none.
    pub fn fail_after(&self, operations: Option<u64>) {
        self.0.borrow_mut().operations_left = operations;
    }

    /// Limits the bytes that all files may hold together.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.0.borrow_mut().capacity = bytes;
    }

    /// Cuts the power. Each unsynced sector is kept, lost or garbled, and each unsynced change of
    /// names is kept or lost.
    pub fn lose_power(&self) {
        let shared = &mut *self.0.borrow_mut();
        shared.names = shared.synced_names.clone();
        for change in std::mem::take(&mut shared.unsynced) {
            if shared.random.random() {
                apply(&mut shared.names, &change);
            }
        }
        shared.synced_names = shared.names.clone();
        for inode in shared.names.values() {
            inode.borrow_mut().tear(&mut shared.random);
        }
    }

    /// The name and size of each file.
    pub fn sizes(&self) -> Vec<(String, u64)> {
        let size = |inode: &Inode| (inode.borrow().pages.len() * PAGE_BYTES) as u64;
        let names = &self.0.borrow().names;
        names
            .iter()
            .map(|(name, inode)| (name.clone(), size(inode)))
            .collect()
    }

    /// The bytes of a file. Empty if there is none.
    pub fn contents(&self, name: &str) -> Vec<u8> {
        let inode = self.0.borrow().names.get(name).cloned().unwrap_or_default();
        inode.borrow().read(0, usize::MAX).to_vec()
    }

    /// Durably sets the bytes of a file, padded to whole pages, even under a log that has it open.
    pub fn set_contents(&self, name: &str, bytes: &[u8]) {
        let shared = &mut *self.0.borrow_mut();
        let inode = shared.names.entry(name.into()).or_default();
        shared.synced_names.insert(name.into(), inode.clone());
        let pages: Vec<_> = bytes.chunks(PAGE_BYTES).map(trimmed).collect();
        inode.replace(Contents {
            synced_pages: pages.len(),
            pages,
            unsynced: Vec::new(),
        });
    }

    fn operation(&self) -> io::Result<()> {
        match &mut self.0.borrow_mut().operations_left {
            Some(0) => return Err(io::Error::other("the disk failed")),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(())
    }

    fn inode(&self, name: &str) -> io::Result<Inode> {
        let inode = self.0.borrow().names.get(name).cloned();
        inode.ok_or_else(|| ErrorKind::NotFound.into())
    }

    fn change(&self, change: Change) -> io::Result<()> {
        self.operation()?;
        let shared = &mut *self.0.borrow_mut();
        apply(&mut shared.names, &change);
        shared.unsynced.push(change);
        Ok(())
    }
}

impl Log<MemoryDisk> {
    /// Seals the log and flips a bit of an ordered batch. Returns whether the batch is kept.
    pub async fn damage(&mut self, queue: ReplicaId, slot: Slot) -> Result<bool, Error> {
        self.seal().await?;
        let Some((extent, Some(_))) = self.locate(BatchId::Slot(queue, slot)).await? else {
            return Ok(false);
        };
        let disk = &self.directory.disk;
        let name = Name::Segment(extent.segment).to_string();
        let mut bytes = disk.contents(&name);
        bytes[extent.offset as usize] ^= 1;
        disk.set_contents(&name, &bytes);
        Ok(true)
    }
}

fn apply(names: &mut BTreeMap<String, Inode>, (gone, new): &Change) {
    if let Some(name) = gone {
        names.remove(name);
    }
    names.extend(new.clone());
}

fn trimmed(mut page: &[u8]) -> Page {
    while let Some(rest) = page.strip_suffix(&[0; SECTOR_BYTES]) {
        page = rest;
    }
    page.into()
}

fn whole(page: &[u8]) -> Vec<u8> {
    let mut bytes = page.to_vec();
    bytes.resize(PAGE_BYTES, 0);
    bytes
}

impl Contents {
    fn read(&self, first: usize, pages: usize) -> Pages {
        let pages = self.pages.iter().skip(first).take(pages);
        let mut bytes = pages_of(0, pages.len() * PAGE_BYTES);
        for (page, target) in pages.zip(bytes.chunks_mut(PAGE_BYTES)) {
            target[..page.len()].copy_from_slice(page);
        }
        bytes
    }

    fn tear(&mut self, random: &mut ChaCha8Rng) {
        if self.unsynced.is_empty() {
            return;
        }
        // Nearly whole writes are the hardest to tell from whole ones.
        let harm = [0.0, 0.03, 0.15, 0.5, 1.0][random.random_range(0..5)];
        while let Some((index, old)) = self.unsynced.pop() {
            let (mut page, old) = (whole(&self.pages[index]), whole(&old));
            for (sector, old) in page.chunks_mut(SECTOR_BYTES).zip(old.chunks(SECTOR_BYTES)) {
                match (random.random_bool(harm), random.random_ratio(1, 4)) {
                    (true, true) => random.fill(sector),
                    (true, false) => sector.copy_from_slice(old),
                    (false, _) => {}
                }
            }
            self.pages[index] = trimmed(&page);
        }
        if random.random_bool(harm) {
            let pages = random.random_range(self.synced_pages..=self.pages.len());
            self.pages.truncate(pages);
        }
        self.synced_pages = self.pages.len();
    }
}

impl Disk for MemoryDisk {
    type File = MemoryFile;

    async fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.borrow().names.keys().cloned().collect())
    }

    async fn create(&self, name: &str) -> io::Result<MemoryFile> {
        self.change((None, Some((name.into(), Inode::default()))))?;
        self.open(name).await
    }

    async fn open(&self, name: &str) -> io::Result<MemoryFile> {
        let (disk, inode) = (self.clone(), self.inode(name)?);
        Ok(MemoryFile { disk, inode })
    }

    async fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.change((Some(from.into()), Some((to.into(), self.inode(from)?))))
    }

    async fn remove(&self, name: &str) -> io::Result<()> {
        self.inode(name)?;
        self.change((Some(name.into()), None))
    }

    async fn sync_directory(&self) -> io::Result<()> {
        self.operation()?;
        let shared = &mut *self.0.borrow_mut();
        for change in shared.unsynced.drain(..) {
            apply(&mut shared.synced_names, &change);
        }
        Ok(())
    }
}

fn first_page(offset: u64, length: usize) -> usize {
    let aligned = offset.is_multiple_of(PAGE_BYTES as u64) && length.is_multiple_of(PAGE_BYTES);
    assert!(
        aligned && length <= PIECE_BYTES_MAX,
        "{length} bytes at {offset}"
    );
    offset as usize / PAGE_BYTES
}

impl File for MemoryFile {
    async fn write(&self, offset: u64, buffer: Pages) -> io::Result<()> {
        let first = first_page(offset, buffer.len());
        self.disk.operation()?;
        let capacity = self.disk.0.borrow().capacity;
        let free_pages = capacity.map_or(u64::MAX, |capacity| {
            let used: u64 = self.disk.sizes().iter().map(|file| file.1).sum();
            capacity.saturating_sub(used) / PAGE_BYTES as u64
        });
        let contents = &mut *self.inode.borrow_mut();
        let pages_max = free_pages.saturating_add(contents.pages.len() as u64);
        for (index, page) in (first..).zip(buffer.chunks(PAGE_BYTES)) {
            if index as u64 >= pages_max {
                return Err(ErrorKind::StorageFull.into());
            }
            if index >= contents.pages.len() {
                contents.pages.resize(index + 1, Page::default());
            }
            let old = std::mem::replace(&mut contents.pages[index], trimmed(page));
            contents.unsynced.push((index, old));
        }
        Ok(())
    }

    async fn read(&self, offset: u64, length: usize) -> io::Result<Pages> {
        let first = first_page(offset, length);
        Ok(self.inode.borrow().read(first, length / PAGE_BYTES))
    }

    async fn size(&self) -> io::Result<u64> {
        Ok((self.inode.borrow().pages.len() * PAGE_BYTES) as u64)
    }

    async fn truncate(&self, size: u64) -> io::Result<()> {
        self.disk.operation()?;
        let (contents, pages) = (&mut *self.inode.borrow_mut(), first_page(size, 0));
        contents.pages.truncate(pages);
        contents.unsynced.retain(|(index, _)| *index < pages);
        contents.synced_pages = contents.synced_pages.min(pages);
        Ok(())
    }

    async fn sync(&self) -> io::Result<()> {
        self.disk.operation()?;
        let contents = &mut *self.inode.borrow_mut();
        contents.unsynced.clear();
        contents.synced_pages = contents.pages.len();
        Ok(())
    }
}
