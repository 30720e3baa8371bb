//! The things replicas sign.

use crate::{ClusterId, Digest, ReplicaId, Round, Slot};

/// Something to sign. Each kind is signed under its own domain tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    /// "I stored this batch for this slot, and will sign no other."
    Batch {
        /// The proposer.
        queue: ReplicaId,
        /// The slot in its queue.
        slot: Slot,
        /// The batch.
        digest: Digest,
    },
    /// A coin toss.
    Coin {
        /// The agreement.
        round: Round,
        /// Its step.
        step: u8,
    },
    /// "My log reached this state."
    Checkpoint {
        /// The number of ordered transactions.
        position: u64,
        /// The running hash of the log.
        log_hash: Digest,
        /// The hash of the rest of the [`Statement`](crate::Statement).
        state_hash: Digest,
    },
}

impl Subject {
    /// The signed bytes: the cluster id, then the fields in order, numbers little-endian.
    pub fn message(&self, cluster: ClusterId) -> Vec<u8> {
        let cluster = &cluster.0[..];
        match *self {
            Self::Batch {
                queue,
                slot,
                digest,
            } => [
                cluster,
                &queue.0.to_le_bytes(),
                &slot.0.to_le_bytes(),
                &digest.0,
            ]
            .concat(),
            Self::Coin { round, step } => [cluster, &round.0.to_le_bytes(), &[step]].concat(),
            Self::Checkpoint {
                position,
                log_hash,
                state_hash,
            } => [cluster, &position.to_le_bytes(), &log_hash.0, &state_hash.0].concat(),
        }
    }
}
