//! Totals in the middle of a run, for measurements that choose their own start and end.

use crate::{Promise, Simulation, Summary};
use alea_protocol::Time;

/// Totals since the start of a run. Those of replicas are means over the correct ones.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Reading {
    /// The simulated time.
    pub now: Time,
    /// Transactions that N-f replicas have delivered.
    pub confirmed: u64,
    /// Batches delivered: for a baseline, epochs.
    pub batches: f64,
    /// Binary agreements behind them.
    pub agreements: f64,
    /// Frames sent.
    pub frames: f64,
    /// The messages in those frames, where each vote and share counts as one.
    pub messages: f64,
}

impl Simulation {
    /// The totals now. A replica that restarts loses its batches and agreements.
    pub fn reading(&self) -> Reading {
        let mut reading = Reading {
            now: self.now,
            confirmed: self.confirmed(),
            ..Reading::default()
        };
        let share = 1.0 / self.correct().count() as f64;
        for node in self.correct().map(|node| &self.nodes[node]) {
            let report = node.process.as_ref().map(|it| it.machine.report());
            let (report, node) = (report.unwrap_or_default(), &node.hardware);
            reading.batches += share * report.batches as f64;
            reading.agreements += share * report.rounds as f64;
            reading.frames += share * node.frames as f64;
            reading.messages += share * node.messages as f64;
        }
        reading
    }

    /// The transactions that N-f replicas have delivered.
    pub fn confirmed(&self) -> u64 {
        self.clients.confirmed
    }

    /// The promise that was broken, if any, and how.
    pub fn broken(&self) -> Option<&(Promise, String)> {
        self.checker.broken.as_ref()
    }

    /// The median latency, in milliseconds, of the transactions confirmed after `from`.
    pub fn median_latency_ms(&self, from: Time) -> f64 {
        let mut summary = Summary::default();
        let later = self.clients.spans().filter(|it| it.0.end > from);
        summary.add_latencies(later.map(crate::clients::latency));
        summary.latency_ms(0.5)
    }
}
