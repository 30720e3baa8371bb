//! The blocks that were last ordered or read.

use crate::channels::Block;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// Holds up to its limit in bytes and one more block, so that any block fits.
pub(super) struct Cache {
    limit: usize,
    bytes: usize,
    by_start: BTreeMap<u64, Arc<Block>>,
    /// The starts, in the order the blocks came.
    order: VecDeque<u64>,
}

impl Cache {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            limit,
            bytes: 0,
            by_start: BTreeMap::new(),
            order: VecDeque::new(),
        }
    }

    pub(super) fn get(&self, position: u64) -> Option<Arc<Block>> {
        let (_, block) = self.by_start.range(..=position).next_back()?;
        block.holds(position).then(|| block.clone())
    }

    pub(super) fn insert(&mut self, block: Arc<Block>) {
        if !block.holds(block.start()) || self.by_start.contains_key(&block.start()) {
            return;
        }
        while self.bytes > self.limit
            && let Some(start) = self.order.pop_front()
        {
            self.bytes -= self.by_start.remove(&start).map_or(0, |old| old.weight());
        }
        self.bytes += block.weight();
        self.order.push_back(block.start());
        self.by_start.insert(block.start(), block);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alea_wire::client::BlockHeader;
    use alea_wire::{Batch, LedgerState};

    fn block(start: u64, end: u64) -> Arc<Block> {
        let header = BlockHeader {
            position: start,
            previous: Default::default(),
            ledger: LedgerState {
                position: end,
                ..LedgerState::default()
            },
            skipped: Vec::new(),
        };
        Arc::new(Block::new(header, Batch::new([])))
    }

    #[test]
    fn any_number_of_tiny_blocks_stays_within_the_limit_and_only_the_right_one_is_found() {
        let mut cache = Cache::new(10 * block(0, 1).weight());
        for start in (0..3000).step_by(3) {
            // An empty block shares its start with the next, and must not take its place.
            for end in [start, start + 2, start + 2] {
                cache.insert(block(start, end));
            }
        }
        assert_eq!((cache.by_start.len(), cache.order.len()), (11, 11));
        let found = [0, 2996, 2997, 2998, 2999].map(|at| Some(cache.get(at)?.start()));
        assert_eq!(found, [None, None, Some(2997), Some(2997), None]);
    }
}
