//! An index from the hashes of request ids to numbers, under which its owner keeps the ids.
//!
//! The window inserts and removes one id per ordered request for ever. A general table leaves
//! tombstones under that load, doubles its memory to be rid of them, and pauses to rehash millions
//! of entries. This one probes linearly and closes the gap on removal, so it costs one cache line
//! per operation, and it is split into shards that grow one at a time.

/// A window is usually a power of two long. That fills this many shards to just under the 5/8 at
/// which they double, where 256 would be half empty.
const SHARDS: usize = 216;

/// Part of an id's hash, never 0, and its number. All zeros is a free cell.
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

/// The hashes must be keyed, or a client could make them all alike.
#[derive(Debug)]
pub struct Index {
    shards: Vec<Shard>,
}

fn locate(hash: u64) -> (usize, u32) {
    ((hash >> 32) as usize % SHARDS, hash as u32 | 1 << 31)
}

impl Default for Index {
    fn default() -> Self {
        Self {
            shards: vec![Shard::default(); SHARDS],
        }
    }
}

impl Index {
    /// Reads the cells where searches for `hashes` start, so that their cache misses overlap.
    #[inline]
    pub fn prefetch(&self, hashes: impl Iterator<Item = u64>) {
        let touch = |(shard, tag): (usize, u32)| {
            let shard = &self.shards[shard];
            shard.cells.get(shard.home(tag)).map_or(0, |cell| cell.tag)
        };
        std::hint::black_box(hashes.map(locate).map(touch).fold(0, |sum, tag| sum ^ tag));
    }

    /// The numbers stored under `hash`, and rarely some others.
    #[inline]
    pub fn candidates(&self, hash: u64) -> impl Iterator<Item = u32> {
        let (shard, tag) = locate(hash);
        let shard = &self.shards[shard];
        let cells = shard.run(tag).map(|at| shard.cells[at]);
        cells.filter_map(move |cell| (cell.tag == tag).then_some(cell.number))
    }

    /// Stores `number` under `hash`, beside any others.
    pub fn insert(&mut self, hash: u64, number: u32) {
        let (shard, tag) = locate(hash);
        let shard = &mut self.shards[shard];
        if shard.used * 8 >= shard.cells.len() * 5 {
            shard.grow();
        }
        shard.place(Cell { tag, number });
        shard.used += 1;
    }

    /// # Panics
    /// If `number` is not stored under `hash`.
    pub fn remove(&mut self, hash: u64, number: u32) {
        let (shard, tag) = locate(hash);
        let shard = &mut self.shards[shard];
        let wanted = Cell { tag, number };
        let found = shard.run(tag).find(|&at| shard.cells[at] == wanted);
        shard.vacate(found.expect("an id leaves once, after entering"));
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
