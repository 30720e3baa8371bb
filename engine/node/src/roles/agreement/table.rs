//! A map from request ids, laid out for ids that come and go in runs.
//!
//! An ordinary hash map scatters its entries, so each insert and removal misses the cache. Here only
//! a small index is scattered. The entries lie side by side in the order they came, which is
//! mostly the order they are delivered in.

use alea_protocol::Index;
use alea_wire::RequestId;
use foldhash::fast::RandomState;
use slab::Slab;
use std::hash::BuildHasher;

pub(super) struct Table<T> {
    hasher: RandomState,
    index: Index,
    entries: Slab<(RequestId, T)>,
}

/// All of the id counts, since a client may await ids that it has made up.
fn key(hasher: &RandomState, id: &RequestId) -> u64 {
    let (halves, _) = id.0.as_chunks();
    hasher.hash_one((
        u128::from_le_bytes(halves[0]),
        u128::from_le_bytes(halves[1]),
    ))
}

impl<T> Table<T> {
    pub(super) fn new() -> Self {
        Self {
            hasher: RandomState::default(),
            index: Index::default(),
            entries: Slab::new(),
        }
    }

    /// Brings into the cache what inserting or removing `ids` will read first.
    pub(super) fn prefetch<'a>(&self, ids: impl Iterator<Item = &'a RequestId>) {
        self.index.prefetch(ids.map(|id| key(&self.hasher, id)));
    }

    fn find(&self, key: u64, id: &RequestId) -> Option<u32> {
        (self.index.candidates(key)).find(|&at| self.entries[at as usize].0 == *id)
    }

    /// Returns false, and changes nothing, if `id` is there already.
    pub(super) fn insert(&mut self, id: RequestId, value: T) -> bool {
        let key = key(&self.hasher, &id);
        let is_new = self.find(key, &id).is_none();
        if is_new {
            let at = self.entries.insert((id, value));
            self.index.insert(key, at as u32);
        }
        is_new
    }

    pub(super) fn remove(&mut self, id: &RequestId) -> Option<T> {
        let key = key(&self.hasher, id);
        let at = self.find(key, id)?;
        self.index.remove(key, at);
        Some(self.entries.remove(at as usize).1)
    }

    pub(super) fn retain(&mut self, mut keep: impl FnMut(&RequestId, &mut T) -> bool) {
        self.entries.retain(|at, (id, value)| {
            let stays = keep(id, value);
            if !stays {
                self.index.remove(key(&self.hasher, id), at as u32);
            }
            stays
        });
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
