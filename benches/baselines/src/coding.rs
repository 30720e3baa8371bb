//! A value as N Reed-Solomon shards under a Merkle root, any N-2f of which restore it.

use crate::note::Piece;
use alea_wire::{Committee, Digest};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};
use rs_merkle::{MerkleProof, MerkleTree};

const LENGTH_BYTES: usize = 4;

/// Leaves are hashed in another mode than inner nodes, so that neither passes for the other.
const LEAF_KEY: &[u8; 32] = b"alea baselines v1 merkle leaf   ";

#[derive(Clone)]
struct Blake3;

impl rs_merkle::Hasher for Blake3 {
    type Hash = [u8; 32];

    fn hash(data: &[u8]) -> [u8; 32] {
        blake3::hash(data).into()
    }
}

fn leaf(shard: &[u8]) -> [u8; 32] {
    blake3::keyed_hash(LEAF_KEY, shard).into()
}

/// A value, coded.
pub struct Coded {
    /// The shards, one after the other. The first N-2f hold the value's length, then the value.
    bytes: Vec<u8>,
    shard_bytes: usize,
    tree: MerkleTree<Blake3>,
}

impl Coded {
    pub fn root(&self) -> Digest {
        Digest(self.tree.root().expect("a committee is not empty"))
    }

    /// The size of all shards together.
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn shard(&self, index: usize) -> &[u8] {
        &self.bytes[index * self.shard_bytes..][..self.shard_bytes]
    }

    pub fn branch(&self, index: usize) -> Vec<u8> {
        self.tree.proof(&[index]).to_bytes()
    }

    pub fn value(&self) -> Option<&[u8]> {
        let (length, rest) = self.bytes.split_first_chunk::<LENGTH_BYTES>()?;
        rest.get(..u32::from_le_bytes(*length) as usize)
    }
}

/// Keeps the coders' working memory between values.
pub struct Coder {
    total: usize,
    needed: usize,
    encoder: Option<ReedSolomonEncoder>,
    decoder: Option<ReedSolomonDecoder>,
}

impl Coder {
    pub fn new(committee: Committee) -> Self {
        let (total, spare) = (committee.size(), 2 * committee.faulty());
        let needed = total - spare;
        // Both are `None` below N = 4, where there are no spare shards.
        Self {
            total,
            needed,
            encoder: ReedSolomonEncoder::new(needed, spare, 2).ok(),
            decoder: ReedSolomonDecoder::new(needed, spare, 2).ok(),
        }
    }

    /// How many shards restore a value.
    pub fn needed(&self) -> usize {
        self.needed
    }

    pub fn shard_bytes(&self, value_bytes: usize) -> usize {
        (LENGTH_BYTES + value_bytes)
            .div_ceil(self.needed)
            .next_multiple_of(2)
    }

    pub fn encode(&mut self, value: &[u8]) -> Coded {
        let shard_bytes = self.shard_bytes(value.len());
        let mut bytes = Vec::with_capacity(self.total * shard_bytes);
        bytes.extend((value.len() as u32).to_le_bytes());
        bytes.extend_from_slice(value);
        bytes.resize(self.needed * shard_bytes, 0);
        self.extend(bytes, shard_bytes)
            .expect("shards have an even size")
    }

    /// Adds the spare shards and the tree to the first N-2f shards.
    fn extend(&mut self, mut bytes: Vec<u8>, shard_bytes: usize) -> Option<Coded> {
        if let Some(encoder) = &mut self.encoder {
            encoder
                .reset(self.needed, self.total - self.needed, shard_bytes)
                .ok()?;
            for shard in bytes.chunks(shard_bytes) {
                encoder.add_original_shard(shard).ok()?;
            }
            let spare = encoder.encode().ok()?;
            spare
                .recovery_iter()
                .for_each(|shard| bytes.extend_from_slice(shard));
        }
        let leaves: Vec<_> = bytes.chunks(shard_bytes).map(leaf).collect();
        Some(Coded {
            tree: MerkleTree::from_leaves(&leaves),
            bytes,
            shard_bytes,
        })
    }

    /// Codes anew the value in N-2f shards with ascending indexes. The caller compares the root.
    pub fn decode(&mut self, shards: &[(usize, &[u8])]) -> Option<Coded> {
        let shard_bytes = shards.first()?.1.len();
        if shard_bytes == 0 || shards.iter().any(|(_, shard)| shard.len() != shard_bytes) {
            return None;
        }
        let mut bytes = Vec::with_capacity(self.total * shard_bytes);
        if shards.last()?.0 < self.needed {
            shards
                .iter()
                .for_each(|(_, shard)| bytes.extend_from_slice(shard));
        } else {
            let decoder = self.decoder.as_mut()?;
            decoder
                .reset(self.needed, self.total - self.needed, shard_bytes)
                .ok()?;
            for &(index, shard) in shards {
                match index.checked_sub(self.needed) {
                    None => decoder.add_original_shard(index, shard).ok()?,
                    Some(spare) => decoder.add_recovery_shard(spare, shard).ok()?,
                }
            }
            let restored = decoder.decode().ok()?;
            for index in 0..self.needed {
                let given = || Some(shards.iter().find(|shard| shard.0 == index)?.1);
                bytes.extend_from_slice(restored.restored_original(index).or_else(given)?);
            }
        }
        self.extend(bytes, shard_bytes)
    }

    /// Whether `piece` is shard `index` under its root.
    pub fn verify(&self, index: usize, piece: Piece<'_>) -> bool {
        MerkleProof::<Blake3>::from_bytes(piece.branch).is_ok_and(|proof| {
            proof.verify(piece.root.0, &[index], &[leaf(piece.shard)], self.total)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_enough_shards_restore_the_value_and_a_changed_one_is_noticed() {
        for size in [1, 2, 4, 5, 7, 16] {
            let mut coder = Coder::new(Committee::new(size).unwrap());
            for length in [0, 1, 63, 1000] {
                let value: Vec<u8> = (0..length).map(|index| (index * 7) as u8).collect();
                let coded = coder.encode(&value);
                for first in 0..=size - coder.needed() {
                    let indexes = first..first + coder.needed();
                    let shards: Vec<_> = indexes.map(|index| (index, coded.shard(index))).collect();
                    let decoded = coder.decode(&shards).unwrap();
                    assert_eq!(
                        (decoded.root(), decoded.value()),
                        (coded.root(), Some(&value[..]))
                    );

                    let (root, branch) = (coded.root(), &coded.branch(first));
                    let piece = Piece {
                        root,
                        branch,
                        shard: coded.shard(first),
                    };
                    assert!(coder.verify(first, piece));
                    assert!(!coder.verify(
                        first,
                        Piece {
                            shard: b"no",
                            ..piece
                        }
                    ));
                }
            }
        }
    }
}
