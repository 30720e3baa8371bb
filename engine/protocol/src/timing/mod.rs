//! Guesses about time. A wrong one makes a replica slow or wasteful, and never breaks a promise:
//! every wait here has an end. A reader who is checking the certificates can skip this folder.

mod grace;
mod spacing;
#[cfg(test)]
mod tests;
mod waits;

pub(crate) use grace::Grace;
pub(crate) use spacing::{Draft, Spacing, Traffic};
pub(crate) use waits::Waits;

use crate::{Job, Settings, Time};
use alea_wire::{Committee, ReplicaId, Subject};
use std::time::Duration;

/// A broadcast counts for at most this much more than its proposer's mean, so that one outage does
/// not linger in the estimates, and for at most the second figure.
const BROADCAST_EXCESS_MAX: Duration = Duration::from_secs(1);
const BROADCAST_TIME_MAX: Duration = Duration::from_secs(4);

/// The bounds of a short wait. The upper is the most that a faulty peer can add to a broadcast, or to
/// one exchange of votes, by answering just in time.
const WAIT_MIN: Duration = Duration::from_millis(10);
const WAIT_MAX: Duration = Duration::from_millis(25);

/// The longest job that enters the estimate.
const JOB_TIME_MAX: Duration = Duration::from_millis(50);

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

/// How long it takes from the first sign of a batch to its certificate.
#[derive(Debug)]
pub(crate) struct BroadcastTimes {
    committee: Committee,
    /// A running mean for each proposer.
    means: Vec<Option<Duration>>,
    /// Each proposer's last one.
    latest: Vec<Duration>,
    /// The median of the means, or less: never more than some correct proposer's once one is timed.
    typical: Option<Duration>,
    /// When this replica's own last batch got its certificate, and how long that had taken.
    own: (Time, Duration),
    /// The network's round trip to the nearest quorum.
    round_trip: Duration,
}

impl BroadcastTimes {
    pub fn new(committee: Committee) -> Self {
        Self {
            means: vec![None; committee.size()],
            latest: vec![Duration::ZERO; committee.size()],
            typical: None,
            own: Default::default(),
            committee,
            round_trip: Duration::ZERO,
        }
    }

    pub fn set_own(&mut self, now: Time, taken: Duration) {
        self.own = (now, taken.min(BROADCAST_TIME_MAX));
    }

    /// What its own last batch took, until it is twice that old.
    fn own(&self, now: Time) -> Duration {
        let (proven, taken) = self.own;
        taken * u32::from(now < proven + taken * 2)
    }

    pub fn add(&mut self, proposer: ReplicaId, taken: Duration) {
        self.latest[proposer.index()] = taken;
        let mean = &mut self.means[proposer.index()];
        let most = BROADCAST_TIME_MAX.min(mean.unwrap_or_default() + BROADCAST_EXCESS_MAX);
        *mean = Some(blend(*mean, taken.min(most)));
        let mut means = Vec::from_iter(self.means.iter().flatten().copied());
        let last = means.len() - 1;
        let middle = (last / 2).min(last.saturating_sub(self.committee.faulty()));
        self.typical = Some(*means.select_nth_unstable(middle).1);
    }

    /// Whether a proposer's certificates take longer than `allowance` as a rule, and still do. The mean
    /// alone would hold a slow start against it for many batches.
    fn is_late(&self, proposer: ReplicaId, allowance: Duration) -> bool {
        self.means[proposer.index()].min(Some(self.latest[proposer.index()])) > Some(allowance)
    }

    /// Takes in the round trip to each peer that has one. Faulty peers cannot stretch the result
    /// past that to a correct one while all correct ones are in reach.
    pub fn set_round_trips(&mut self, known: Vec<Duration>) {
        let round_trip = self.committee.nearest_quorum(known).unwrap_or_default();
        self.round_trip = round_trip.min(BROADCAST_TIME_MAX);
    }

    /// What one broadcast takes in this cluster, once one has been timed. The usual time alone would
    /// not do: a distant replica gets a batch and its certificate almost together.
    fn scale(&self) -> Option<Duration> {
        self.typical.map(|typical| typical.max(self.round_trip))
    }

    /// Whether waiting one message delay for a proposer's word is cheap beside a split round.
    pub fn are_long(&self, settings: &Settings) -> bool {
        settings.is_fast() && self.scale() >= Some(spacing::SPACING_MIN)
    }

    /// How long to wait for a last share or input that would save work.
    pub fn short_wait(&self) -> Duration {
        (self.typical.unwrap_or_default() / 2).clamp(WAIT_MIN, WAIT_MAX)
    }

    /// How long something that is probably on its way may take before it is asked for.
    pub fn patience(&self) -> Duration {
        (2 * self.typical.unwrap_or_default()).max(Duration::from_millis(50))
    }
}

/// How long the verify role takes for a job, waiting included. One job is timed at a time.
#[derive(Debug, Default)]
pub(crate) struct JobTimes {
    timed: Option<(Subject, Time)>,
    mean: Duration,
}

impl JobTimes {
    pub fn on_start(&mut self, job: &Job, now: Time) {
        self.timed.get_or_insert((job.subject(), now));
    }

    pub fn on_end(&mut self, subject: Subject, now: Time) {
        if let Some((_, start)) = self.timed.take_if(|timed| timed.0 == subject) {
            self.mean = (self.mean * 31 + now.saturating_sub(start).min(JOB_TIME_MAX)) / 32;
        }
    }

    pub fn mean(&self) -> Duration {
        self.mean
    }
}

/// Moves a running mean a quarter of the way to a new sample.
fn blend(mean: Option<Duration>, sample: Duration) -> Duration {
    mean.map_or(sample, |mean| (mean * 3 + sample) / 4)
}
