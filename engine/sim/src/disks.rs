//! Checks on what the replicas' disks hold: no less than readers are promised, and no more than
//! operators are.

use crate::{Promise, Simulation};
use alea_log::{Read, block_on};
use alea_wire::ReplicaId;

/// A log may pass its retention by what other logs still have room for, which is at most as much
/// again, and by this many of its largest file.
const SPARE_FILES: u64 = 8;

/// Or it may hold this many round windows of blocks: two that every log keeps, two that the other
/// logs keep, and the batches that were signed before they filled.
const SPARE_WINDOWS: u64 = 6;

impl Simulation {
    /// The bytes on a node's disk, and those of its largest file.
    pub(crate) fn disk_use(&self, node: usize) -> (u64, u64) {
        let sizes = self.nodes[node].storage.disk.sizes();
        let sizes = || sizes.iter().map(|file| file.1);
        (sizes().sum(), sizes().max().unwrap_or(0))
    }

    pub(crate) fn check_disk_bound(&mut self, node: usize) {
        let (id, Some(log)) = (self.nodes[node].id, &self.nodes[node].storage.log) else {
            return;
        };
        let kept = self.checker.stored_from(id, log.oldest());
        let windows = SPARE_WINDOWS * self.plan.parameters.committee.round_window();
        if kept as u64 <= windows {
            return;
        }
        let (used, largest) = self.disk_use(node);
        if used > 2 * self.plan.retention_bytes + SPARE_FILES * largest {
            let detail = format!("replica {id} keeps {kept} blocks in {used} bytes");
            self.checker.violate(Promise::Bounds, detail);
        }
    }

    fn serves(&mut self, id: ReplicaId, position: u64, payload: bool) -> bool {
        let log = self.nodes[id.index()].storage.log.as_mut();
        log.is_some_and(|log| matches!(block_on(log.read(position, payload)), Ok(Read::Block(..))))
    }

    /// A jump is not a delivery. The newest block that a correct replica lacks must be one that no
    /// other serves either, or one that its own retention has no room for.
    pub(crate) fn unfilled_gap(&mut self) -> Option<String> {
        let correct = Vec::from_iter(self.correct());
        for &id in &correct {
            let (used, largest) = self.disk_use(id.index());
            let is_full = used + self.plan.segment_bytes + 2 * largest >= self.plan.retention_bytes;
            if is_full || !self.checker.has_jumped(id) || self.nodes[id.index()].storage.damaged {
                continue;
            }
            let blocks = self
                .checker
                .blocks
                .iter()
                .filter(|it| !it.0.entries.is_empty());
            let starts = Vec::from_iter(blocks.map(|(block, _)| block.header.position));
            if let Some(lacking) = starts.into_iter().rfind(|&at| !self.serves(id, at, false))
                && correct.iter().any(|&peer| self.serves(peer, lacking, true))
            {
                return Some(format!(
                    "replica {id} never gets position {lacking}, which it skipped"
                ));
            }
        }
        None
    }
}
