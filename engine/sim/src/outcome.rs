//! What runs found and measured.

use alea_protocol::Time;
use std::{collections::BTreeMap, fmt, time::Duration};

/// A promise that a run can find broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Promise {
    /// Correct replicas' logs are prefixes of one sequence, and a slot has one proven batch.
    Agreement,
    /// A request is ordered at most once, and only if it is valid.
    Integrity,
    /// What was delivered survives a crash and is on f+1 correct replicas. The log always recovers.
    Durability,
    /// No correct replica contradicts itself, or is blamed by another.
    Consistency,
    /// Memory and disk stay within their bounds.
    Bounds,
    /// Once messages flow, all that was accepted is ordered everywhere, and then all is quiet.
    Progress,
    /// Nothing panics.
    NoPanic,
    /// One client's transactions are ordered as it queued them.
    Order,
}

/// A broken promise.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// Which.
    pub promise: Promise,
    /// When, in simulated time.
    pub at: Time,
    /// How.
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            promise,
            at,
            detail,
        } = self;
        write!(formatter, "{promise:?} at {at:.3?}: {detail}")
    }
}

/// How often each rare thing happened, by name. A check means little if its case never came up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage(pub BTreeMap<&'static str, u64>);

impl Coverage {
    /// How often `name` happened.
    pub fn count(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    pub(crate) fn add(&mut self, name: &'static str, count: u64) {
        if count > 0 {
            *self.0.entry(name).or_default() += count;
        }
    }
}

/// What one run found and measured.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Outcome {
    /// The first broken promise. The run stopped there.
    pub violation: Option<Violation>,
    /// A hash of every event and its time, and of the ordered log.
    pub trace_hash: [u8; 32],
    /// Transactions ordered.
    pub delivered: u64,
    /// Batches ordered.
    pub batches: u64,
    /// Binary agreements delivered, per batch delivered by the same replicas.
    pub agreements: (u64, u64),
    /// Messages sent, per correct replica.
    pub messages: f64,
    /// Records that correct replicas made durable.
    pub records: u64,
    /// The most [`Report::items`](alea_protocol::Report::items) seen in a correct replica.
    pub items_peak: usize,
    /// The time under load, less the warm-up.
    pub measured: Duration,
    /// The transactions that N-f replicas delivered in that time.
    pub confirmed: u64,
    /// For each request accepted after the warm-up: its latency, and its number of transactions.
    pub latencies: Vec<(Duration, u32)>,
    /// The rare things that happened.
    pub coverage: Coverage,
}

/// The sum of any number of runs.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// The runs.
    pub runs: u64,
    /// Those that broke a promise.
    pub violations: u64,
    /// Transactions ordered.
    pub delivered: u64,
    /// The rare things that happened.
    pub coverage: Coverage,
    trace: blake3::Hasher,
    batches: u64,
    agreements: (u64, u64),
    messages: f64,
    measured: Duration,
    confirmed: u64,
    /// Transactions by latency in microseconds, kept to four digits so that this stays small.
    latencies: BTreeMap<u64, u64>,
}

impl Summary {
    /// Adds a run.
    pub fn add(&mut self, outcome: &Outcome) {
        self.runs += 1;
        self.violations += u64::from(outcome.violation.is_some());
        self.delivered += outcome.delivered;
        self.trace.update(&outcome.trace_hash);
        self.batches += outcome.batches;
        self.agreements.0 += outcome.agreements.0;
        self.agreements.1 += outcome.agreements.1;
        self.messages += outcome.messages;
        self.measured += outcome.measured;
        self.confirmed += outcome.confirmed;
        for (name, count) in &outcome.coverage.0 {
            self.coverage.add(name, *count);
        }
        self.add_latencies(outcome.latencies.iter().copied());
    }

    pub(crate) fn add_latencies(&mut self, latencies: impl Iterator<Item = (Duration, u32)>) {
        for (latency, transactions) in latencies {
            let micros = latency.as_micros() as u64;
            let unit = 10u64.pow(micros.max(1).ilog10().saturating_sub(3));
            *self.latencies.entry(micros / unit * unit).or_default() += u64::from(transactions);
        }
    }

    /// A hash of all runs' traces, in hex.
    pub fn trace_hash(&self) -> String {
        self.trace.finalize().to_hex().to_string()
    }

    /// Binary agreements per delivered batch.
    pub fn sigma(&self) -> f64 {
        ratio(self.agreements.0 as f64, self.agreements.1 as f64)
    }

    /// Messages that one replica sends per delivered batch.
    pub fn messages_per_batch(&self) -> f64 {
        ratio(self.messages, self.batches as f64)
    }

    /// Transactions confirmed per simulated second, after the warm-up.
    pub fn transactions_per_second(&self) -> f64 {
        ratio(self.confirmed as f64, self.measured.as_secs_f64())
    }

    /// The latency in milliseconds that this fraction of transactions stayed within.
    pub fn latency_ms(&self, fraction: f64) -> f64 {
        let rank = fraction * self.latencies.values().sum::<u64>() as f64;
        let mut seen = 0;
        let reached = self.latencies.iter().find(|(_, count)| {
            seen += **count;
            seen as f64 >= rank
        });
        reached.map_or(0.0, |(micros, _)| *micros as f64 / 1000.0)
    }
}

/// 0 where nothing was measured.
fn ratio(amount: f64, per: f64) -> f64 {
    if per > 0.0 { amount / per } else { 0.0 }
}
