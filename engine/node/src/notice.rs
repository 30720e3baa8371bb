//! Logging something that may happen without end.

use std::time::{Duration, Instant};

/// Lets one log line through at once, and then one per interval.
#[derive(Debug)]
pub struct Notice {
    interval: Duration,
    lines_max: u32,
    /// When the present interval began, and how many lines it has had.
    began: Option<Instant>,
    lines: u32,
}

impl Notice {
    /// One that is due now.
    pub fn every(interval: Duration) -> Self {
        Self::at_most(1, interval)
    }

    /// One that lets several lines through in each interval.
    pub(crate) fn at_most(lines_max: u32, interval: Duration) -> Self {
        Self {
            interval,
            lines_max,
            began: None,
            lines: 0,
        }
    }

    /// Whether to log now.
    pub fn is_due(&mut self) -> bool {
        self.is_due_at(Instant::now())
    }

    pub(crate) fn is_due_at(&mut self, now: Instant) -> bool {
        if self.began.is_none_or(|began| now - began >= self.interval) {
            (self.began, self.lines) = (Some(now), 0);
        }
        let due = self.lines < self.lines_max;
        self.lines += u32::from(due);
        due
    }
}

/// The lines that `work` logs on this thread.
#[cfg(test)]
pub(crate) fn logged_by(work: impl FnOnce()) -> Vec<String> {
    use tracing::span::{Attributes, Id, Record};
    use tracing::{Event, Metadata, field::Field};

    struct Lines(std::sync::mpsc::Sender<String>);

    impl tracing::Subscriber for Lines {
        fn event(&self, event: &Event<'_>) {
            let mut fields = Vec::new();
            event.record(&mut |field: &Field, value: &dyn std::fmt::Debug| {
                fields.push(format!("{field}={value:?}"));
            });
            self.0.send(fields.join(" ")).unwrap();
        }
        fn enabled(&self, _: &Metadata<'_>) -> bool {
            true
        }
        fn new_span(&self, _: &Attributes<'_>) -> Id {
            Id::from_u64(1)
        }
        fn record(&self, _: &Id, _: &Record<'_>) {}
        fn record_follows_from(&self, _: &Id, _: &Id) {}
        fn enter(&self, _: &Id) {}
        fn exit(&self, _: &Id) {}
    }

    let (sender, lines) = std::sync::mpsc::channel();
    tracing::subscriber::with_default(Lines(sender), work);
    lines.try_iter().collect()
}
