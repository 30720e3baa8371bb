//! Things that happen to correct replicas and their links.

use crate::agenda::Happening;
use crate::epoch::Nodes;
use crate::plan::Nature;
use crate::{Simulation, pick};
use alea_wire::store::Fence;
use alea_wire::{ReplicaId, ReplicaSet};
use rand::Rng;
use std::time::Duration;

/// Something that happens to a cluster. Its founders go by their seats in the first epoch.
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
    /// The network keeps back all that these replicas send. It lets go of what the others have sent.
    Muffle(ReplicaSet),
}

/// A kind of incident that a seed may pick.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trouble {
    Crash,
    Sleep,
    Blackout,
    Partition,
    DroppedConnection,
    Congestion,
    Muffling,
    Pause,
    ClockJump,
    FailingDisk,
    FullDisk,
    Damage,
}

impl Trouble {
    pub const ALL: [Self; 13] = [
        Self::Crash,
        Self::Crash,
        Self::Sleep,
        Self::Blackout,
        Self::Partition,
        Self::DroppedConnection,
        Self::Congestion,
        Self::Muffling,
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
        let nodes = |set: ReplicaSet| Nodes::of(set.iter().map(ReplicaId::index));
        match incident {
            Incident::Kill(id) => self.crash(id.index(), false),
            Incident::PowerLoss(id) => self.crash(id.index(), true),
            Incident::DiskLoss(id) => self.wipe(id.index()),
            Incident::Restart(id) => self.start(id.index()),
            Incident::Partition(side) => self.partition(nodes(side)),
            Incident::Pause(id, time) => {
                self.nodes[id.index()].hardware.paused_until = self.now + time;
            }
            Incident::Muffle(set) => {
                self.links.muffled = nodes(set);
                self.release_packets(|flight| !nodes(set).contains(flight.from));
            }
        }
    }

    fn wipe(&mut self, node: usize) {
        self.crash(node, true);
        self.nodes[node].data = self.new_data(node, self.nodes[node].file, Fence::Unknown);
        self.nodes[node].wiped = Some(self.now);
        self.checker.on_disk_lost(node);
        self.resend_requests_of(node, true);
        self.coverage.add("lost_disks", 1);
    }

    pub(crate) fn later(&mut self, delay: Duration, incident: Incident) {
        (self.agenda).add(self.now + delay, Happening::Incident(incident));
    }

    pub(crate) fn restart_after(&mut self, node: usize, delay: Duration) {
        self.later(delay, Incident::Restart(ReplicaId(node as u16)));
    }

    /// Crashes a node, for a usual outage and `longer`.
    pub(crate) fn crash_and_restart(&mut self, node: usize, longer: Duration) {
        let (loses_power, outage) = (self.random.random_ratio(3, 4), self.outage());
        self.crash(node, loses_power);
        self.restart_after(node, outage + longer);
    }

    fn outage(&mut self) -> Duration {
        let most = pick(&mut self.random, &[20, 300, 1500, 4000]);
        Duration::from_millis(1) + self.up_to(Duration::from_millis(most))
    }

    /// The honest nodes that run.
    fn victims(&self) -> Vec<usize> {
        let runs = |&node: &usize| self.is_sound(node) && self.process(node).is_some();
        (0..self.nodes.len()).filter(runs).collect()
    }

    /// Sets the time of the next trouble, and causes one of the plan's.
    pub(crate) fn cause_trouble(&mut self) {
        if !self.loaded || self.plan.troubles.is_empty() {
            return;
        }
        let at = self.now + self.up_to(2 * self.plan.trouble_interval);
        self.agenda.call(at, Self::cause_trouble);
        let victims = self.victims();
        if !victims.is_empty() {
            let trouble = pick(&mut self.random, &self.plan.troubles);
            let node = pick(&mut self.random, &victims);
            self.cause(trouble, node);
        }
    }

    /// The moments after a step of a change are the worst for a crash. One that `is_ready` is no
    /// longer waited for, so it can sleep through the epoch's end.
    pub(crate) fn strike_at_step(&mut self, node: usize, is_ready: bool) {
        let (trouble, odds) = match is_ready {
            true => (Trouble::Sleep, 3),
            false => (Trouble::Blackout, 8 * self.present().nodes.len() as u32),
        };
        let strikes = self.loaded && self.plan.troubles.contains(&trouble) && self.is_sound(node);
        if strikes && self.random.random_ratio(1, odds) {
            self.cause(trouble, node);
        }
    }

