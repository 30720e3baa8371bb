//! A deduplication window: the ids and positions of the latest requests that entered it.

use super::index::Index;
use alea_wire::{Digest, Entry, IdPrefix, RequestId, WindowGroup, WindowShape};
use foldhash::fast::FixedState;
use std::{collections::VecDeque, hash::BuildHasher, sync::Arc};

#[derive(Debug)]
pub(super) struct Window {
    size: u64,
    group_size: u64,
    groups: VecDeque<Arc<WindowGroup>>,
    first_group: u64,
    /// How many requests ever entered it, and so the number of the next.
    requests: u64,
    hasher: FixedState,
    /// It holds the low halves of their numbers.
    index: Index,
}

impl Window {
    /// The window after `requests` requests, from its groups.
    pub(super) fn new(
        shape: WindowShape,
        seed: u64,
        requests: u64,
        groups: Vec<Arc<WindowGroup>>,
    ) -> Self {
        let mut window = Self {
            size: shape.size,
            group_size: shape.group,
            groups: groups.into(),
            first_group: shape.groups(requests).start,
            requests,
            hasher: FixedState::with_seed(seed),
            index: Index::default(),
        };
        for number in window.start()..requests {
            window.index.insert(window.key_at(number), number as u32);
        }
        window
    }

    /// The number of the oldest request in the window.
    pub(super) fn start(&self) -> u64 {
        self.requests.saturating_sub(self.size)
    }

    fn entry(&self, number: u64) -> Entry {
        let group = number / self.group_size - self.first_group;
        self.groups[group as usize].entries[(number % self.group_size) as usize]
    }

    fn key(&self, prefix: IdPrefix) -> u64 {
        self.hasher.hash_one(u128::from_le_bytes(prefix.0))
    }

    fn key_at(&self, number: u64) -> u64 {
        self.key(self.entry(number).id.prefix())
    }

    /// The entries whose ids begin with `prefix`, and rarely some others.
    fn candidates(&self, prefix: IdPrefix) -> impl Iterator<Item = Entry> {
        self.index.candidates(self.key(prefix)).map(|low_half| {
            let age = (self.requests as u32).wrapping_sub(low_half);
            self.entry(self.requests - u64::from(age))
        })
    }

    pub(super) fn position_of(&self, id: &RequestId) -> Option<u64> {
        let found = self.candidates(id.prefix()).find(|entry| entry.id == *id);
        found.map(|entry| entry.position)
    }

    pub(super) fn holds(&self, prefix: IdPrefix) -> bool {
        (self.candidates(prefix)).any(|entry| entry.id.prefix() == prefix)
    }

    /// Brings into the cache what looking up `ids` will read.
    pub(super) fn prefetch<'a>(&self, ids: impl Iterator<Item = &'a RequestId>) {
        self.index.prefetch(ids.map(|id| self.key(id.prefix())));
    }

    /// Brings into the cache what the next `count` pushes will evict.
    pub(super) fn prefetch_evictions(&self, count: usize) {
        if self.requests >= self.size {
            let leaving = (self.start()..self.requests).take(count);
            self.index
                .prefetch(leaving.map(|number| self.key_at(number)));
        }
    }

    pub(super) fn push(&mut self, entry: Entry) {
        if self.requests >= self.size {
            let oldest = self.start();
            self.index.remove(self.key_at(oldest), oldest as u32);
        }
        if self.requests.is_multiple_of(self.group_size) {
            self.begin_group();
        }
        let last = self.groups.back_mut().expect("a group was begun");
        Arc::make_mut(last).entries.push(entry);
        self.index
            .insert(self.key(entry.id.prefix()), self.requests as u32);
        self.requests += 1;
    }

    fn begin_group(&mut self) {
        self.groups.push_back(Arc::new(WindowGroup {
            previous: self.hash(),
            entries: Vec::with_capacity(self.group_size as usize),
        }));
        // Groups outlive the window a little, for a peer that is fetching a recent checkpoint's.
        // Past that they are read from the log.
        let slack = (self.size / 32).max(2 * self.group_size);
        while self.first_group < self.start().saturating_sub(slack) / self.group_size {
            self.groups.pop_front();
            self.first_group += 1;
        }
    }

    pub(super) fn hash(&self) -> Digest {
        self.groups
            .back()
            .map(|last| last.hash())
            .unwrap_or_default()
    }

    pub(super) fn groups(&self) -> impl Iterator<Item = (u64, Arc<WindowGroup>)> {
        (self.first_group..).zip(self.groups.iter().cloned())
    }

    pub(super) fn group(&self, number: u64) -> Option<&WindowGroup> {
        let index = usize::try_from(number.checked_sub(self.first_group)?).ok()?;
        self.groups.get(index).map(|group| &**group)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(position: u64) -> Entry {
        let mut id = RequestId([0; 32]);
        id.0[..8].copy_from_slice(&position.to_le_bytes());
        Entry { id, position }
    }

    /// The index keeps 32 bits of a request's number, which a busy cluster passes within hours.
    #[test]
    fn it_remembers_exactly_the_window_as_the_count_passes_32_bits() {
        let shape = WindowShape { size: 16, group: 4 };
        let start = (1 << 32) - 40;
        let groups = (start - 16..start).step_by(4).map(|first| WindowGroup {
            previous: Digest::default(),
            entries: (first..first + 4).map(entry).collect(),
        });
        let mut window = Window::new(shape, 1, start, groups.map(Arc::new).collect());
        for number in start..start + 80 {
            window.push(entry(number));
            for asked in start - 16..start + 80 {
                let kept = (number - 15..=number).contains(&asked).then_some(asked);
                assert_eq!(window.position_of(&entry(asked).id), kept);
            }
            assert!(window.groups.len() <= 8);
        }
    }
}
