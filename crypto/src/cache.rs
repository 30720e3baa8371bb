//! A bounded memo table.

use std::collections::HashMap;
use std::hash::Hash;

/// Keeps at least the last `generation` entries computed, and at most twice as many.
pub struct Cache<K, V> {
    generation: usize,
    young: HashMap<K, V>,
    old: HashMap<K, V>,
}

impl<K: Eq + Hash, V> Cache<K, V> {
    pub fn new(generation: usize) -> Self {
        Self {
            generation,
            young: HashMap::new(),
            old: HashMap::new(),
        }
    }

    pub fn get_or_compute(&mut self, key: K, compute: impl FnOnce(&K) -> V) -> &V {
        if self.young.len() >= self.generation {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        (self.young.entry(key))
            .or_insert_with_key(|key| self.old.remove(key).unwrap_or_else(|| compute(key)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recent_entries_are_kept_and_the_size_is_bounded() {
        let mut cache = Cache::new(8);
        for key in 0..1000u32 {
            assert_eq!(*cache.get_or_compute(key, |key| key * 2), key * 2);
            cache.get_or_compute(key.saturating_sub(2), |_| panic!("forgotten too soon"));
            assert!(cache.young.len() + cache.old.len() <= 16);
        }
    }
}
