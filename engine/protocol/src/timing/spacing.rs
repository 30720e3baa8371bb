//! How many batches a proposer has in flight, which is its *depth*, and when the next one leaves.

use super::blend;
use crate::Time;
use crate::context::Context;
use std::time::Duration;

/// Without adaptive batches, how long a batch that is not full waits for more.
const LINGER: Duration = Duration::from_millis(5);

/// A batch that is not full follows an undelivered one no sooner than this. A shorter cycle is
/// mostly signatures, and a second batch in it would only queue behind the first for the CPU.
pub(super) const SPACING_MIN: Duration = Duration::from_millis(20);

/// While a peer straggles, batches that are not full leave no more often than this. A quorum in
/// one city could otherwise run more rounds per round trip than a distant peer's windows hold.
/// It is also the most latency that a faulty peer can add by pretending to straggle.
const STRAGGLER_SPACING: Duration = Duration::from_millis(25);

/// The longest cycle that enters the estimates.
const CYCLE_MAX: Duration = Duration::from_secs(4);

/// With two batches in flight, one travels while the other is agreed on.
const DEPTH_MIN: usize = 2;

/// Beyond that, all proposers together keep to the bytes of this many of the largest batches.
const LARGEST_IN_FLIGHT: usize = 32;

/// A batch spends up to this many round trips on the network, from its first byte until the
/// peers' windows have moved past it.
const TRAVEL_ROUND_TRIPS: u32 = 4;

/// A replica signs each batch, and makes or checks its certificate.
const JOBS_PER_BATCH: u32 = 2;

/// The next batch, as it would be now.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Draft {
    pub bytes: usize,
    pub is_full: bool,
    /// When its first request came.
    pub oldest: Time,
}

/// What is in flight already.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Traffic {
    /// How many of this replica's batches are undelivered.
    pub ahead: usize,
    /// How many queues hold a batch.
    pub busy_queues: usize,
    pub has_straggler: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Spacing {
    last_proposal: Time,
    /// A running mean of the time from a proposal to its delivery.
    cycle: Option<Duration>,
    /// The same up to its decision, which is the cycle if no other lane is in the way.
    own_cycle: Option<Duration>,
}

impl Spacing {
    pub fn on_proposal(&mut self, now: Time) {
        self.last_proposal = now;
    }

    pub fn on_delivery(&mut self, own_cycle: Duration, cycle: Duration) {
        self.own_cycle = Some(blend(self.own_cycle, own_cycle.min(CYCLE_MAX)));
        self.cycle = Some(blend(self.cycle, cycle.min(CYCLE_MAX)));
    }

    pub fn cycle(&self) -> Duration {
        self.cycle.unwrap_or_default()
    }

    /// Whether `draft` leaves now. Batches that left back to back would come back together, so links
    /// would stand idle and requests wait a whole cycle for the next. So they are spread over it.
    pub fn is_due(&self, cx: &mut Context, draft: Draft, traffic: Traffic) -> bool {
        let (ahead, depth) = (traffic.ahead, self.depth(cx, draft, traffic));
        let is_fast = cx.settings.is_fast();
        let mut has_passed = |gap| cx.clock.has_come(self.last_proposal + gap);
        if ahead >= depth {
            false
        } else if draft.is_full {
            // A little faster than evenly, so that the rate can rise.
            let gap = self.own_cycle.unwrap_or_default() * 4 / 5 / depth as u32;
            ahead < DEPTH_MIN || has_passed(gap)
        } else if traffic.has_straggler && !has_passed(STRAGGLER_SPACING) {
            false
        } else if is_fast {
            ahead == 0 || has_passed(SPACING_MIN.max(self.cycle() / depth as u32))
        } else {
            ahead == 0 && cx.clock.has_come(draft.oldest + LINGER)
        }
    }

    /// How many batches like `draft` may be undelivered.
    fn depth(&self, cx: &Context, draft: Draft, traffic: Traffic) -> usize {
        let parameters = &cx.settings.parameters;
        let window = parameters.slot_window(draft.bytes) as usize;
        let wanted = match draft.is_full {
            true => window.min(self.depth_for_links(cx, traffic.ahead)),
            // Peers tell late that their windows have moved, and silent lanes are closed ahead.
            false => self.depth_for_latency(
                cx,
                (window * 2 / 3)
                    .min(cx.committee.turn_window() as usize / 2)
                    .max(1),
            ),
        };
        let bytes = LARGEST_IN_FLIGHT * parameters.batch_bytes_max;
        let affordable = bytes / (traffic.busy_queues * draft.bytes).max(1);
        (wanted.min(affordable).max(DEPTH_MIN)).min(cx.settings.pipeline)
    }

    /// Adds to the least depth as many batches as are travelling, not queueing. So it grows until the
    /// links, or whatever else is slowest, are busy.
    fn depth_for_links(&self, cx: &Context, ahead: usize) -> usize {
        let share = travel(cx).div_duration_f64(self.cycle.unwrap_or(CYCLE_MAX).max(SPACING_MIN));
        DEPTH_MIN + (ahead as f64 * share).round() as usize
    }

    /// One batch for each *beat* of the cycle, up to `most`. Lanes keep together only if they have
    /// about the same beat, so it is taken from what is alike for all: the network, and signatures.
    fn depth_for_latency(&self, cx: &Context, most: usize) -> usize {
        let broadcasts_per_cycle = if cx.settings.has_open_shares() {
            1.8
        } else {
            3.5
        };
        let scale = cx.broadcast_times.scale().unwrap_or_default();
        let network = scale.mul_f64(broadcasts_per_cycle / most as f64);
        let signatures = cx.job_times.mean() * JOBS_PER_BATCH * cx.committee.size() as u32;
        let beat = network.max(signatures).max(SPACING_MIN);
        // What is left of a cycle is work, which more batches would only add to.
        let beats = travel(cx)
            .min(self.own_cycle.unwrap_or_default())
            .div_duration_f64(beat);
        most.min(beats.round() as usize)
    }
}

fn travel(cx: &Context) -> Duration {
    cx.broadcast_times.round_trip * TRAVEL_ROUND_TRIPS
}
