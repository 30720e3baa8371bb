//! How many bytes may be unconfirmed.
//!
//! A long link needs more than a short one. Where more would only stand in a queue, it adds latency,
//! and makes a correct replica look slow.

use std::time::Duration;

use crate::machine::Time;
use crate::submit::IN_FLIGHT_BYTES_DEFAULT;

/// Requests are travelling, not queueing, while none is this many times older than the quickest.
const TRAVELLING: u32 = 2;

pub struct Allowance {
    least: usize,
    most: usize,
    /// The shortest time that a confirmation has taken. It creeps up, since links change.
    quickest: Option<Duration>,
}

impl Allowance {
    /// A figure that the user has chosen is kept to.
    pub fn new(bytes: usize) -> Self {
        let adapts = bytes == IN_FLIGHT_BYTES_DEFAULT;
        Self {
            least: if adapts { bytes / 2 } else { bytes.max(1) },
            most: bytes.max(1),
            quickest: None,
        }
    }

    pub fn confirmed(&mut self, sent: Time, now: Time) {
        let taken = now - sent;
        self.quickest = Some(self.quickest.map_or(taken, |it| taken.min(it + it / 4096)));
    }

    /// The limit while the oldest unconfirmed request is one that left at `oldest`.
    pub fn bytes(&self, oldest: Option<Time>, now: Time) -> usize {
        let age = oldest.map_or(Duration::ZERO, |sent| now - sent);
        match self.quickest {
            Some(quickest) if age < quickest * TRAVELLING => self.most,
            _ => self.least,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_default_adapts_and_only_while_nothing_queues() {
        let at = Duration::from_millis;
        let limits = |bytes| {
            let mut allowance = Allowance::new(bytes);
            let first = allowance.bytes(None, at(0));
            allowance.confirmed(at(0), at(300));
            allowance.confirmed(at(0), at(5000));
            let later = [5500, 5700].map(|now| allowance.bytes(Some(at(5000)), at(now)));
            [first, later[0], later[1]].map(|bytes| bytes >> 20)
        };
        assert_eq!(limits(IN_FLIGHT_BYTES_DEFAULT), [16, 32, 16]);
        assert_eq!(limits(64 << 20), [64; 3]);
    }
}
