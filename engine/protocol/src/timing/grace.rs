//! When a round whose slot has no certificate gets the input 0.
//!
//! Split inputs are what is slow. So a batch that is known to be on its way gets time for its
//! certificate, a busy proposer gets time to say that it has none, and a lane whose proposer is silent
//! is closed some turns ahead.

use super::{BROADCAST_TIME_MAX, WAIT_MIN};
use crate::Time;
use crate::agreement::{Agreement, Prospect};
use crate::context::Context;
use crate::queues::Queues;
use alea_wire::{Committee, ReplicaId, Round};
use std::collections::VecDeque;
use std::time::Duration;

/// How many turns past the horizon a silent peer's lane is closed. A 0 without all N inputs takes
/// four message delays and a 1 takes two. In the difference, busy lanes take about half as many
/// turns as they have batches in flight.
const ZEROS_AHEAD_TURNS: u64 = 5;

/// How many slow zeros in a row make a lane silent.
const SILENT_AFTER: u32 = 2;

/// A proposer's word is not waited for once it has missed this many more zeros than it has joined.
const MISSES_MAX: u32 = 2;

/// A lane is busy, and so not silent, for this many broadcast times after a batch and then this
/// long. Zeros ahead put its next batch off by some turns, which would force zeros on the other busy
/// lanes, and so on without end.
const BUSY_BROADCASTS: u32 = 3;
const BUSY_LEAST: Duration = Duration::from_millis(500);

/// The allowance before anything has been measured.
const FIRST_ALLOWANCE: Duration = Duration::from_millis(250);

/// Added to every grace, for the jitter of fast links.
const GRACE_MARGIN: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub(crate) struct Grace {
    /// Per lane, how many rounds in a row decided 0 the slow way, without all N inputs.
    slow_zeros: Vec<u32>,
    misses: Vec<u32>,
    /// The last round that has a batch waiting. The rounds before it must be got out of its way.
    horizon: Option<Round>,
    /// Each undelivered round that the horizon moved on to, and when.
    advances: VecDeque<(Round, Time)>,
    allowance: Duration,
}

impl Grace {
    pub fn new(committee: Committee) -> Self {
        Self {
            slow_zeros: vec![0; committee.size()],
            misses: vec![0; committee.size()],
            horizon: None,
            advances: VecDeque::new(),
            allowance: FIRST_ALLOWANCE,
        }
    }

    pub fn on_decision(&mut self, lane: ReplicaId, agreement: &Agreement) {
        let is_zero = agreement.decision() == Some(false);
        let misses = &mut self.misses[lane.index()];
        *misses = match agreement.inputs(false).contains(lane) {
            true => misses.saturating_sub(1),
            false => MISSES_MAX.min(*misses + u32::from(is_zero)),
        };
        let count = &mut self.slow_zeros[lane.index()];
        *count = match is_zero && !agreement.is_unanimous(false) {
            true => count.saturating_add(1),
            false => 0,
        };
    }

    /// Takes stock before inputs are given. `delivered` is the first undelivered round.
    pub fn review(
        &mut self,
        cx: &Context,
        queues: &Queues,
        horizon: Option<Round>,
        delivered: Round,
    ) {
        let now = cx.now();
        (self.horizon, self.allowance) = (horizon, allowance(cx, queues));
        self.advances.retain(|&(round, _)| round > delivered);
        let furthest = self.advances.back().map(|&(round, _)| round);
        (self.advances).extend(horizon.filter(|_| horizon > furthest).map(|it| (it, now)));
    }

    pub fn is_in_the_way(&self, round: Round) -> bool {
        Some(round) < self.horizon
    }

    /// Whether to input 0 now. It is due once the grace has ended, if the round is in the way or a
    /// correct replica has begun it, and at once if a correct replica has input 0.
    pub fn zero_is_due(&self, cx: &mut Context, queues: &Queues, it: Prospect<'_>) -> bool {
        let (lane, now) = (cx.committee.queue_of(it.round), cx.now());
        let zeros = it.agreement.map_or(0, |it| it.inputs(false).len());
        if zeros >= cx.committee.one_correct() {
            return true;
        }
        let times = &cx.broadcast_times;
        let usual = times.scale().max(times.means[lane.index()]);
        let lull = usual.unwrap_or_default() * BUSY_BROADCASTS + BUSY_LEAST;
        let busy_until = queues.last_arrival(lane).map(|at| at + lull);
        let is_busy = busy_until > Some(now);
        let grace_end = self.end(cx, queues, it, busy_until.filter(|_| is_busy));
        let in_grace = grace_end.is_some_and(|end| end > now);
        let silent = self.slow_zeros[lane.index()] >= SILENT_AFTER && !in_grace && !is_busy;
        let ahead = (cx.committee).rounds_in(if silent { ZEROS_AHEAD_TURNS } else { 0 });
        let in_the_way = (self.horizon).is_some_and(|horizon| it.round < horizon + ahead);
        let begun = it.agreement.is_some_and(|it| it.has_begun());
        (in_the_way || begun) && grace_end.is_none_or(|end| cx.clock.has_come(end))
    }

    /// When a round's grace ends, if it has one.
    fn end(
        &self,
        cx: &Context,
        queues: &Queues,
        it: Prospect<'_>,
        busy_until: Option<Time>,
    ) -> Option<Time> {
        let (lane, allowance) = (cx.committee.queue_of(it.round), self.allowance);
        if cx.broadcast_times.is_late(lane, allowance) {
            return None;
        }
        // However late a proposer begins, this is the longest that it keeps another's batch waiting.
        let in_the_way = self.advances.iter().find(|advance| advance.0 > it.round);
        let limit = in_the_way.map(|&(_, since)| since + allowance * 3 / 2);
        let may_decline = self.misses[lane.index()] < MISSES_MAX
            && lane != cx.me
            && cx.broadcast_times.are_long(&cx.settings);
        let end = match queues.get(lane, it.likely).arrived {
            Some(arrived) => (arrived + allowance).min(limit.unwrap_or(Time::MAX)),
            None => limit.filter(|_| may_decline)?.min(busy_until?),
        };
        // A certificate that is made at once here may wait for a last share elsewhere.
        Some(end + GRACE_MARGIN + WAIT_MIN * u32::from(cx.settings.has_open_shares()))
    }
}

/// How long a batch may take to get its certificate. No faulty proposer can stretch it. The
/// estimates lag when load sets in, so it also goes by how long this replica's own batches are taking
/// just now.
fn allowance(cx: &Context, queues: &Queues) -> Duration {
    let times = &cx.broadcast_times;
    let unproven = queues.get(cx.me, queues.proven_end(cx.me)).arrived;
    let under_way = unproven.map_or(Duration::ZERO, |since| cx.now().saturating_sub(since));
    let own = under_way.max(times.own(cx.now())).min(BROADCAST_TIME_MAX);
    (times.scale().map_or(FIRST_ALLOWANCE, |scale| scale * 2)).max(own * 3 / 2)
}
