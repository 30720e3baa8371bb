//! When to input what. Safety needs one rule only: input 1 only with the proof of the lane's head.
//! The rest keeps the replica quiet when idle and the lanes together when busy.
//!
//! **Why a correct proposer's batch is ordered.** Every correct replica gets its proof, at the
//! latest after the next checkpoint if logs are full, and from then on holds a horizon at or past
//! that lane's open round. The lowest undecided round is then given an input by all of them, at the
//! latest when its grace ends, and so is decided. Each has input 0 in only a few rounds of the
//! batch's lane before the proof came, so a round comes in which all input 1.

use super::{Agreement, Lanes};
use crate::context::Context;
use crate::fence::Fencing;
use crate::queues::Queues;
use alea_wire::Round;
use alea_wire::store::Fence;

impl Lanes {
    /// Gives every input that is due. Returns whether there was one.
    pub fn give_inputs(&mut self, cx: &mut Context, queues: &Queues, fence: &Fence) -> bool {
        let horizon = self.horizon(queues);
        let end = match cx.settings.is_fast() {
            true => self.window().end,
            false => self.delivered + 1,
        };
        let mut gave = false;
        for lane in 0..self.open.len() {
            let mut round = self.open[lane];
            while round < end {
                let agreement = self.agreements.get(&round);
                if agreement.map_or(fence.may_vote(round), Agreement::wants_input) {
                    let Some(value) = self.input_for(cx, queues, round, horizon) else {
                        break;
                    };
                    let input = |it: &mut Agreement, effects: &mut _| it.propose(value, effects);
                    gave |= self.with_agreement(cx, fence, round, input).is_some();
                }
                round = round + self.committee.rounds_in(1);
            }
        }
        gave
    }

    /// The last round that has a batch waiting. The rounds before it must be got out of its way.
    fn horizon(&self, queues: &Queues) -> Option<Round> {
        let lanes = self.committee.replicas().zip(&self.open);
        let proven = lanes.filter(|(lane, _)| queues.head_proof(*lane).is_some());
        let is_lost = |it: &Agreement| it.decision().or(it.input()) == Some(false);
        let first_chances = proven.map(|(_, &(mut round))| {
            while self.agreements.get(&round).is_some_and(is_lost) {
                round = round + self.committee.rounds_in(1);
            }
            round
        });
        (first_chances.chain(self.won.keys().next_back().copied())).max()
    }

    fn input_for(
        &self,
        cx: &mut Context,
        queues: &Queues,
        round: Round,
        horizon: Option<Round>,
    ) -> Option<bool> {
        let lane = self.committee.queue_of(round);
        if queues.head_proof(lane).is_some() {
            // Which slot a later round is about depends on the open one.
            return (round == self.open[lane.index()]).then_some(true);
        }
        let begun = (self.agreements.get(&round)).is_some_and(Agreement::has_begun);
        (self.grace.zero_is_due(cx, queues, round, horizon, begun)).then_some(false)
    }
}
