//! When a lane whose head has no proof gets the input 0.
//!
//! Split inputs are what is slow. So a head whose batch has come is given about one broadcast time
//! for its proof, and a lane whose proposer is silent is closed some turns ahead.

use super::waits::WAIT_MIN;
use crate::Time;
use crate::context::Context;
use crate::queues::Queues;
use alea_wire::{Committee, ReplicaId, Round};
use std::time::Duration;

/// How many turns past the horizon a silent peer's lane is closed. A 0 without all N inputs takes
/// four message delays, in which busy lanes take about as many turns as their pipelines are deep.
const ZEROS_AHEAD_TURNS: u64 = 4;

/// How many slow zeros in a row make a lane silent.
const SILENT_AFTER: u32 = 2;

/// A lane is not silent for this many broadcast times after a batch. Zeros ahead put its next batch
/// off by some turns, which would force zeros on the other busy lanes, and so on without end.
const BUSY_BROADCASTS: u32 = 3;

/// The grace before anything has been measured.
const FIRST_GRACE: Duration = Duration::from_millis(250);

/// Added to every grace, for the jitter of fast links.
const GRACE_MARGIN: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub(crate) struct Grace {
    /// Per lane, how many rounds in a row decided 0 the slow way, without all N inputs.
    slow_zeros: Vec<u32>,
}

impl Grace {
    pub fn new(committee: Committee) -> Self {
        let slow_zeros = vec![0; committee.size()];
        Self { slow_zeros }
    }

    pub fn on_decision(&mut self, lane: ReplicaId, is_slow_zero: bool) {
        let count = &mut self.slow_zeros[lane.index()];
        *count = match is_slow_zero {
            true => count.saturating_add(1),
            false => 0,
        };
    }

    /// Whether to input 0 in `round` now. It is due once the grace has ended, if the round is before
    /// `horizon` or a correct replica has `begun` it.
    pub fn zero_is_due(
        &self,
        cx: &mut Context,
        queues: &Queues,
        round: Round,
        horizon: Option<Round>,
        begun: bool,
    ) -> bool {
        let (lane, now) = (cx.committee.queue_of(round), cx.now());
        let arrived = queues.get(lane, queues.head(lane)).arrived;
        let grace_end = arrived.map(|arrived| grace_end(cx, lane, arrived));
        let in_grace = grace_end.is_some_and(|end| end > now);
        let lull = cx.broadcast_times.typical.unwrap_or_default() * BUSY_BROADCASTS;
        let is_busy = queues.last_arrival(lane).is_some_and(|at| now < at + lull);
        let silent = self.slow_zeros[lane.index()] >= SILENT_AFTER && !in_grace && !is_busy;
        let ahead = (cx.committee).rounds_in(if silent { ZEROS_AHEAD_TURNS } else { 0 });
        let in_the_way = horizon.is_some_and(|horizon| round < horizon + ahead);
        (in_the_way || begun) && grace_end.is_none_or(|end| cx.clock.has_come(end))
    }
}

/// The cap, taken from all proposers, keeps one from stretching its own grace.
fn grace_end(cx: &Context, lane: ReplicaId, arrived: Time) -> Time {
    let times = &cx.broadcast_times;
    let cap = times.typical.map_or(FIRST_GRACE, |typical| typical * 2);
    let grace = times.means[lane.index()].map_or(cap, |own| (own * 3 / 2).min(cap));
    // A proof that is made at once here may wait for a last share elsewhere.
    arrived + grace + GRACE_MARGIN + WAIT_MIN * u32::from(cx.settings.has_open_shares())
}
