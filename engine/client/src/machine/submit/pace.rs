//! When a trickle of transactions waits for company.
//!
//! Every payload costs a frame, however small it is. While a replica is busy with earlier requests it
//! batches new ones anyway, so a short wait here adds little and saves most of those frames. The ids
//! that go to all other replicas can wait longer: they need only be there before the batch is ordered.

use std::time::Duration;

use crate::machine::Time;

/// Small payloads are at least this part of the usual latency apart.
const LATENCY_DIVISOR: u32 = 8;
/// A timer cannot keep a shorter gap.
const GAP_LEAST: Duration = Duration::from_millis(1);
const GAP_MOST: Duration = Duration::from_millis(5);
/// After this much at once, the frames are worth their cost and nothing waits.
const SMALL_BYTES: usize = 128 << 10;
/// Ids leave at most this often per usual latency, and never wait longer than the second figure.
const ANNOUNCEMENTS_PER_LATENCY: u32 = 4;
const ANNOUNCEMENT_GAP_MOST: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Pace {
    next: Option<Time>,
    /// The ids of the requests before this ticket may leave.
    announced: u64,
    next_announcement: Time,
}

impl Pace {
    /// Notes that `bytes` left, while confirmations take about `latency`.
    pub fn sent(&mut self, bytes: usize, latency: Duration, now: Time) {
        let gap = GAP_MOST.min(latency / LATENCY_DIVISOR);
        self.next = (bytes < SMALL_BYTES && gap >= GAP_LEAST).then(|| now + gap);
    }

    /// Lets the ids before the ticket `end` leave if that is due, or if they are `urgent`.
    pub fn announce(&mut self, end: u64, urgent: bool, latency: Duration, now: Time) {
        if end > self.announced && (urgent || now >= self.next_announcement) {
            let gap = ANNOUNCEMENT_GAP_MOST.min(latency / ANNOUNCEMENTS_PER_LATENCY);
            let gap = if gap < GAP_LEAST { Duration::ZERO } else { gap };
            (self.announced, self.next_announcement) = (end, now + gap);
        }
    }

    pub fn announced(&self) -> u64 {
        self.announced
    }

    /// When the ids before the ticket `end` may leave, if they are waiting.
    pub fn announces_at(&self, end: u64) -> Option<Time> {
        (end > self.announced).then_some(self.next_announcement)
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
    fn ids_wait_a_quarter_of_the_latency_for_company_unless_they_are_urgent() {
        let (mut pace, at) = (Pace::default(), Duration::from_millis);
        let mut announce = |end, urgent, now| {
            pace.announce(end, urgent, at(200), at(now));
            (pace.announced(), pace.announces_at(end))
        };
        assert_eq!(announce(1, false, 0), (1, None));
        assert_eq!(announce(2, false, 49), (1, Some(at(50))));
        assert_eq!(announce(3, false, 50), (3, None));
        assert_eq!(announce(4, true, 51), (4, None));
    }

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
