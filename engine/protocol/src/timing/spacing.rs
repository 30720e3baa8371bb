//! When a batch that is not full leaves.

use super::blend;
use crate::Time;
use crate::context::Context;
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

/// The longest cycle that enters the estimate.
const CYCLE_MAX: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(crate) struct Spacing {
    last_proposal: Time,
    /// A running mean of the time from a proposal to its delivery.
    cycle: Option<Duration>,
}

impl Spacing {
    pub fn on_proposal(&mut self, now: Time) {
        self.last_proposal = now;
    }

    pub fn on_delivery(&mut self, cycle: Duration) {
        self.cycle = Some(blend(self.cycle, cycle.min(CYCLE_MAX)));
    }

    /// Whether to propose what waits, of which the first request came at `oldest`.
    pub fn is_due(
        &self,
        cx: &mut Context,
        oldest: Time,
        pipeline_is_empty: bool,
        has_straggler: bool,
    ) -> bool {
        if has_straggler && !cx.clock.has_come(self.last_proposal + STRAGGLER_SPACING) {
            false
        } else if cx.settings.is_fast() {
            // Slots that left back to back would come back together, and requests would then wait
            // a whole cycle for the next. Spread evenly, they wait a fraction of it.
            let spacing = self.cycle.unwrap_or_default() / cx.settings.pipeline as u32;
            pipeline_is_empty || (cx.clock).has_come(self.last_proposal + spacing.max(SPACING_MIN))
        } else {
            pipeline_is_empty && cx.clock.has_come(oldest + LINGER)
        }
    }
}
