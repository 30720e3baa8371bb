//! The deduplication windows' files. They outlive the segments their entries came from.
//!
//! Each full group has a fixed place and is written once. The short last group is in the snapshot.

use crate::file::{Directory, Name, paged};
use crate::frame::{self, HEADER_BYTES, Kind, Label, Reader, UNSALTED};
use crate::{Disk, Error};
use alea_wire::{Entry, Parameters, Statement};
use alea_wire::{WindowEnd, WindowGroup, WindowKind, WindowShape, Windows};
use std::sync::Arc;

/// An archived group's previous hash, and its list's pointer and length.
const GROUP_OVERHEAD_BYTES: u64 = 40;

/// The end of a window, which is in no file yet.
#[derive(Clone)]
pub(crate) struct Unfiled {
    shape: WindowShape,
    /// How many requests have ever entered the window.
    count: u64,
    /// The groups that were filled in this segment.
    pub full: Vec<Arc<WindowGroup>>,
    /// The last group, which is short and may be empty.
    pub open: WindowGroup,
}

impl Unfiled {
    pub fn new(shape: WindowShape, count: u64) -> Self {
        let (full, open) = Default::default();
        Self {
            shape,
            count,
            full,
            open,
        }
    }

    /// The whole window that ends in `end`, unless `groups` are not that.
    pub fn of(shape: WindowShape, end: WindowEnd, groups: &[Arc<WindowGroup>]) -> Option<Self> {
        let mut window = Self::new(shape, end.count);
        window.full = groups.to_vec();
        window.open.previous = end.hash;
        if let Some(last) = (window.full).pop_if(|last| (last.entries.len() as u64) < shape.group) {
            window.open = (*last).clone();
        }
        matches(shape, end, groups).then_some(window)
    }

    pub fn is_sound(&self) -> bool {
        self.open.entries.len() as u64 == self.count % self.shape.group && self.count < u64::MAX / 2
    }

    pub fn end(&self) -> WindowEnd {
        let (count, hash) = (self.count, self.open.hash());
        WindowEnd { count, hash }
    }

    /// The number of the first group that it holds.
    pub fn first(&self) -> u64 {
        self.count / self.shape.group - self.full.len() as u64
    }

    pub fn extend(&mut self, entries: &[Entry]) {
        let size = self.shape.group as usize;
        self.count += entries.len() as u64;
        for entry in entries {
            self.open.entries.push(*entry);
            if self.open.entries.len() == size {
                let next = WindowGroup {
                    previous: self.open.hash(),
                    entries: Vec::with_capacity(size),
                };
                (self.full).push(Arc::new(std::mem::replace(&mut self.open, next)));
            }
        }
    }
}

/// Where one window's groups lie.
#[derive(Clone, Copy)]
pub(crate) struct Files {
    kind: WindowKind,
    shape: WindowShape,
}

impl Files {
    pub fn new(parameters: &Parameters, kind: WindowKind) -> Self {
        let shape = parameters.shape(kind);
        Self { kind, shape }
    }

    /// The file that holds `group`. A file holds about a quarter of the window.
    pub fn name(self, group: u64) -> Name {
        Name::Window(self.kind, group / self.groups_per_file())
    }

    fn groups_per_file(self) -> u64 {
        (self.shape.size / self.shape.group / 4).max(4)
    }

    /// The pages that a full group's frame takes.
    fn stride(self) -> u64 {
        paged(HEADER_BYTES as u64 + GROUP_OVERHEAD_BYTES + self.shape.group * Entry::BYTES as u64)
    }

    fn label(self, group: u64) -> Label {
        Label {
            kind: Kind::WindowGroup,
            salt: UNSALTED,
            sequence: group,
            offset: group % self.groups_per_file() * self.stride(),
        }
    }

    /// Writes and syncs the full groups from number `from` on. After a jump they are the whole
    /// window, so each is encoded only when its turn comes.
    pub async fn store<D: Disk>(
        self,
        directory: &Directory<D>,
        window: &Unfiled,
        from: u64,
    ) -> Result<(), Error> {
        let groups = (window.first()..).zip(&window.full);
        let groups = Vec::from_iter(groups.filter(|(number, _)| *number >= from));
        for run in groups.chunk_by(|a, b| self.name(a.0) == self.name(b.0)) {
            let mut handle = directory.open_or_create(self.name(run[0].0)).await?;
            let bytes = run.len() as u64 * self.stride();
            let mut writer = handle.writer(self.label(run[0].0).offset, bytes);
            for &(number, group) in run {
                let frame = self.label(number).frame(&**group, 0);
                debug_assert_eq!(paged(frame.len() as u64), self.stride());
                writer.put_paged(&frame).await?;
            }
            handle.sync().await?;
        }
        Ok(())
    }

    /// The whole window, which must end in `end`.
    async fn load<D: Disk>(
        self,
        directory: &Directory<D>,
        unfiled: &Unfiled,
        end: WindowEnd,
    ) -> Result<Vec<Arc<WindowGroup>>, Error> {
        let (first, mut groups) = (self.shape.groups(end.count).start, Vec::new());
        let mut open: Option<Reader<D::File>> = None;
        for group in first..unfiled.first() {
            let mut reader = match open.take() {
                Some(reader) if reader.handle.name == self.name(group) => reader,
                _ => Reader::open(directory, self.name(group)).await?,
            };
            groups.push(Arc::new(reader.expect(self.label(group)).await?));
            open = Some(reader);
        }
        let expired = first.saturating_sub(unfiled.first()) as usize;
        groups.extend(unfiled.full.iter().skip(expired).cloned());
        if !unfiled.open.entries.is_empty() {
            groups.push(Arc::new(unfiled.open.clone()));
        }
        if !matches(self.shape, end, &groups) {
            let (name, offset) = (self.name(first), self.label(first).offset);
            return Err(name.damaged(offset, "the window does not match its hash"));
        }
        Ok(groups)
    }

    /// The group of this number, if the log has come so far. One that is gone counts as damaged.
    pub async fn find<D: Disk>(
        self,
        directory: &Directory<D>,
        unfiled: &Unfiled,
        number: u64,
    ) -> Result<Option<WindowGroup>, Error> {
        let Some(index) = number.checked_sub(unfiled.first()) else {
            let read = frame::read(directory, self.name(number), self.label(number));
            return read.await.map(Some);
        };
        let mut groups = unfiled.full.iter().map(|it| &**it).chain([&unfiled.open]);
        Ok(groups.nth(index as usize).cloned())
    }
}

pub(crate) async fn load<D: Disk>(
    directory: &Directory<D>,
    parameters: &Parameters,
    unfiled: &[Unfiled; 2],
    end: &Statement,
) -> Result<Windows, Error> {
    let mut windows = Windows::default();
    for kind in WindowKind::ALL {
        let loaded = Files::new(parameters, kind).load(directory, &unfiled[kind], end.window(kind));
        windows[kind] = loaded.await?;
    }
    Ok(windows)
}

/// Whether `groups` are the window that ends in `end`.
fn matches(shape: WindowShape, end: WindowEnd, groups: &[Arc<WindowGroup>]) -> bool {
    let mut left = end.count - shape.groups(end.count).start * shape.group;
    let mut hash = groups.first().map(|it| it.previous).unwrap_or_default();
    for group in groups {
        let entries = group.entries.len() as u64;
        if left == 0 || entries != left.min(shape.group) || group.previous != hash {
            return false;
        }
        left -= entries;
        hash = group.hash();
    }
    left == 0 && hash == end.hash
}
