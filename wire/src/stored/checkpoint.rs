//! The running hashes of the ordered log, and the signed statements about them.

use crate::{Digest, RequestId, Round, Signature, Slot, Subject, supplement};
use rkyv::{Archive, Deserialize, Serialize};

/// One ordered request.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The request.
    pub id: RequestId,
    /// The position of its first transaction.
    pub position: u64,
}

impl Entry {
    /// The size of [`Entry::to_bytes`].
    pub const BYTES: usize = 40;

    /// The id, then the position in little-endian order.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..32].copy_from_slice(&self.id.0);
        bytes[32..].copy_from_slice(&self.position.to_le_bytes());
        bytes
    }

    /// The inverse of [`Entry::to_bytes`].
    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        Self {
            id: RequestId(std::array::from_fn(|index| bytes[index])),
            position: u64::from_le_bytes(std::array::from_fn(|index| bytes[32 + index])),
        }
    }
}

/// Extends a running hash: BLAKE3 of `previous` and the entries' bytes. No entries change nothing.
/// Running hashes start as all zeros.
pub fn chain(previous: Digest, entries: &[Entry]) -> Digest {
    if entries.is_empty() {
        return previous;
    }
    let mut bytes = Vec::with_capacity(32 + entries.len() * Entry::BYTES);
    bytes.extend(previous.0);
    for entry in entries {
        bytes.extend_from_slice(&entry.to_bytes());
    }
    Digest(blake3::hash(&bytes).into())
}

/// How far the ordered log has come.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LedgerState {
    /// The round after the one that delivered the last batch.
    pub round: Round,
    /// The number of ordered requests.
    pub requests: u64,
    /// The number of ordered transactions.
    pub position: u64,
    /// The entries of each delivered batch, [`chain`]ed batch by batch.
    pub log_hash: Digest,
}

/// Everything a replica needs to go on from a point in the log, or hashes of it.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Statement {
    /// The log at that point.
    pub ledger: LedgerState,
    /// The hash of the last [group](crate::WindowGroup) of the window of requests.
    pub window_hash: Digest,
    /// The first undelivered slot of each queue. Words that are no slots may follow those N.
    pub heads: Vec<Slot>,
}

impl Statement {
    /// What replicas sign. Position and log hash stand in the clear, for readers who check
    /// nothing else.
    pub fn subject(&self) -> Subject {
        let (rest, root) = (self.fields_hash(), self.supplement().tree.root());
        Subject::Checkpoint {
            position: self.ledger.position,
            log_hash: self.ledger.log_hash,
            state_hash: root.map_or(rest, |root| supplement::state_hash(rest, root)),
        }
    }

    /// The hash of all but the position and the log hash.
    pub fn fields_hash(&self) -> Digest {
        let mut rest = blake3::Hasher::new_derive_key("alea v1 checkpoint state");
        rest.update(&self.ledger.round.0.to_le_bytes());
        rest.update(&self.ledger.requests.to_le_bytes());
        rest.update(&self.window_hash.0);
        for head in &self.heads {
            rest.update(&head.0.to_le_bytes());
        }
        Digest(rest.finalize().into())
    }
}

/// A statement that a quorum signed.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    /// What was signed.
    pub statement: Statement,
    /// The threshold signature on [`Statement::subject`].
    pub signature: Signature,
}
