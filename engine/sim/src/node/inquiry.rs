//! What a node asks of those that it has no link to: whether its epoch has ended, or it may go.

use crate::Simulation;
use crate::adversary::{Kind, Treatment};
use crate::agenda::Task;
use crate::epoch::node_of;
use alea_protocol::members::{ReconfigTask, Status};
use alea_wire::membership::Handover;
use std::time::Duration;

/// How long a removed node stays in any case.
const STAY: Duration = Duration::from_secs(2);

impl Simulation {
    /// The nodes whose addresses `node` has.
    pub(crate) fn contacts(&self, node: usize) -> Vec<usize> {
        let Some(process) = self.process(node) else {
            return Vec::new();
        };
        let successors = process.membership.iter().flat_map(|it| &it.successors);
        let members = self.epochs[process.epoch].nodes.iter().copied();
        Vec::from_iter(members.chain(successors.map(|it| node_of(&it.link_key))))
    }

    /// Whether `node` runs, and takes questions from `other`.
    pub(crate) fn knows(&self, node: usize, other: usize) -> bool {
        let was_member = |epoch: usize| self.epochs[epoch].has_removed(other);
        self.seat_at(node, other).is_some()
            || self.process(node).is_some_and(|it| was_member(it.epoch))
    }

    pub(crate) fn inquire(&mut self, node: usize) {
        let (id, Some(process)) = (self.nodes[node].id, self.process(node)) else {
            return;
        };
        let epoch = &self.epochs[process.epoch];
        // Members admit only those who left with the last handover.
        let is_spent = process.epoch > 0 && self.epochs[process.epoch - 1].has_removed(id);
        let is_released = process.releasers.len() >= epoch.parameters.committee.quorum();
        let may_go = (is_released || is_spent) && self.now > process.started + STAY;
        if may_go && self.is_sound(node) {
            self.coverage.add("departures", 1);
            self.nodes[node].is_gone = true;
            return self.stop(node);
        }
        let is_absent =
            |&other: &usize| other != id && (id != node || !self.links.is_up(id, other));
        if epoch.nodes.iter().any(is_absent) {
            let asked = Vec::from_iter(self.contacts(node).into_iter().filter(is_absent));
            asked.into_iter().for_each(|other| self.ask(node, other));
        }
    }

    fn ask(&mut self, node: usize, other: usize) {
        let id = self.nodes[node].id;
        let (Some(asker), Some(answerer)) = (self.process(node), self.process(other)) else {
            return;
        };
        let treatment = self.treatment(other, id, Kind::Handover);
        if !self.knows(other, id) || self.links.parts(id, other) || treatment == Treatment::Withhold
        {
            return;
        }
        if answerer.epoch > asker.epoch {
            let handovers = &self.present().membership.handovers;
            let mut handover = Handover::clone(&handovers[asker.epoch]);
            if treatment == Treatment::Falsify {
                (handover.epoch_config.members).retain(|it| node_of(&it.contact.link_key) == other);
            }
            let task = Task::Reconfig(Box::new(ReconfigTask::HandOver(Box::new(handover))));
            let at = self.now + self.hesitation() + self.straying();
            return self.schedule(node, at, task);
        }
        let is_done = answerer.epoch == asker.epoch
            && answerer.membership.is_some()
            && self.seat_at(other, id).is_none();
        let releases = asker.status == Status::Outgoing
            && self.epochs[asker.epoch].seat_of(other).is_some()
            && (is_done || self.nodes[other].liar.is_some());
        if let Some(process) = self.nodes[node].process.as_mut().filter(|_| releases) {
            process.releasers.insert(other);
        }
    }
}
