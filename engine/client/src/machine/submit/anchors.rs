//! How long the log is, as far as a correct replica has said.

use std::time::Duration;

use alea_wire::{Committee, ReplicaId};

use crate::machine::Time;

/// After this long, a report may be too old to anchor a request to.
const FRESH: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default)]
struct Report {
    requests: u64,
    position: u64,
    heard: Option<Time>,
}

pub struct Anchors {
    committee: Committee,
    reports: Vec<Report>,
    confirmed: u64,
}

impl Anchors {
    pub fn new(committee: Committee) -> Self {
        Self {
            committee,
            reports: vec![Report::default(); committee.size()],
            confirmed: 0,
        }
    }

    /// Notes that `replica` has ordered at least so many requests and transactions.
    pub fn report(&mut self, now: Time, replica: ReplicaId, requests: u64, position: u64) {
        let report = &mut self.reports[replica.index()];
        report.requests = report.requests.max(requests);
        report.position = report.position.max(position);
        report.heard = Some(now);
    }

    /// Notes a position that f+1 replicas confirmed.
    pub fn confirm(&mut self, position: u64) {
        self.confirmed = self.confirmed.max(position);
    }

    /// A number of requests that is certainly ordered.
    pub fn requests(&self) -> u64 {
        self.vouched(|report| report.requests)
    }

    /// A number of transactions that is certainly ordered.
    pub fn position(&self) -> u64 {
        self.vouched(|report| report.position).max(self.confirmed)
    }

    pub fn is_fresh(&self, replica: ReplicaId, now: Time) -> bool {
        self.reports[replica.index()]
            .heard
            .is_some_and(|heard| now < heard + FRESH)
    }

    /// How many replicas have reported lately.
    pub fn fresh(&self, now: Time) -> usize {
        self.committee
            .replicas()
            .filter(|&replica| self.is_fresh(replica, now))
            .count()
    }

    /// The highest value that f+1 replicas reach.
    fn vouched(&self, value: fn(&Report) -> u64) -> u64 {
        (self.committee.vouched(self.reports.iter().map(value))).unwrap_or(0)
    }
}
