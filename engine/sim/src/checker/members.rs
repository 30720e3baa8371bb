//! The promises about members: who is blamed, which changes begin, and how an epoch ends.

use crate::epoch::node_of;
use crate::node::Node;
use crate::{Promise, Simulation};
use alea_protocol::Fault;
use alea_protocol::members::MembershipStatus;
use alea_wire::membership::{Handover, Misstep};
use alea_wire::{ReplicaId, Version};

impl Simulation {
    /// Only a replica that has lost its disk may propose twice for a slot.
    pub(crate) fn check_blame(&mut self, node: usize, seat: ReplicaId, fault: Fault) {
        self.coverage.add(fault.name(), 1);
        // The seat of a non-member may have passed to another since the packet came.
        let epoch = self.epoch_of(node);
        let is_outside = |it: &Node| it.liar.is_some() && epoch.seat_of(it.id).is_none();
        if seat.index() >= epoch.nodes.len() && self.nodes.iter().any(is_outside) {
            return;
        }
        let is_innocent = |&peer: &usize| {
            let is_excused = fault == Fault::Equivocation && self.nodes[peer].wiped.is_some();
            self.nodes[peer].liar.is_none() && !is_excused
        };
        if let Some(peer) = self.node_in(node, seat).filter(is_innocent) {
            let detail = format!("replica {node} blamed correct replica {peer}: {fault:?}");
            self.checker.violate(Promise::Consistency, detail);
        }
    }

    /// An attempt was voted for, and its culprit is a liar.
    pub(crate) fn check_membership_status(&mut self, node: usize, status: &MembershipStatus) {
        let (process, pending) = (self.nodes[node].process.as_ref(), &status.pending);
        let process = process.expect("it runs");
        let epoch = &self.epochs[process.epoch];
        if let Some((change, ..)) = &pending.attempt {
            let is_for = |&&member: &&usize| {
                let vote = (member, process.epoch, change.clone());
                self.nodes[member].liar.is_some() || self.operators.votes.contains(&vote)
            };
            if epoch.nodes.iter().filter(is_for).count() < epoch.parameters.committee.quorum() {
                let detail = format!("no quorum voted for {change:?}");
                return self.checker.violate(Promise::Integrity, detail);
            }
        }
        let before = process.membership.as_ref().map(|it| &it.pending);
        let attempt = before.filter(|it| it.attempts == pending.attempts);
        let attempt = attempt.and_then(|it| it.attempt.as_ref());
        let Some((failure, (change, ..))) = pending.failure.zip(attempt) else {
            return;
        };
        self.coverage.add(failure.misstep.name(), 1);
        let members = epoch.membership.after(change).expect("it was under way");
        let culprit = members.iter().find(|it| it.0 == failure.culprit);
        let resignation = match epoch.version >= Version::Three {
            true => Misstep::LostSecret,
            false => Misstep::FalseComplaint,
        };
        let has_resigned = failure.misstep == resignation;
        let is_guilty = |it: &Node| it.liar.is_some() || (it.wiped.is_some() && has_resigned);
        if !culprit.is_some_and(|it| is_guilty(&self.nodes[node_of(&it.1)])) {
            let detail = format!("a correct replica is named for {failure:?}");
            self.checker.violate(Promise::Consistency, detail);
        }
    }

    /// An epoch has one handover, at its last block, and every new member has its share by then.
    pub(crate) fn check_handover(&mut self, handover: &Handover) {
        let (next, present) = (&handover.epoch_config, &self.epochs[self.epochs.len() - 1]);
        let epoch = next.epoch;
        if let Some(known) = present.membership.handovers.get(epoch.0 as usize - 1) {
            if **known != *handover {
                let detail = format!("epoch {epoch} has two handovers");
                self.checker.violate(Promise::Agreement, detail);
            }
            return;
        }
        if handover.checkpoint.statement.ledger != self.checker.ledger() {
            let detail = format!("epoch {epoch} does not begin at the log's end");
            self.checker.violate(Promise::Agreement, detail);
        }
        let members = Vec::from_iter(next.members.iter().map(|it| node_of(&it.contact.link_key)));
        for &node in &members {
            let state = &self.nodes[node];
            let is_excused = state.liar.is_some() || state.wiped.is_some();
            if !is_excused && state.data.next_share != Some(next.group_key) {
                let detail = format!("replica {node} is in epoch {epoch} without a share");
                self.checker.violate(Promise::Durability, detail);
            }
        }
        let is_asleep = |&node: &usize| self.nodes[node].data.epoch + 2 == epoch.0 as usize;
        let asleep = self.correct().filter(is_asleep).count() as u64;
        let are_all_new = members.iter().all(|&it| present.seat_of(it).is_none());
        self.coverage.add("slept_through_two_epochs", asleep);
        self.coverage
            .add("all_replaced_at_once", are_all_new.into());
    }
}
