//! When this replica's next batch leaves.
//!
//! A slot counts against the pipeline until it is delivered, not just decided. That paces every
//! proposer to the slowest lane, so that no lane runs ahead and queues up latency.

use super::Replica;
use super::proofs::blend;
use super::queue::SlotState;
use crate::mempool::Mempool;
use crate::{Settings, Time};
use alea_wire::{Batch, Slot};
use std::time::Duration;

/// Without adaptive batches, how long a batch that is not full waits for more.
const LINGER: Duration = Duration::from_millis(5);

/// A batch that is not full follows an undelivered one no sooner than this. A shorter cycle is
/// mostly signatures, and a second batch in it would only queue behind the first for the CPU.
const SPACING_MIN: Duration = Duration::from_millis(25);

/// While a peer straggles, batches that are not full leave no more often than this. A quorum in
/// one city could otherwise run more rounds per round trip than a distant peer's windows hold.
/// It is also the most latency that a faulty peer can add by pretending to straggle.
const STRAGGLER_SPACING: Duration = Duration::from_millis(25);

#[derive(Debug)]
pub(super) struct Proposer {
    pub(super) mempool: Mempool,
    /// A peer that is rejoining needs this queue to move, with requests or without.
    pub(super) nudged: bool,
    last_proposal: Time,
    /// A running mean of the time from a proposal to its delivery.
    cycle: Option<Duration>,
}

impl Proposer {
    pub(super) fn new(settings: Settings) -> Self {
        Self {
            mempool: Mempool::new(settings),
            nudged: false,
            last_proposal: Time::ZERO,
            cycle: None,
        }
    }
}

impl Replica {
    /// This replica's first unused slot, if the pipeline has room for it.
    pub(super) fn free_slot(&self) -> Option<Slot> {
        let queue = &self.queues[self.me.index()];
        let used = |state: &SlotState| state.signed.is_some() || state.proof.is_some();
        (0..self.settings.pipeline as u64)
            .map(|offset| queue.delivered + offset)
            .find(|slot| *slot >= queue.head && !queue.slots.get(slot).is_some_and(used))
    }

    pub(super) fn propose(&mut self) {
        while let Some(slot) = self.free_slot()
            && self.rejoin.may_sign(self.me, slot)
            && self.batch_is_due(slot)
        {
            let waited = self
                .now
                .saturating_sub(self.proposer.mempool.oldest().unwrap_or(self.now));
            let batch = self.proposer.mempool.take_batch();
            self.propose_in(slot, batch).batching_time = waited;
        }
    }

    pub(super) fn propose_in(&mut self, slot: Slot, batch: Batch) -> &mut SlotState {
        self.proposer.nudged = false;
        self.proposer.last_proposal = self.now;
        self.store(self.me, slot, batch, true);
        self.queues[self.me.index()].last_arrival = Some(self.now);
        let state = self.queues[self.me.index()].slots.entry(slot).or_default();
        state.arrived = Some(self.now);
        state
    }

    fn batch_is_due(&mut self, slot: Slot) -> bool {
        let pipeline_is_empty = slot == self.queues[self.me.index()].delivered;
        let Some(oldest) = self.proposer.mempool.oldest() else {
            return self.proposer.nudged && pipeline_is_empty;
        };
        if self.proposer.mempool.fills_a_batch() {
            true
        } else if self.has_straggler()
            && !self.has_come(self.proposer.last_proposal + STRAGGLER_SPACING)
        {
            false
        } else if self.is_fast() {
            // Slots that left back to back would come back together, and requests would then wait
            // a whole cycle for the next. Spread evenly, they wait a fraction of it.
            let spacing = self.proposer.cycle.unwrap_or_default() / self.settings.pipeline as u32;
            pipeline_is_empty
                || self.has_come(self.proposer.last_proposal + spacing.max(SPACING_MIN))
        } else {
            pipeline_is_empty && self.has_come(oldest + LINGER)
        }
    }

    pub(super) fn on_own_batch_delivered(&mut self, state: &SlotState, batch: &Batch) {
        let Some(proposed) = state.arrived else {
            return;
        };
        let cycle = self.now.saturating_sub(proposed);
        self.proposer.cycle = Some(blend(
            self.proposer.cycle,
            cycle.min(Duration::from_secs(2)),
        ));
        self.totals.proposed += 1;
        self.totals.proposed_transactions += batch.transactions() as u64;
        self.totals.batching_time += state.batching_time;
        self.totals.broadcast_time += state.proven_at.saturating_sub(proposed);
        self.totals.agreement_time += self.now.saturating_sub(state.proven_at);
    }
}
