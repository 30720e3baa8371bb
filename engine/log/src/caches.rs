//! What the log remembers of its sealed segments.

use crate::file::Handle;
use crate::state::Indexed;
use alea_wire::Round;
use std::collections::BTreeSet;

/// How many sealed segments stay open, and how many of their indexes stay in memory.
const CACHED_SEGMENTS_MAX: usize = 4;

/// Each list holds the most recently used last.
pub(crate) struct Caches<F> {
    pub indexes: Vec<(u64, Vec<Indexed>)>,
    pub files: Vec<(u64, Handle<F>)>,
    /// Segments that could be neither looked up nor scanned, so that peers cannot make the log
    /// scan them again and again.
    pub unreadable: Vec<(u64, u64, &'static str)>,
    /// Sealed segments whose files are gone. Their blocks count as pruned.
    pub lost: BTreeSet<u64>,
    /// How far the scrub has come in the block ranges, and then in the segments.
    pub scrubbed_position: u64,
    pub scrubbed: Round,
}

impl<F> Default for Caches<F> {
    fn default() -> Self {
        Self {
            indexes: Vec::new(),
            files: Vec::new(),
            unreadable: Vec::new(),
            lost: BTreeSet::new(),
            scrubbed_position: 0,
            scrubbed: Round(0),
        }
    }
}

impl<F> Caches<F> {
    pub fn forget_before(&mut self, segment: u64) {
        self.indexes.retain(|cached| cached.0 >= segment);
        self.files.retain(|cached| cached.0 >= segment);
        self.unreadable.retain(|cached| cached.0 >= segment);
        self.lost = self.lost.split_off(&segment);
    }
}

pub(crate) fn take<T>(cache: &mut Vec<(u64, T)>, segment: u64) -> Option<T> {
    let index = cache.iter().position(|cached| cached.0 == segment)?;
    Some(cache.remove(index).1)
}

pub(crate) fn keep<T>(cache: &mut Vec<(u64, T)>, segment: u64, value: T) -> &mut T {
    if cache.len() == CACHED_SEGMENTS_MAX {
        cache.remove(0);
    }
    &mut cache.push_mut((segment, value)).1
}
