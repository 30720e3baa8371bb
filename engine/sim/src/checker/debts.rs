//! The promise of progress: what a cluster still has to do once messages flow.

use crate::Simulation;
use crate::phases::Backlog;
use crate::plan::{KEEP_ALL, Nature};
use alea_protocol::members::Status;

impl Simulation {
    /// A block of the `backlog` that a correct replica lacks, or a request of it that one accepted.
    pub(crate) fn unpaid(&mut self, Backlog { tickets, blocks }: Backlog) -> Option<String> {
        let request = self.first_debt(tickets).map(|(request, by)| {
            format!("{request:?}, which replica {by} accepted, is never ordered")
        });
        let block = self.correct().find_map(|node| {
            let at = self.checker.delivered_by(node);
            (at < blocks).then(|| format!("replica {node} stays at block {at} of {blocks}"))
        });
        block.or(request)
    }

    /// Something that the cluster still has to do.
    pub(crate) fn debt(&mut self) -> Option<String> {
        let (tickets, blocks) = (self.clients.count(), self.checker.blocks.len());
        (self.unpaid(Backlog { tickets, blocks }))
            .or_else(|| self.correct().find_map(|it| self.unfinished_recovery(it)))
            .or_else(|| self.unfinished_change())
            .or_else(|| self.unanswered_user())
            .or_else(|| self.lagging_reader())
            .or_else(|| self.unfilled_gap())
    }

    /// Whether the rejoin of `node` must come to its end. That takes every other member's help.
    pub(crate) fn can_rejoin(&self, node: usize) -> bool {
        let helps = |&other: &usize| other == node || self.nodes[other].nature == Nature::Correct;
        let is_one_stuck = self.plan.refused.is_some() && self.last_epoch() == 0;
        self.present().nodes.iter().all(helps) && !is_one_stuck
    }

    fn unfinished_recovery(&self, node: usize) -> Option<String> {
        let never = |what| Some(format!("replica {node} never {what}"));
        let (process, last) = (self.process(node), self.last_epoch());
        let Some(process) = process.filter(|it| it.epoch == last) else {
            return never("gets into the last epoch");
        };
        // A share that was lost with a disk comes back only with another change.
        if process.status != Status::Voter && self.nodes[node].wiped.is_some() {
            return None;
        }
        let report = process.machine.report();
        let signed = report.checkpoint.map(|it| it.statement.ledger);
        let is_whole = !self.nodes.iter().any(|it| it.data.is_damaged);
        let keeps_all = self.plan.retention_bytes == KEEP_ALL && is_whole;
        let has_gap = process.log.as_ref().is_some_and(|it| it.gap().is_some());
        let lacks_blocks = has_gap || process.log.as_ref().is_some_and(|it| it.oldest() > 0);
        let mut admitted = process.membership.iter().flat_map(|it| &it.non_members);
        let applied = self.nodes[node].applied();
        if process.status != Status::Voter || self.checker.replicas[node].observing {
            never("votes again")
        } else if report.rejoining && self.can_rejoin(node) {
            never("finishes rejoining")
        } else if self.config.protocol.recovers
            && signed.unwrap_or_default() != self.checker.ledger()
        {
            never("gets a checkpoint of the log's end")
        } else if applied.is_some_and(|it| it < self.ordered()) {
            never("brings its application to the log's end")
        } else if keeps_all && lacks_blocks {
            never("gets the old blocks")
        } else if !has_gap && admitted.any(|it| it.is_outgoing) {
            never("lets a removed member go")
        } else {
            None
        }
    }

    fn unfinished_change(&self) -> Option<String> {
        if self.plan.tidies && !self.operators.have_tidied {
            let status = self.correct().find_map(|it| self.membership_at(it));
            let pending = status.map(|it| &it.pending);
            return Some(format!("the faulty members are not voted out: {pending:?}"));
        }
        // It has lost or slept through the handovers, and nobody is left whose address it has.
        let is_stranded = |node: usize| {
            let helps = |&it: &usize| it != node && self.is_sound(it);
            self.nodes[node].data.epoch < self.last_epoch()
                && !self.contacts(node).iter().any(helps)
        };
        let stays =
            |&it: &usize| self.is_sound(it) && self.present().has_removed(it) && !is_stranded(it);
        let node = (0..self.nodes.len()).find(stays)?;
        Some(format!("replica {node} was removed, and stays"))
    }
}
