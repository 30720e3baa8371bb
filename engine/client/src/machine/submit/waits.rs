//! Whether a replica that does confirm requests is too slow about it.
//!
//! A replica's *wait* is a running mean of the age of the oldest request when it is confirmed. One
//! that orders a trickle lets that age grow, however often it breaks its silence.
//!
//! A long wait may also be the cluster's, and only trying another replica tells which. So the wait
//! is held against the least one at the last f *other* replicas that served this client. If the
//! present one is faulty, one of those is correct, so no faulty replica sets its own standard
//! (`faulty_replicas_cannot_raise_each_others_standard`). If all are slow, the standard rises with
//! the tries and the client settles (`a_slow_cluster_costs_few_failovers`).

use std::collections::VecDeque;
use std::time::Duration;

use alea_wire::{Committee, ReplicaId};

use crate::machine::Time;

/// A wait this short is never suspect. Saturated clusters and distant ones have such waits, and a
/// needless try doubles the latency of all that is under way.
const TOLERATED_LEAST: Duration = Duration::from_secs(2);
/// A replica may be this many times slower than the standard.
const TOLERATED_FACTOR: u32 = 4;
/// A standard holds for this many times its length after a move, within the bounds below. It must
/// lapse, or one slow spell would excuse a replica for ever.
const MEMORY_WAITS: u32 = 32;
const MEMORY_LEAST: Duration = Duration::from_secs(60);
const MEMORY_MOST: Duration = Duration::from_secs(600);
/// How many tries may follow each other at once, besides the f that pass all faulty replicas.
const SPARE_TRIES: usize = 3;
/// A try repeats about one wait's work. In the long run, tries are this many tolerated
/// waits apart.
const WAITS_PER_TRY: u32 = 20;

pub struct Waits {
    /// How many other replicas set the standard.
    witnesses: usize,
    /// A wait that is never suspect.
    least: Duration,
    /// The wait at the present replica.
    wait: Duration,
    /// The present replica does not answer for the time before this.
    since: Time,
    /// When the client came to the present replica.
    arrived: Time,
    /// The waits at replicas that it has left, newest first. One more than `witnesses` is kept,
    /// since one may be the present replica's.
    records: VecDeque<(ReplicaId, Duration)>,
    /// From when each try may be used again.
    tries: Vec<Time>,
}

impl Waits {
    pub fn new(committee: Committee, now: Time) -> Self {
        let witnesses = committee.faulty().max(1);
        Self {
            witnesses,
            least: TOLERATED_LEAST,
            wait: Duration::ZERO,
            since: now,
            arrived: now,
            records: VecDeque::new(),
            tries: vec![now; witnesses + SPARE_TRIES],
        }
    }

    /// If the cluster's tempo excuses a silence of `allowed`, a full pipeline may wait twice that.
    pub fn allow(&mut self, allowed: Duration) {
        self.least = TOLERATED_LEAST.max(allowed * 2);
    }

    /// The oldest request, which left at `sent`, was answered.
    pub fn confirmed(&mut self, sent: Time, now: Time) {
        self.wait = (self.wait * 7 + (now - sent.max(self.since))) / 8;
    }

    /// The time until `now` was not the replica's fault.
    pub fn excuse(&mut self, now: Time) {
        self.since = now;
    }

    /// Whether the client should try another replica than `present`, and may.
    pub fn is_too_long(&self, present: ReplicaId, now: Time) -> bool {
        self.wait > self.tolerated(present, now) && self.tries.iter().any(|&free| free <= now)
    }

    /// The client has left `replica`, for whatever reason.
    pub fn left(&mut self, replica: ReplicaId, now: Time) {
        if self.is_too_long(replica, now) {
            // Not its own wait, by which a faulty replica could put off the tries that escape it.
            let rest = self.tolerated(replica, now) * WAITS_PER_TRY * self.tries.len() as u32;
            *self.tries.iter_mut().min().expect("there are spare tries") = now + rest;
        }
        let wait = std::mem::take(&mut self.wait);
        (self.since, self.arrived) = (now, now);
        // A replica that confirmed nothing tells nothing of the cluster's speed.
        if !wait.is_zero() {
            self.records.retain(|&(known, _)| known != replica);
            self.records.truncate(self.witnesses);
            self.records.push_front((replica, wait));
        }
    }

