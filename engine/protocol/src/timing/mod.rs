//! Guesses about time. A wrong one makes a replica slow or wasteful, and never breaks a promise:
//! every wait here has an end. A reader who is checking the proofs can skip this folder.

mod grace;
mod spacing;
mod waits;

pub(crate) use grace::Grace;
pub(crate) use spacing::Spacing;
pub(crate) use waits::Waits;

use crate::Time;
use alea_wire::{Committee, ReplicaId};
use std::time::Duration;

/// How long to wait for an answer before asking again, or elsewhere.
pub(crate) const RETRY: Duration = Duration::from_millis(500);

/// The longest broadcast that enters the estimates, so that one outage does not linger in them.
const BROADCAST_TIME_MAX: Duration = Duration::from_secs(1);

/// The time of the call in progress, and the earliest time that anything waits for.
#[derive(Debug)]
pub(crate) struct Clock {
    now: Time,
    deadline: Option<Time>,
}

impl Clock {
    pub fn new() -> Self {
        Self {
            now: Time::ZERO,
            deadline: Some(Time::ZERO),
        }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn set(&mut self, now: Time) {
        self.now = now;
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    /// Each poll asks again for all that it waits for.
    pub fn clear_deadline(&mut self) {
        self.deadline = None;
    }

    /// Whether `time` has come. If not, the replica will be polled again then.
    pub fn has_come(&mut self, time: Time) -> bool {
        if time > self.now {
            self.deadline = Some(self.deadline.map_or(time, |deadline| deadline.min(time)));
        }
        time <= self.now
    }
}

/// How long it takes from a batch's arrival to its proof.
#[derive(Debug)]
pub(crate) struct BroadcastTimes {
    /// A running mean for each proposer.
    means: Vec<Option<Duration>>,
    /// Their median, which no faulty proposer can stretch.
    typical: Option<Duration>,
}

impl BroadcastTimes {
    pub fn new(committee: Committee) -> Self {
        Self {
            means: vec![None; committee.size()],
            typical: None,
        }
    }

    pub fn add(&mut self, proposer: ReplicaId, taken: Duration) {
        let mean = &mut self.means[proposer.index()];
        *mean = Some(blend(*mean, taken.min(BROADCAST_TIME_MAX)));
        let mut means = Vec::from_iter(self.means.iter().flatten().copied());
        let middle = (means.len() - 1) / 2;
        self.typical = Some(*means.select_nth_unstable(middle).1);
    }

    /// How long something that is probably on its way may take before it is asked for.
    pub fn patience(&self) -> Duration {
        (2 * self.typical.unwrap_or_default()).max(Duration::from_millis(50))
    }
}

/// Moves a running mean a quarter of the way to a new sample.
fn blend(mean: Option<Duration>, sample: Duration) -> Duration {
    mean.map_or(sample, |mean| (mean * 3 + sample) / 4)
}
