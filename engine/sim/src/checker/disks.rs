//! Checks on what the replicas' disks hold: no less than readers are promised, and no more than
//! operators are.

use crate::plan::KEEP_ALL;
use crate::{Promise, Simulation};
use alea_log::{Read, block_on};
use alea_protocol::members::Status;
use alea_wire::inclusion::{Evidence, Inclusion};
use alea_wire::membership::Epoch;
use alea_wire::{Committee, Request, tree};

/// How many positions of one log are proved at the end of a run.
const PROOFS: u64 = 6;

/// A log may pass its retention by what other logs still have room for, which is at most as much
/// again, and by this many of its largest file.
const SPARE_FILES: u64 = 8;

/// Or it may hold this many round windows of blocks: two that every log keeps, two that the other
/// logs keep, and the batches that were signed before they filled.
const SPARE_WINDOWS: u64 = 6;

impl Simulation {
    /// The bytes on a node's disk, and those of its largest file.
    pub(crate) fn disk_use(&self, node: usize) -> (u64, u64) {
        let sizes = self.nodes[node].data.disk.sizes();
        let sizes = || sizes.iter().map(|file| file.1);
        (sizes().sum(), sizes().max().unwrap_or(0))
    }

    pub(crate) fn check_disk_bound(&mut self, node: usize) {
        // A replica that remembers few states loses the checkpoints that it would prune by.
        let remembers = self.plan.limits.states > 100 && self.plan.limits.reconfig_states > 16;
        let is_bounded = self.plan.retention_bytes < KEEP_ALL && remembers;
        let Some(log) = self.nodes[node].log().filter(|_| is_bounded) else {
            return;
        };
        let kept = self.checker.stored_from(node, log.oldest());
        let committees = self.epochs.iter().map(|it| it.parameters.committee);
        let windows = SPARE_WINDOWS * committees.map(Committee::round_window).max().unwrap_or(0);
        if kept as u64 <= windows {
            return;
        }
        let (used, largest) = self.disk_use(node);
        if used > 2 * self.plan.retention_bytes + SPARE_FILES * largest {
            let detail = format!("replica {node} keeps {kept} blocks in {used} bytes");
            self.checker.violate(Promise::Bounds, detail);
        }
    }

    fn serves(&mut self, id: usize, position: u64, payload: bool) -> bool {
        let log = self.nodes[id].log();
        log.is_some_and(|log| matches!(block_on(log.read(position, payload)), Ok(Read::Block(..))))
    }

    /// A jump is not a delivery. The newest block that a correct replica lacks must be one that no
    /// other serves either, or one that its own retention has no room for.
    pub(crate) fn unfilled_gap(&mut self) -> Option<String> {
        let correct = Vec::from_iter(self.correct());
        for &id in &correct {
            let (used, largest) = self.disk_use(id);
            let is_full =
                used + 2 * (self.plan.segment_bytes + largest) >= self.plan.retention_bytes;
            if is_full || !self.checker.replicas[id].jumped || self.nodes[id].data.is_damaged {
                continue;
            }
            let firsts = (self.checker.blocks.iter()).filter_map(|it| it.0.entries.first());
            let starts = Vec::from_iter(firsts.map(|entry| entry.position));
            if let Some(lacking) = starts.into_iter().rfind(|&at| !self.serves(id, at, false))
                && correct.iter().any(|&peer| self.serves(peer, lacking, true))
            {
                return Some(format!("replica {id} never fills its gap at {lacking}"));
            }
        }
        None
    }

    /// Runs `alea verify` on a member's disk, and has its log prove some of what it keeps.
    pub(crate) fn verify_disk(&mut self, node: usize) {
        let (data, present) = (&self.nodes[node].data, self.present());
        if !self.plan.logged || data.is_damaged {
            return;
        }
        let (parameters, epoch) = (present.parameters, present.membership.epoch());
        let check = |epoch: Epoch, subject: &_, signature: &_| {
            (self.epochs[epoch.0 as usize].keys).verify(subject, signature)
        };
        let disk = data.disk.clone();
        let report = block_on(alea_log::verify(disk, parameters, epoch, check));
        let is_pruned = report.as_ref().is_ok_and(|it| it.oldest > 0);
        self.coverage.add("pruned_logs", is_pruned.into());
        if let Some(problem) = report.map_or_else(Some, |it| it.problems.into_iter().next()) {
            let detail = format!("the log of replica {node} does not verify: {problem}");
            self.checker.violate(Promise::Durability, detail);
        }
        if self.process(node).map(|it| it.status) == Some(Status::Voter) {
            self.check_proofs(node);
        }
    }

    /// A log without a gap proves whatever it keeps of version 2 and later, however it came by that.
    fn check_proofs(&mut self, node: usize) {
        let (end, handover) = (self.ordered(), self.present().membership.handovers.first());
        let first = handover.map_or(end, |it| it.checkpoint.statement.ledger.position);
        let first = if self.plan.version.has_tree() {
            0
        } else {
            first
        };
        let may_have_gap =
            self.plan.retention_bytes < KEEP_ALL && self.checker.replicas[node].jumped;
        let Some(log) = self.nodes[node].log().filter(|it| it.gap().is_none()) else {
            return;
        };
        let step = 1 + (end / PROOFS) as usize;
        for position in (log.oldest()..end).rev().step_by(step) {
            let leads_to_root = |it: &Inclusion| {
                let id = Request::parse(&it.request).map(Request::id);
                let root = tree::climb(tree::leaf(&it.entries), &it.path);
                let entry = it.entries.iter().rfind(|it| it.position <= position);
                id.is_ok_and(|id| entry.is_some_and(|entry| entry.id == id))
                    && it.checkpoint.statement.supplement().tree.root() == Some(root)
            };
            match block_on(log.prove(position)) {
                Ok(Evidence::Found(it)) if leads_to_root(&it) => self.coverage.add("proofs", 1),
                Ok(Evidence::Treeless) if position < first => {}
                // Retention leaves no room to fill what it jumped over.
                Ok(Evidence::Pruned(_) | Evidence::Unreadable) if may_have_gap => return,
                other => {
                    let detail = format!("replica {node} cannot prove {position}: {other:?}");
                    return self.checker.violate(Promise::Durability, detail);
                }
            }
        }
    }
}
