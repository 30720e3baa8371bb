//! The values that the replicas of one simulation have coded lately.
//!
//! Any N-2f true shards of a value decode to that value, so a replica that holds such shards can
//! look up what it would compute. It is charged all the same. False shards are really decoded.

use crate::coding::Coded;
use alea_wire::Digest;
use std::cell::RefCell;
use std::collections::VecDeque;

/// Two epochs of the largest cluster, or one of Dumbo1.
const VALUES_MAX: usize = 256;
const BYTES_MAX: usize = 256 << 20;

#[derive(Default)]
pub struct Known(RefCell<VecDeque<(Digest, Coded)>>);

impl Known {
    pub fn add(&self, coded: Coded) {
        let mut values = self.0.borrow_mut();
        values.push_front((coded.root(), coded));
        let mut bytes = 0;
        let fitting = values.iter().take(VALUES_MAX).take_while(|(_, coded)| {
            bytes += coded.bytes();
            bytes <= BYTES_MAX
        });
        let kept = fitting.count();
        values.truncate(kept);
    }

    /// The value under `root`, if it is known and these are shards of it.
    pub fn value(&self, root: Digest, shards: &[(usize, &[u8])]) -> Option<Vec<u8>> {
        let values = self.0.borrow();
        let (_, coded) = values.iter().find(|known| known.0 == root)?;
        let are_true = shards
            .iter()
            .all(|&(index, shard)| coded.shard(index) == shard);
        coded.value().filter(|_| are_true).map(<[u8]>::to_vec)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::coding::Coder;
    use alea_wire::Committee;

    #[test]
    fn only_true_shards_under_the_true_root_find_a_value() {
        let (known, mut coder) = (Known::default(), Coder::new(Committee::new(4).unwrap()));
        known.add(coder.encode(b"a value"));
        let (coded, other) = (coder.encode(b"a value"), coder.encode(b"another"));
        let shards = [(1, coded.shard(1)), (3, coded.shard(3))];
        assert_eq!(known.value(coded.root(), &shards).unwrap(), b"a value");
        assert_eq!(known.value(other.root(), &shards), None);
        let mixed = [shards[0], (3, other.shard(3))];
        assert_eq!(known.value(coded.root(), &mixed), None);
    }
}
