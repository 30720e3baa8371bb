//! What every part of a replica is given: who it is, the time, and the way out.

use crate::timing::{BroadcastTimes, Clock, JobTimes};
use crate::{Action, Fault, Job, Outbox, Settings, Time};
use alea_wire::{Committee, ReplicaId, ReplicaSet};
use std::time::Duration;

#[derive(Debug)]
pub(crate) struct Context {
    pub settings: Settings,
    pub me: ReplicaId,
    pub committee: Committee,
    pub clock: Clock,
    pub broadcast_times: BroadcastTimes,
    pub job_times: JobTimes,
    pub outbox: Outbox,
    /// They leave after all else that a poll does, so that packets are on their way first.
    pub jobs: Vec<Job>,
    /// The members of the epoch before that have a link here, and answer questions like peers.
    pub outgoing: ReplicaSet,
    /// Senders of bad shares or certificates. Nothing of theirs is checked again.
    distrusted: ReplicaSet,
}

impl Context {
    pub fn new(settings: Settings) -> Self {
        let committee = settings.parameters.committee;
        Self {
            settings,
            me: settings.me,
            committee,
            clock: Clock::new(),
            broadcast_times: BroadcastTimes::new(committee),
            job_times: JobTimes::default(),
            outbox: Outbox::new(&settings),
            jobs: Vec::new(),
            outgoing: ReplicaSet::default(),
            distrusted: ReplicaSet::default(),
        }
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// All replicas but this one.
    pub fn peers(&self) -> impl Iterator<Item = ReplicaId> + Clone + use<> {
        let me = self.me;
        self.committee.replicas().filter(move |&peer| peer != me)
    }

    /// Those who can be asked for what this replica lacks.
    pub fn sources(&self) -> impl Iterator<Item = ReplicaId> + use<> {
        self.peers().chain(self.outgoing.iter())
    }

    /// The source whose turn comes after that of `peer`.
    pub fn peer_after(&self, peer: ReplicaId) -> ReplicaId {
        let later = self.sources().find(|&other| other > peer);
        later.or(self.sources().next()).unwrap_or(peer)
    }

    /// How long an answer may take.
    pub fn retry_interval(&self) -> Duration {
        self.settings.limits.retry + self.broadcast_times.patience()
    }

    /// Whether the retry timer `due` has run out. If so it starts again.
    pub fn retry_is_due(&mut self, due: &mut Time) -> bool {
        let expired = *due <= self.now();
        if expired {
            *due = self.now() + self.retry_interval();
        }
        self.clock.has_come(*due);
        expired
    }

    pub fn fault(&mut self, peer: ReplicaId, fault: Fault) {
        if matches!(fault, Fault::BadShare | Fault::BadProof) {
            self.distrusted.insert(peer);
        }
        self.outbox.now(Action::Fault { peer, fault });
    }

    pub fn distrusted(&self) -> ReplicaSet {
        self.distrusted
    }

    /// Moves all that may be done now to `actions`.
    pub fn drain(&mut self, actions: &mut Vec<Action>) {
        self.outbox.drain(actions);
        if let Some(job) = self.jobs.last() {
            self.job_times.on_start(job, self.clock.now());
        }
        actions.extend(self.jobs.drain(..).map(Action::Job));
    }
}
