//! Filling this replica's own queue.
//!
//! A slot counts against the pipeline until it is delivered, not just decided. That paces every
//! proposer to the slowest lane, so that no lane runs ahead and queues up latency.

use super::mempool::Mempool;
use crate::context::Context;
use crate::fence::Fencing;
use crate::members::Parcel;
use crate::peers::Peers;
use crate::queues::Queues;
use crate::timing::{Spacing, Traffic};
use crate::{Report, Settings, Time};
use alea_wire::store::Fence;
use alea_wire::{Batch, Round, Slot};
use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Debug)]
pub(crate) struct Proposer {
    mempool: Mempool,
    /// A peer that is rejoining needs this queue to move, with requests or without.
    nudged: bool,
    spacing: Spacing,
    /// For each undelivered slot, how long its oldest request waited for the batch to leave.
    waited: BTreeMap<Slot, Duration>,
    totals: Totals,
}

/// Sums over its delivered batches. [`Report`] describes each.
#[derive(Debug, Default)]
struct Totals {
    batches: u64,
    transactions: u64,
    batching: Duration,
    broadcast: Duration,
    agreement: Duration,
}

impl Proposer {
    pub fn new(settings: Settings) -> Self {
        Self {
            mempool: Mempool::new(settings),
            nudged: false,
            spacing: Spacing::default(),
            waited: BTreeMap::new(),
            totals: Totals::default(),
        }
    }

    pub fn submit(&mut self, submission: Batch, now: Time, keyed: u64) {
        self.mempool.push(submission, now, keyed);
    }

    pub fn has_room(&self) -> bool {
        !self.mempool.fills_a_batch()
    }

    pub fn submit_reconfig(&mut self, parcel: Parcel, now: Time) {
        self.mempool.submit_reconfig(parcel, now);
    }

    /// Owes one batch, even an empty one, if it does not already and `is_allowed`.
    pub fn nudge(&mut self, is_allowed: impl FnOnce() -> bool) {
        self.nudged = self.nudged || is_allowed();
    }

    /// Proposes every batch that is due.
    pub fn propose(
        &mut self,
        cx: &mut Context,
        queues: &mut Queues,
        fence: &Fence,
        peers: &Peers,
        delivered: Round,
    ) {
        while let Some(slot) = queues.free_slot(cx.me, cx.settings.pipeline)
            && fence.may_sign(cx.me, slot)
        {
            let (first, draft) = (queues.delivered(cx.me), self.mempool.draft());
            let is_due = draft.map_or(self.nudged && slot == first, |draft| {
                let traffic = Traffic {
                    ahead: (slot.0 - first.0) as usize,
                    busy_queues: queues.busy(),
                    has_straggler: peers.has_straggler(cx.now(), delivered),
                };
                self.spacing.is_due(cx, draft, traffic)
            });
            if !is_due {
                return;
            }
            let waited = draft.map(|draft| cx.now().saturating_sub(draft.oldest));
            self.waited.retain(|&slot, _| slot >= first);
            self.waited.insert(slot, waited.unwrap_or_default());
            let batch = self.mempool.take_batch();
            self.propose_in(cx, queues, slot, batch);
        }
    }

    pub fn propose_in(&mut self, cx: &mut Context, queues: &mut Queues, slot: Slot, batch: Batch) {
        self.nudged = false;
        self.spacing.on_proposal(cx.now());
        queues.store(&mut cx.outbox, cx.me, slot, batch, true);
        queues.note_arrival(cx.me, slot, cx.now());
    }

    /// One of its batches, which it proposed since it started, was delivered.
    pub fn on_delivery(&mut self, slot: Slot, batch: &Batch, times: [Time; 4]) {
        let [proposed, proven, decided, now] = times;
        (self.spacing).on_delivery(
            decided.saturating_sub(proposed),
            now.saturating_sub(proposed),
        );
        self.totals.batches += 1;
        self.totals.transactions += batch.transactions() as u64;
        self.totals.batching += self.waited.remove(&slot).unwrap_or_default();
        self.totals.broadcast += proven.saturating_sub(proposed);
        self.totals.agreement += now.saturating_sub(proven);
    }

    pub fn report(&self, cx: &Context, queues: &Queues, report: &mut Report) {
        let oldest = queues.get(cx.me, queues.delivered(cx.me)).arrived;
        let age = oldest.map(|proposed| cx.now().saturating_sub(proposed));
        report.cycle = age.map_or(Duration::ZERO, |age| age.max(self.spacing.cycle()));
        report.proposed = self.totals.batches;
        report.proposed_transactions = self.totals.transactions;
        report.batching_time = self.totals.batching;
        report.broadcast_time = self.totals.broadcast;
        report.agreement_time = self.totals.agreement;
        report.waiting_bytes = self.mempool.bytes();
    }
}
