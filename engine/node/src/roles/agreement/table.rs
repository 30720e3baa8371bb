//! A map from request ids, laid out for ids that come and go in runs.
//!
//! An ordinary hash map scatters its entries, so each insert and removal misses the cache. Here only
//! a four-byte index is scattered. The entries lie side by side in the order they came, which is
//! mostly the order they are delivered in.

use alea_wire::RequestId;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use slab::Slab;
use std::hash::BuildHasher;

pub(super) struct Table<T> {
    hasher: RandomState,
    index: HashTable<u32>,
    entries: Slab<(RequestId, T)>,
}

impl<T> Table<T> {
    pub(super) fn new() -> Self {
        Self {
            hasher: RandomState::default(),
            index: HashTable::new(),
            entries: Slab::new(),
        }
    }

    /// Returns false, and changes nothing, if `id` is there already.
    pub(super) fn insert(&mut self, id: RequestId, value: T) -> bool {
        let id_at = |at: &u32| &self.entries[*at as usize].0;
        let rehash = |at: &u32| self.hasher.hash_one(id_at(at));
        let Entry::Vacant(vacant) =
            self.index
                .entry(self.hasher.hash_one(id), |at| *id_at(at) == id, rehash)
        else {
            return false;
        };
        vacant.insert(self.entries.insert((id, value)) as u32);
        true
    }

    pub(super) fn remove(&mut self, id: &RequestId) -> Option<T> {
        let found = self.index.find_entry(self.hasher.hash_one(id), |at| {
            self.entries[*at as usize].0 == *id
        });
        let (at, _) = found.ok()?.remove();
        Some(self.entries.remove(at as usize).1)
    }

    pub(super) fn retain(&mut self, mut keep: impl FnMut(&RequestId, &mut T) -> bool) {
        self.entries.retain(|_, (id, value)| keep(id, value));
        self.index.retain(|at| self.entries.contains(*at as usize));
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&RequestId, &T)> {
        self.entries.iter().map(|(_, (id, value))| (id, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_that_is_reused_does_not_bring_back_its_old_id() {
        let (mut table, id) = (Table::new(), |n| RequestId([n; 32]));
        assert!((0..100).all(|n| table.insert(id(n), n)) && !table.insert(id(7), 0));
        table.retain(|_, value| *value % 2 == 1);
        assert!((100..200).all(|n| table.insert(id(n), n)));
        for n in 0..200 {
            assert_eq!(table.remove(&id(n)), (n >= 100 || n % 2 == 1).then_some(n));
        }
        assert_eq!(table.iter().count(), 0);
    }
}
