//! Things that happen to correct replicas and their links.

use crate::Simulation;
use crate::agenda::Happening;
use alea_wire::store::Fence;
use alea_wire::{ReplicaId, ReplicaSet};
use rand::Rng;
use std::time::Duration;

/// Something that happens to a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Incident {
    /// A replica's process dies. What it wrote stays readable, synced or not.
    Kill(ReplicaId),
    /// A replica stops, and its unsynced writes are torn.
    PowerLoss(ReplicaId),
    /// A replica stops, and will start again with an empty disk, rejoining.
    DiskLoss(ReplicaId),
    /// A replica that is down starts.
    Restart(ReplicaId),
    /// These replicas are cut off from the others. The empty set heals the network.
    Partition(ReplicaSet),
    /// A replica does nothing for a while, and its connections stay.
    Pause(ReplicaId, Duration),
}

/// A kind of incident that a seed may pick.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trouble {
    Crash,
    Blackout,
    Partition,
    DroppedConnection,
    Congestion,
    Pause,
    ClockJump,
    FailingDisk,
    FullDisk,
    Damage,
}

impl Trouble {
    pub const ALL: [Self; 11] = [
        Self::Crash,
        Self::Crash,
        Self::Blackout,
        Self::Partition,
        Self::DroppedConnection,
        Self::Congestion,
        Self::Pause,
        Self::ClockJump,
        Self::FailingDisk,
        Self::FullDisk,
        Self::Damage,
    ];

    pub fn loses_nothing(self) -> bool {
        matches!(self, Self::Congestion | Self::Pause | Self::ClockJump)
    }
}

impl Simulation {
    /// Makes something happen now.
    ///
    /// # Panics
    /// Later, if a replica must restart under a heavy load without other faults: such runs keep no logs.
    pub fn inject(&mut self, incident: Incident) {
        match incident {
            Incident::Kill(id) => self.stop(id.index(), false),
            Incident::PowerLoss(id) => self.stop(id.index(), true),
            Incident::DiskLoss(id) => {
                self.stop(id.index(), true);
                let storage = self.new_storage(id, Fence::Unknown);
                let node = &mut self.nodes[id.index()];
                (node.storage, node.wiped) = (storage, self.now);
                self.checker.on_disk_lost(id);
                self.resend_requests_of(id.index(), true);
                self.coverage.add("lost_disks", 1);
            }
            Incident::Restart(id) => self.start(id.index()),
            Incident::Partition(side) => self.links.side = side,
            Incident::Pause(id, time) => self.nodes[id.index()].paused_until = self.now + time,
        }
        self.refresh_links();
    }

    pub(crate) fn later(&mut self, delay: Duration, incident: Incident) {
        self.agenda
            .add(self.now + delay, Happening::Incident(incident));
    }

    pub(crate) fn restart_later(&mut self, id: ReplicaId) {
        let delay = Duration::from_millis(1) + self.outage();
        self.later(delay, Incident::Restart(id));
    }

    fn outage(&mut self) -> Duration {
        let most = [20, 300, 1500, 4000][self.random.random_range(0..4)];
        self.up_to(Duration::from_millis(most))
    }

    /// Causes one of the plan's troubles, and sets the time of the next.
    pub(crate) fn cause_trouble(&mut self) {
        if !self.loaded || self.plan.troubles.is_empty() {
            return;
        }
        let at = self.now + self.up_to(2 * self.plan.trouble_interval);
        self.agenda.add(at, Happening::Chaos);
        let committee = self.plan.parameters.committee;
        let running = |id: &ReplicaId| self.nodes[id.index()].machine.is_some();
        let correct = committee.replicas().filter(|id| !self.plan.is_faulty(*id));
        let victims: Vec<_> = correct.clone().filter(running).collect();
        let first_correct = correct.min();
        if victims.is_empty() {
            return;
        }
        let id = victims[self.random.random_range(0..victims.len())];
        let outage = self.outage();
        let node = &mut self.nodes[id.index()];
        match self.plan.troubles[self.random.random_range(0..self.plan.troubles.len())] {
            Trouble::Crash => {
                // The middle of a write is the worst moment, and a short one.
                let writes = |id: &ReplicaId| self.nodes[id.index()].storage.writing > 0;
                self.crash(victims.into_iter().find(writes).unwrap_or(id));
            }
            Trouble::Blackout => victims.into_iter().for_each(|id| self.crash(id)),
            Trouble::Partition => {
                let side = committee
                    .replicas()
                    .filter(|_| self.random.random())
                    .collect();
                self.inject(Incident::Partition(side));
                self.later(outage, Incident::Partition(ReplicaSet::default()));
            }
            Trouble::DroppedConnection => {
                self.drop_users_of(id);
                for peer in committee.replicas().filter(|&peer| peer != id) {
                    if self.random.random() {
                        self.links.disconnect(id, peer);
                    }
                }
                self.refresh_links();
            }
            Trouble::Congestion => self.links.congested_until[id.index()] = self.now + outage,
            Trouble::Pause => self.inject(Incident::Pause(id, outage)),
            Trouble::ClockJump => {
                node.skew += outage * self.random.random_range(1..10);
                self.poll_soon(id.index());
            }
            Trouble::FailingDisk => node
                .storage
                .disk
                .fail_after(Some(self.random.random_range(0..30))),
            Trouble::FullDisk => {
                let capacity = self.disk_use(id.index()).0 + self.random.random_range(0..65_536);
                self.nodes[id.index()]
                    .storage
                    .disk
                    .set_capacity(Some(capacity));
            }
            // Only f+1 correct replicas need have a batch, so damage keeps to one of them.
            Trouble::Damage => {
                if let Some(id) = first_correct.filter(|_| committee.faulty() > 0) {
                    self.damage(id.index());
                }
            }
        }
    }

    /// The faults that take most of a run to matter. `spent` is the share of the load that is over.
    pub(crate) fn cause_long_outages(&mut self, spent: f64) {
        if let Some(id) = self.plan.forgetful {
            let chance = if self.checker.has_lost_disk(id) {
                0.003
            } else {
                spent / 8.0
            };
            if self.random.random_bool(chance.min(1.0)) {
                self.inject(Incident::DiskLoss(id));
                self.restart_later(id);
            }
        }
        // Otherwise it comes back only in the calm.
        if let Some(id) = self.plan.straggler
            && spent > self.plan.straggles_until
            && self.random.random_ratio(1, 40)
        {
            self.inject(Incident::Restart(id));
        }
    }

    fn crash(&mut self, id: ReplicaId) {
        let loses_power = self.random.random_ratio(3, 4);
        self.stop(id.index(), loses_power);
        self.restart_later(id);
    }
}
