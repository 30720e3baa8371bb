//! What the log remembers of its sealed segments.

use crate::state::Indexed;
use alea_wire::Round;
use std::collections::BTreeSet;

/// How many sealed segments stay open, and how many of their indexes stay in memory.
const CACHED_SEGMENTS_MAX: usize = 4;

/// Values by segment, the most recently used last.
pub(crate) type Recent<T> = Vec<(u64, T)>;

#[derive(Default)]
pub(crate) struct Caches {
    pub indexes: Recent<Vec<Indexed>>,
    /// Segments that could be neither looked up nor scanned, so that peers cannot make the log
    /// scan them again and again.
    pub unreadable: Vec<(u64, u64, &'static str)>,
    /// Sealed segments whose files are gone. Their blocks count as pruned.
    pub lost: BTreeSet<u64>,
    /// How far the scrub has come in the block ranges, and then in the segments.
    pub scrubbed_position: u64,
    pub scrubbed: Round,
}

impl Caches {
    pub fn forget_before(&mut self, segment: u64) {
        self.indexes.retain(|cached| cached.0 >= segment);
        self.unreadable.retain(|cached| cached.0 >= segment);
        self.lost = self.lost.split_off(&segment);
    }
}

pub(crate) fn take<T>(cache: &mut Recent<T>, segment: u64) -> Option<T> {
    let index = cache.iter().position(|cached| cached.0 == segment)?;
    Some(cache.remove(index).1)
}

pub(crate) fn keep<T>(cache: &mut Recent<T>, segment: u64, value: T) -> &mut T {
    if cache.len() == CACHED_SEGMENTS_MAX {
        cache.remove(0);
    }
    &mut cache.push_mut((segment, value)).1
}
