//! Which replica gets the requests, and when to give up on it.

use std::time::Duration;

use alea_wire::{Committee, ReplicaId};

use crate::machine::Time;

use super::waits::Waits;

const PATIENCE_LEAST: Duration = Duration::from_millis(500);
const PATIENCE_MOST: Duration = Duration::from_secs(8);
/// Silence is suspect once it lasts this many times the usual latency.
const PATIENCE_LATENCIES: u32 = 4;
/// The most that the cluster's tempo can excuse.
const ALLOWED_MOST: Duration = Duration::from_secs(30);
/// The first wait before going back to the preferred replica. It doubles each time that fails.
const EXILE_LEAST: Duration = Duration::from_secs(5);
const EXILE_MOST: Duration = Duration::from_secs(600);

pub struct Route {
    /// Clients return here, so that restarts do not herd them all to one replica.
    pub preferred: ReplicaId,
    pub current: ReplicaId,
    replicas: u16,
    /// A running mean of the time to a confirmation.
    pub latency: Duration,
    patience: Duration,
    /// How long the cluster itself may be taking.
    allowed: Duration,
    waiting_since: Time,
    waits: Waits,
    exile: Duration,
    exiled_until: Time,
}

impl Route {
    pub fn new(preferred: ReplicaId, committee: Committee) -> Self {
        let (replicas, now) = (committee.size() as u16, Time::ZERO);
        Self {
            preferred,
            current: preferred,
            replicas,
            latency: Duration::ZERO,
            patience: PATIENCE_LEAST,
            allowed: Duration::ZERO,
            waiting_since: now,
            waits: Waits::new(committee, now),
            exile: EXILE_LEAST,
            exiled_until: now,
        }
    }

    /// When the current replica will have been silent for too long.
    pub fn deadline(&self) -> Time {
        self.waiting_since + self.patience.max(self.allowed)
    }

    /// The cluster's own tempo excuses a wait of `allowed`.
    pub fn allow(&mut self, allowed: Duration) {
        self.allowed = allowed.min(ALLOWED_MOST);
        self.waits.allow(self.allowed);
    }

    pub fn start_waiting(&mut self, now: Time) {
        self.waiting_since = now;
    }

    /// No replica could have done better until `now`.
    pub fn excuse(&mut self, now: Time) {
        self.start_waiting(now);
        self.waits.excuse(now);
    }

    /// Whether the current replica confirms so slowly that another should be tried.
    pub fn is_slow(&self, now: Time) -> bool {
        self.waits.is_too_long(self.current, now)
    }

    /// The oldest request, which left at `sent`, was answered.
    pub fn progressed(&mut self, sent: Time, now: Time) {
        self.waits.confirmed(sent, now);
        // One outage must not make the client slow to notice the next.
        self.latency = (self.latency * 7 + PATIENCE_MOST.min(now - sent)) / 8;
        self.patience = (self.latency * PATIENCE_LATENCIES).clamp(PATIENCE_LEAST, PATIENCE_MOST);
        self.waiting_since = now;
    }

    /// The deadline passed. Resending adds load, so each try in a row waits twice as long.
    pub fn timed_out(&mut self, now: Time) {
        self.patience = PATIENCE_MOST.min(self.patience * 2);
        self.waiting_since = now;
    }

    /// Moves to the next replica that is `usable`, if there is another. Returns whether it moved.
    pub fn move_on(&mut self, usable: impl Fn(ReplicaId) -> bool, now: Time) -> bool {
        let mut others =
            (1..self.replicas).map(|step| ReplicaId((self.current.0 + step) % self.replicas));
        let Some(next) = others.find(|&replica| usable(replica)) else {
            return false;
        };
        if self.current == self.preferred {
            if now > self.exiled_until + self.exile {
                self.exile = EXILE_LEAST;
            }
            self.exiled_until = now + self.exile;
            self.exile = EXILE_MOST.min(self.exile * 2);
        }
        self.move_to(next, now);
        true
    }

    pub fn move_to(&mut self, next: ReplicaId, now: Time) {
        self.waits.left(self.current, now);
        self.current = next;
        self.waiting_since = now;
    }

    /// Whether the preferred replica has earned another try.
    pub fn may_return(&self, now: Time) -> bool {
        self.current != self.preferred && now >= self.exiled_until
    }
}
