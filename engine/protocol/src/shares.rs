//! Collecting signature shares until they combine.

use crate::Job;
use alea_wire::{ReplicaId, ReplicaSet, Signature, Subject};

/// Unchecked shares on one subject, one per sender.
///
/// No share is checked by itself: a quorum is combined, and only if the result is wrong are the
/// culprits looked for.
#[derive(Clone, Debug, Default)]
pub struct Shares {
    senders: ReplicaSet,
    shares: Vec<(ReplicaId, Signature)>,
    combining: bool,
}

impl Shares {
    /// Keeps the first share of each sender.
    pub fn add(&mut self, from: ReplicaId, share: Signature) {
        if self.senders.insert(from) {
            self.shares.push((from, share));
        }
    }

    /// The job that combines `threshold` shares, if there are that many and no job is under way.
    pub fn combine(&mut self, subject: Subject, threshold: usize) -> Option<Job> {
        if self.combining {
            return None;
        }
        let shares = self.shares.get(..threshold)?.to_vec();
        self.combining = true;
        Some(Job::Combine { subject, shares })
    }

    /// Drops the shares that spoiled the last job, and allows another.
    pub fn reject(&mut self, culprits: ReplicaSet) {
        self.shares.retain(|(from, _)| !culprits.contains(*from));
        self.combining = false;
    }

    pub(crate) fn is_combining(&self) -> bool {
        self.combining
    }

    pub(crate) fn count(&self) -> usize {
        self.shares.len()
    }
}
