//! A hash index from request ids to their numbers in the log.
//!
//! The window inserts and removes one id per ordered request for ever. A general table leaves
//! tombstones under that load, doubles its memory to be rid of them, and pauses to rehash millions
//! of entries. This one probes linearly and closes the gap on removal, so it costs one cache line
//! per operation, and it is split into shards that grow one at a time.

use alea_wire::IdPrefix;
use foldhash::fast::FixedState;
use std::hash::BuildHasher;

const SHARDS: usize = 256;

/// Part of an id's hash, never 0, and the low half of its number. All zeros is a free cell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Cell {
    tag: u32,
    number: u32,
}

#[derive(Clone, Debug, Default)]
struct Shard {
    /// Empty, or a power of two long with free cells.
    cells: Vec<Cell>,
    used: usize,
}

#[derive(Debug)]
pub(super) struct Index {
    hasher: FixedState,
    shards: Vec<Shard>,
}

impl Index {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            hasher: FixedState::with_seed(seed),
            shards: vec![Shard::default(); SHARDS],
        }
    }

    fn locate(&self, id: IdPrefix) -> (usize, u32) {
        let hash = self.hasher.hash_one(u128::from_le_bytes(id.0));
        ((hash >> 32) as usize % SHARDS, hash as u32 | 1 << 31)
    }

    /// Reads the cell where a search for `id` starts. Done for many ids in a row, the cache misses
    /// overlap.
    pub(super) fn touch(&self, id: IdPrefix) -> u32 {
        let (shard, tag) = self.locate(id);
        let shard = &self.shards[shard];
        shard.cells.get(shard.home(tag)).map_or(0, |cell| cell.tag)
    }

    /// The numbers stored under `id`, and rarely some stored under other ids.
    pub(super) fn candidates(&self, id: IdPrefix) -> impl Iterator<Item = u32> {
        let (shard, tag) = self.locate(id);
        let shard = &self.shards[shard];
        let cells = shard.run(tag).map(|at| shard.cells[at]);
        cells.filter_map(move |cell| (cell.tag == tag).then_some(cell.number))
    }

    pub(super) fn insert(&mut self, id: IdPrefix, number: u32) {
        let (shard, tag) = self.locate(id);
        let shard = &mut self.shards[shard];
        if shard.used * 8 >= shard.cells.len() * 5 {
            shard.grow();
        }
        shard.place(Cell { tag, number });
        shard.used += 1;
    }

    pub(super) fn remove(&mut self, id: IdPrefix, number: u32) {
        let (shard, tag) = self.locate(id);
        let shard = &mut self.shards[shard];
        let wanted = Cell { tag, number };
        let found = shard.run(tag).find(|&at| shard.cells[at] == wanted);
        shard.vacate(found.expect("an id leaves the window once, after entering it"));
    }
}

impl Shard {
    fn mask(&self) -> usize {
        self.cells.len().wrapping_sub(1)
    }

    fn home(&self, tag: u32) -> usize {
        tag as usize & self.mask()
    }

    /// The used cells from the home of `tag` up to the first free one.
    fn run(&self, tag: u32) -> impl Iterator<Item = usize> {
        (self.home(tag)..)
            .map(|at| at & self.mask())
            .take_while(|&at| self.cells.get(at).is_some_and(|cell| cell.tag != 0))
    }

    fn place(&mut self, cell: Cell) {
        let at = (self.home(cell.tag) + self.run(cell.tag).count()) & self.mask();
        self.cells[at] = cell;
    }

    fn grow(&mut self) {
        let larger = vec![Cell::default(); (self.cells.len() * 2).max(8)];
        for cell in std::mem::replace(&mut self.cells, larger) {
            if cell.tag != 0 {
                self.place(cell);
            }
        }
    }

    /// Frees a cell, and moves back into the gap each later cell whose search would cross it.
    fn vacate(&mut self, mut gap: usize) {
        let mask = self.mask();
        let mut at = (gap + 1) & mask;
        while self.cells[at].tag != 0 {
            let from_home = at.wrapping_sub(self.home(self.cells[at].tag)) & mask;
            if from_home >= at.wrapping_sub(gap) & mask {
                self.cells[gap] = self.cells[at];
                gap = at;
            }
            at = (at + 1) & mask;
        }
        self.cells[gap] = Cell::default();
        self.used -= 1;
    }
}
