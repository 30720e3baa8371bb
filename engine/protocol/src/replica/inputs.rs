//! When to input what. Safety needs one rule only: input 1 only with the proof of the lane's head.
//! The rest keeps the replica quiet when idle and the lanes together when busy.
//!
//! **Why a correct proposer's batch is ordered.** Every correct replica gets its proof, at the
//! latest after the next checkpoint if logs are full, and from then on
//! holds a horizon at or past that lane's open round. The lowest undecided round is then
//! given an input by all of them, at the latest when its grace ends, and so is decided. Each has
//! input 0 in only a few rounds of the batch's lane before the proof came, so a round comes in
//! which all input 1.

use super::queue::Queue;
use super::{Replica, shortcut};
use crate::Time;
use alea_wire::Round;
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

impl Replica {
    /// Gives every input that is due. Returns whether there was one.
    pub(super) fn give_inputs(&mut self) -> bool {
        let horizon = self.horizon();
        let end = if self.is_fast() {
            self.window_end()
        } else {
            self.delivered + 1
        };
        let mut gave = false;
        for lane in 0..self.queues.len() {
            let mut round = self.queues[lane].open;
            while round < end {
                if self.wants_input(round) {
                    let Some(value) = self.input_for(lane, round, horizon) else {
                        break;
                    };
                    if let Some((agreement, effects)) = self.agreement(round) {
                        agreement.propose(value, effects);
                        gave = true;
                    }
                }
                round = round + self.committee.rounds_in(1);
            }
        }
        gave
    }

    fn wants_input(&self, round: Round) -> bool {
        match self.agreements.get(&round) {
            Some(agreement) => agreement.wants_input(),
            None => self.rejoin.may_vote(round),
        }
    }

    /// The last round that has a batch waiting. The rounds before it must be got out of its way.
    fn horizon(&self) -> Option<Round> {
        let proven = self
            .queues
            .iter()
            .filter(|queue| queue.proof(queue.head).is_some());
        let first_chances = proven.map(|queue| {
            let mut round = queue.open;
            while self
                .agreements
                .get(&round)
                .is_some_and(|a| a.decision().or(a.input()) == Some(false))
            {
                round = round + self.committee.rounds_in(1);
            }
            round
        });
        first_chances
            .chain(self.won.keys().next_back().copied())
            .max()
    }

    fn input_for(&mut self, lane: usize, round: Round, horizon: Option<Round>) -> Option<bool> {
        let queue = &self.queues[lane];
        let head = queue.slots.get(&queue.head);
        if head.is_some_and(|head| head.proof.is_some()) {
            // Which slot a later round is about depends on the open one.
            return (round == queue.open).then_some(true);
        }
        let arrived = head.and_then(|head| head.arrived);
        let grace_end = arrived.map(|arrived| self.grace_end(queue, arrived));
        let in_grace = grace_end.is_some_and(|end| end > self.now);
        let lull = self.typical_broadcast.unwrap_or_default() * BUSY_BROADCASTS;
        let is_busy = queue.last_arrival.is_some_and(|at| self.now < at + lull);
        let silent = queue.slow_zeros >= SILENT_AFTER && !in_grace && !is_busy;
        let ahead = self
            .committee
            .rounds_in(if silent { ZEROS_AHEAD_TURNS } else { 0 });
        let in_the_way = horizon.is_some_and(|horizon| round < horizon + ahead);
        let begun = self
            .agreements
            .get(&round)
            .is_some_and(|agreement| agreement.has_begun());
        let due = (in_the_way || begun) && grace_end.is_none_or(|end| self.has_come(end));
        due.then_some(false)
    }

    /// Split inputs are what is slow, so a head whose batch has come is given about one broadcast
    /// time for its proof. The cap, taken from all proposers, keeps one from stretching it.
    fn grace_end(&self, queue: &Queue, arrived: Time) -> Time {
        let cap = self
            .typical_broadcast
            .map_or(FIRST_GRACE, |typical| typical * 2);
        let grace = queue
            .broadcast_time
            .map_or(cap, |own| (own * 3 / 2).min(cap));
        let open = shortcut::applies(&self.settings);
        // A proof that is made at once here may wait for a last share elsewhere.
        arrived + grace + GRACE_MARGIN + shortcut::WAIT_MIN * u32::from(open)
    }
}
