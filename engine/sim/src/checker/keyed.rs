//! The checker's own account of the keyed requests.

use crate::Table;
use alea_wire::{Entry, Parameters, RequestId, WindowEnd, WindowGroup, WindowKind};

#[derive(Default)]
pub(crate) struct Keyed {
    /// How many there were before each block.
    counts: Vec<u64>,
    count: u64,
    last_group: WindowGroup,
    numbers: Table<RequestId, u64>,
    /// Those that were skipped for their stamp.
    pub late: Table<RequestId, ()>,
}

impl Keyed {
    /// Adds those of the next block. Fails if one is repeated within the window.
    pub fn extend(&mut self, parameters: &Parameters, entries: &[Entry]) -> Result<(), String> {
        let (shape, mut outcome) = (parameters.shape(WindowKind::Keyed), Ok(()));
        self.counts.push(self.count);
        for entry in entries {
            let earlier = self.numbers.insert(entry.id, self.count);
            if earlier.is_some_and(|at| self.count - at <= shape.size) {
                outcome = Err(format!("the keyed request {:?} is ordered twice", entry.id));
            }
            if self.count.is_multiple_of(shape.group) {
                self.last_group.previous = self.last_group.hash();
                self.last_group.entries.clear();
            }
            self.last_group.entries.push(*entry);
            self.count += 1;
        }
        outcome
    }

    pub fn before(&self, block: usize) -> u64 {
        self.counts[block]
    }

    pub fn end(&self) -> WindowEnd {
        let (count, hash) = (self.count, self.last_group.hash());
        WindowEnd { count, hash }
    }
}
