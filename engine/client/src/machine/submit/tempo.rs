//! How long the cluster's distances and load may make a correct replica take.
//!
//! The figure is one that f+1 replicas give, so faulty ones cannot win themselves more time.

use std::time::Duration;

use alea_wire::client::Status;
use alea_wire::{Committee, ReplicaId, ReplicaSet};

/// A request may take this many round trips between replicas, while TCP gets up to speed.
const ROUND_TRIPS: u32 = 10;
/// Or this many times as long as a batch does, since it may wait for the batches before its own.
const CYCLES: u32 = 3;
/// While more than f have not answered, the cluster or this client is too busy to tell.
const UNKNOWN: Duration = Duration::from_secs(3);

pub struct Tempo {
    committee: Committee,
    /// Per replica, the time that its last status would excuse.
    claims: Vec<Duration>,
    /// What f+1 of them excuse.
    vouched: Duration,
    /// The replicas that owe a status.
    asked: ReplicaSet,
}

impl Tempo {
    pub fn new(committee: Committee) -> Self {
        Self {
            committee,
            claims: vec![Duration::ZERO; committee.size()],
            vouched: Duration::ZERO,
            asked: ReplicaSet::default(),
        }
    }

    /// The time that is excused.
    pub fn allowed(&self) -> Duration {
        match self.asked.len() > self.committee.faulty() {
            true => self.vouched.max(UNKNOWN),
            false => self.vouched,
        }
    }

    pub fn ask(&mut self, replica: ReplicaId) {
        self.asked.insert(replica);
    }

    pub fn report(&mut self, replica: ReplicaId, status: &Status) {
        let round_trips = status.round_trips_ns.iter().copied();
        let round_trip = (self.committee).nearest_quorum(round_trips.map(Duration::from_nanos));
        let cycle = Duration::from_nanos(status.cycle_ns);
        let claim = (round_trip.unwrap_or_default() * ROUND_TRIPS).max(cycle * CYCLES);
        self.set(replica, claim);
    }

    /// A replica's connection has closed, so its last word would never be corrected.
    pub fn forget(&mut self, replica: ReplicaId) {
        self.set(replica, Duration::ZERO);
    }

    fn set(&mut self, replica: ReplicaId, claim: Duration) {
        self.asked.remove(replica);
        self.claims[replica.index()] = claim;
        self.vouched = (self.committee.vouched(self.claims.iter().copied())).unwrap_or_default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_silent_replica_of_four_excuses_nothing_and_two_do() {
        let mut tempo = Tempo::new(Committee::new(4).unwrap());
        (0..2).for_each(|replica| tempo.ask(ReplicaId(replica)));
        assert_eq!(tempo.allowed(), UNKNOWN);
        tempo.report(ReplicaId(1), &Status::default());
        assert_eq!(tempo.allowed(), Duration::ZERO);
    }

    #[test]
    fn it_takes_two_of_four_replicas_that_are_slow_or_far_from_a_quorum_to_excuse_a_wait() {
        let mut tempo = Tempo::new(Committee::new(4).unwrap());
        let mut report = |replica, milliseconds: [u64; 4]| {
            let [round_trips @ .., cycle_ns] = milliseconds.map(|ms| ms.saturating_mul(1_000_000));
            let status = Status {
                round_trips_ns: round_trips.into(),
                cycle_ns,
                ..Status::default()
            };
            tempo.report(ReplicaId(replica), &status);
            tempo.allowed().as_millis()
        };
        assert_eq!(report(0, [u64::MAX; 4]), 0);
        assert_eq!(report(1, [9000, 2, 1, 0]), 20);
        assert_eq!(report(1, [300, 100, 200, 500]), 2000);
        assert_eq!(report(1, [1, 1, 1, 500]), 1500);
    }
}
