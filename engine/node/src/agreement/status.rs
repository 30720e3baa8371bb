//! The replica's account of itself.

use super::Role;
use alea_wire::client::Status;
use std::sync::atomic::Ordering;

impl Role<'_> {
    pub(super) fn status(&self) -> Status {
        let (shared, report) = (self.shared, self.machine.report());
        let jobs = shared.jobs.iter().map(|jobs| jobs.depth()).sum::<usize>();
        let mut counters = shared.meters.counters();
        let totals = [
            ("rounds", report.rounds),
            ("batches", report.batches),
            ("coins", report.coins),
            ("fetched", report.fetched),
            ("proposed", report.proposed),
            ("proposed_transactions", report.proposed_transactions),
            ("batch_size", shared.config.batch_size as u64),
            ("waiting_bytes", report.waiting_bytes as u64),
            ("batch_bytes", report.batch_bytes as u64),
            ("watches", self.watches.count() as u64),
            (
                "queue.agreement",
                (shared.inputs.depth() + shared.commands.depth() + shared.results.depth()) as u64,
            ),
            ("queue.submissions", shared.submissions.depth() as u64),
            ("queue.verify", jobs as u64),
            (
                "queue.storage",
                (shared.writes.depth() + shared.lookups.depth()) as u64,
            ),
        ];
        counters.extend(totals.map(|(name, value)| (name.to_owned(), value)));
        for (stage, time) in [
            ("batching", report.batching_time),
            ("broadcast", report.broadcast_time),
            ("agreement", report.agreement_time),
        ] {
            counters.push((format!("stage_ns.{stage}"), time.as_nanos() as u64));
            counters.push((format!("stage_count.{stage}"), report.proposed));
        }
        let lags = report
            .lag
            .iter()
            .enumerate()
            .filter(|(peer, _)| *peer != shared.config.id.index());
        counters.extend(lags.map(|(peer, lag)| (format!("lag.{peer}"), *lag)));
        for ((peer, fault), count) in &self.links.faults {
            counters.push((format!("faults.{peer}.{}", fault.name()), *count));
        }
        Status {
            id: shared.config.id,
            ledger: self.watches.durable,
            oldest: shared.oldest.load(Ordering::Relaxed),
            checkpoint: report.checkpoint,
            connected: self.links.connected.iter().collect(),
            rejoining: report.rejoining,
            counters,
        }
    }
}