    /// The longest wait that `present` may have.
    fn tolerated(&self, present: ReplicaId, now: Time) -> Duration {
        let mut others = self.records.iter().filter(|&&(id, _)| id != present);
        // Until enough others were tried, any might be instant.
        let waits = (0..self.witnesses).map(|_| others.next().map_or(Duration::ZERO, |r| r.1));
        let standard = waits.min().unwrap_or_default();
        let memory = (standard * MEMORY_WAITS).clamp(MEMORY_LEAST, MEMORY_MOST);
        if now < self.arrived + memory {
            self.least.max(standard * TOLERATED_FACTOR)
        } else {
            self.least
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR_MS: u64 = 3_600_000;

    /// Runs a client for an hour. `wait` gives a replica's wait at a time, both in milliseconds.
    /// Returns the time spent at each replica, and the sum of the waits at the failovers.
    fn run(replicas: usize, wait: impl Fn(usize, u64) -> u64) -> (Vec<u64>, u64) {
        let start = Time::ZERO;
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        let mut waits = Waits::new(Committee::new(replicas).unwrap(), start);
        let (mut spent, mut repeated, mut present) = (vec![0; replicas], 0, 0);
        for now in (100..HOUR_MS).step_by(100) {
            let (id, wait) = (ReplicaId(present as u16), wait(present, now));
            spent[present] += 100;
            waits.confirmed(at(now.saturating_sub(wait)), at(now));
            if waits.is_too_long(id, at(now)) {
                waits.left(id, at(now));
                repeated += wait;
                present = (present + 1) % replicas;
            }
        }
        (spent, repeated)
    }

    #[test]
    fn a_slow_cluster_costs_few_failovers() {
        assert_eq!(run(4, |_, _| 1900).1, 0);
        for replicas in [4, 7, 16] {
            for wait in [2400, 5000, 10_000] {
                let (_, repeated) = run(replicas, |_, _| wait);
                assert!(repeated < HOUR_MS / 10, "{replicas}, {wait}: {repeated}");
            }
        }
    }

    #[test]
    fn failovers_are_rationed_even_if_a_faulty_replica_keeps_lowering_the_standard() {
        let (mut now, faulty, correct) = (Time::ZERO, ReplicaId(0), ReplicaId(1));
        let mut waits = Waits::new(Committee::new(4).unwrap(), now);
        let (end, mut failovers) = (now + Duration::from_secs(600), 0);
        while now < end {
            waits.confirmed(now, now + Duration::from_millis(1));
            waits.left(faulty, now);
            while !waits.is_too_long(correct, now) {
                let sent = now;
                now += Duration::from_millis(2400);
                waits.confirmed(sent, now);
            }
            waits.left(correct, now);
            failovers += 1;
        }
        assert!((2..=4 + 600 / 40).contains(&failovers), "{failovers}");
    }

    #[test]
    fn a_faulty_replica_cannot_use_up_the_tries_for_long() {
        let (mut now, faulty) = (Time::ZERO, ReplicaId(0));
        let mut waits = Waits::new(Committee::new(4).unwrap(), now);
        for _ in 0..10 {
            let sent = now;
            now += Duration::from_secs(64);
            waits.confirmed(sent, now);
            assert!(waits.is_too_long(faulty, now));
            waits.left(faulty, now);
        }
    }

    #[test]
    fn faulty_replicas_cannot_raise_each_others_standard() {
        let creeping = |replica, now| if replica < 2 { 1600 + now / 100 } else { 20 };
        let (spent, _) = run(7, creeping);
        assert!(spent[0] + spent[1] < 100_000, "{spent:?}");
    }

    #[test]
    fn a_slow_spell_does_not_excuse_a_replica_for_ever() {
        let (spent, _) = run(4, |replica, now| match replica {
            1 => 3000,
            _ if now < 20_000 => 3000,
            _ => 20,
        });
        assert!((20_000..120_000).contains(&spent[1]), "{spent:?}");
    }
}
