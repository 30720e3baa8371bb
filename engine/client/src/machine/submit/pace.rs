//! When a trickle of transactions waits for company.
//!
//! Every payload costs a frame to each replica, however small it is. While a replica is busy with
//! earlier requests it batches new ones anyway, so a short wait here adds little and saves all
//! replicas most of those frames.

use std::time::Duration;

use crate::machine::Time;

/// Small payloads are at least this part of the usual latency apart.
const LATENCY_DIVISOR: u32 = 8;
/// A timer cannot keep a shorter gap.
const GAP_LEAST: Duration = Duration::from_millis(1);
const GAP_MOST: Duration = Duration::from_millis(5);
/// After this much at once, the frames are worth their cost and nothing waits.
const SMALL_BYTES: usize = 128 << 10;

#[derive(Default)]
pub struct Pace {
    next: Option<Time>,
}

impl Pace {
    /// Notes that `bytes` left, while confirmations take about `latency`.
    pub fn sent(&mut self, bytes: usize, latency: Duration, now: Time) {
        let gap = GAP_MOST.min(latency / LATENCY_DIVISOR);
        self.next = (bytes < SMALL_BYTES && gap >= GAP_LEAST).then(|| now + gap);
    }

    /// Until when the next payload should wait, if earlier ones are still unanswered.
    pub fn held_until(&self, now: Time) -> Option<Time> {
        self.next.filter(|&next| next > now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_small_payloads_to_a_slow_cluster_wait_and_never_long() {
        let (now, milliseconds) = (Time::ZERO, Duration::from_millis);
        let wait = |bytes, latency| {
            let mut pace = Pace::default();
            pace.sent(bytes, milliseconds(latency), now);
            assert_eq!(pace.held_until(now + GAP_MOST), None);
            pace.held_until(now).map(|until| until - now)
        };
        assert_eq!(wait(100, 7), None);
        assert_eq!(wait(100, 24), Some(milliseconds(3)));
        assert_eq!(wait(100, 8000), Some(GAP_MOST));
        assert_eq!(wait(SMALL_BYTES, 8000), None);
    }
}