    /// A member may miss the handover, and sleep until the next change has removed it.
    pub(crate) fn strike_at_handover(&mut self) {
        let node = pick(&mut self.random, &self.epochs[self.epochs.len() - 1].nodes);
        if self.loaded && self.plan.troubles == [Trouble::Sleep] && self.victims().contains(&node) {
            self.crash_and_restart(node, Duration::from_secs(20));
        }
    }

    fn cause(&mut self, trouble: Trouble, node: usize) {
        let (id, outage) = (ReplicaId(node as u16), self.outage());
        match trouble {
            Trouble::Crash => {
                // The middle of a write is the worst moment, and a short one.
                let writes = |&it: &usize| self.process(it).is_some_and(|it| it.writing > 0);
                let node = self.victims().into_iter().find(writes).unwrap_or(node);
                self.crash_and_restart(node, Duration::ZERO);
            }
            // What it was about to say may still get out.
            Trouble::Sleep => {
                let [before, asleep] = [1, 20].map(|it| self.up_to(Duration::from_secs(it)));
                self.later(before, Incident::PowerLoss(id));
                self.restart_after(node, before + asleep);
            }
            Trouble::Blackout => {
                self.coverage.add("blackouts", 1);
                (self.victims().into_iter())
                    .for_each(|it| self.crash_and_restart(it, Duration::ZERO));
            }
            Trouble::Partition => {
                let side = Nodes(self.random.random());
                self.partition(side);
                self.later(outage, Incident::Partition(ReplicaSet::default()));
            }
            Trouble::DroppedConnection => {
                self.drop_users_of(node);
                for peer in (0..self.nodes.len()).filter(|&peer| peer != node) {
                    if self.random.random() {
                        self.links.disconnect(node, peer);
                    }
                }
                self.refresh_links(node);
            }
            Trouble::Congestion => self.nodes[node].hardware.congested_until = self.now + outage,
            Trouble::Muffling => {
                self.links.muffled = Nodes::of([node]);
                self.later(outage * 2, Incident::Muffle(ReplicaSet::default()));
            }
            Trouble::Pause => self.inject(Incident::Pause(id, outage)),
            Trouble::ClockJump => {
                self.nodes[node].hardware.skew += outage * self.random.random_range(1..10);
                self.poll_soon(node);
            }
            Trouble::FailingDisk => {
                let operations = self.random.random_range(0..30);
                self.nodes[node].data.disk.fail_after(Some(operations));
            }
            Trouble::FullDisk => {
                let capacity = self.disk_use(node).0 + self.random.random_range(0..65_536);
                self.nodes[node].data.disk.set_capacity(Some(capacity));
            }
            // Only f+1 correct replicas need have a batch, so damage keeps to one of them.
            Trouble::Damage => {
                let first = (self.nodes.iter()).position(|it| it.nature == Nature::Correct);
                if let Some(first) = first.filter(|_| self.present().nodes.len() > 3) {
                    self.damage(first);
                }
            }
        }
    }

    /// The faults that take most of a run to matter.
    pub(crate) fn cause_long_outages(&mut self) {
        for node in 0..self.nodes.len() {
            let state = &self.nodes[node];
            let chance = state.wiped.map_or(self.spent / 8.0, |_| 0.003);
            match state.nature {
                Nature::Forgetful if !state.is_gone && self.random.random_bool(chance) => {
                    self.wipe(node);
                    self.crash_and_restart(node, Duration::ZERO);
                }
                Nature::Mortal if self.random.random_bool(chance) => {
                    self.nodes[node].is_gone = true;
                    self.crash(node, false);
                }
                _ => {}
            }
        }
        // Otherwise it comes back only in the calm.
        let is_due = self.spent > self.plan.straggles_until && self.random.random_ratio(1, 10);
        if let Some(node) = self.plan.straggler.take_if(|_| is_due) {
            self.start(node);
            // It hears the others, and they do not hear it yet.
            if self.random.random_ratio(2, 3) {
                self.links.muffled = Nodes::of([node]);
                let delay = self.up_to(Duration::from_secs(20));
                self.later(delay, Incident::Muffle(ReplicaSet::default()));
            }
        }
    }
}
