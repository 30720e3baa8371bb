//! Logging something that may happen without end.

use std::time::{Duration, Instant};

/// Lets one log line through at once, and then one per interval.
#[derive(Debug)]
pub struct Notice {
    interval: Duration,
    last: Option<Instant>,
}

impl Notice {
    /// One that is due now.
    pub fn every(interval: Duration) -> Self {
        Self {
            interval,
            last: None,
        }
    }

    /// Whether to log now.
    pub fn is_due(&mut self) -> bool {
        let due = self.last.is_none_or(|last| last.elapsed() >= self.interval);
        if due {
            self.last = Some(Instant::now());
        }
        due
    }
}
