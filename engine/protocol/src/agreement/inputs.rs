//! When to input what. Safety needs one rule only: input 1 only with the certificate of every slot that
//! the round may turn out to be about. The rest keeps the replica quiet when idle and the lanes
//! together when busy.
//!
//! **Why a correct proposer's batch is ordered.** Take the head of its queue. Every correct replica
//! gets its certificate, at the latest after the next checkpoint if logs are full, and from then on
//! holds a horizon at or past that lane's open round. The lowest undecided round is then given an input
//! by all of them, at the latest when its grace ends, and so is decided.
//!
//! With that certificate in hand, a replica inputs 0 in the lane for two reasons only. One is that the
//! proposer has, which it heeds only a few times per head: a faulty one could otherwise run rounds
//! for ever on one certificate. The other is that it counts on an earlier round to take the head. Once
//! such a round has failed it, the lane is *contested*, and it counts on none until the head moves.
//! So each, the proposer included, inputs 0 in only a few more rounds, and one comes in which all
//! input 1.

use super::{Agreement, Lanes};
use crate::Flaw;
use crate::context::Context;
use crate::fence::Fencing;
use crate::queues::Queues;
use alea_wire::store::Fence;
use alea_wire::{ReplicaId, Round, Slot};

/// A round of a lane, and which slot it is about while earlier ones are undecided.
#[derive(Clone, Copy)]
pub(crate) struct Prospect<'a> {
    pub round: Round,
    pub agreement: Option<&'a Agreement>,
    /// The slot if those go the way of this replica's inputs.
    pub likely: Slot,
    /// The slot if they all decide 1.
    furthest: Slot,
}

impl Prospect<'_> {
    fn is_lost(&self) -> bool {
        (self.agreement).is_some_and(|it| it.decision().or(it.input()) == Some(false))
    }
}

impl Lanes {
    /// Gives every input that is due. Returns whether there was one.
    pub fn give_inputs(&mut self, cx: &mut Context, queues: &Queues, fence: &Fence) -> bool {
        let horizon = self.horizon(queues);
        (self.grace).review(cx, queues, horizon, self.delivered);
        let end = match cx.settings.is_fast() {
            true => self.window().end,
            false => self.delivered + 1,
        };
        let is_wanted = |it: &Prospect<'_>| {
            (it.agreement).map_or(fence.may_vote(it.round), Agreement::wants_input)
        };
        let mut gave = false;
        for lane in self.committee.replicas() {
            loop {
                let in_reach = self.prospects(queues, lane).take_while(|it| it.round < end);
                let next = { in_reach }.find(is_wanted);
                let Some((round, value)) =
                    next.and_then(|it| Some((it.round, self.input_for(cx, queues, it)?)))
                else {
                    break;
                };
                let input = |it: &mut Agreement, effects: &mut _| it.propose(value, effects);
                self.with_agreement(cx, fence, round, input);
                gave = true;
            }
        }
        gave
    }

    /// The rounds of a lane, from its open one on and without end.
    fn prospects(&self, queues: &Queues, lane: ReplicaId) -> impl Iterator<Item = Prospect<'_>> {
        let at = |round, likely, furthest| Prospect {
            round,
            agreement: self.agreements.get(&round),
            likely,
            furthest,
        };
        let head = queues.head(lane);
        let first = at(self.open[lane.index()], head, head);
        std::iter::successors(Some(first), move |last| {
            let may_win = last.agreement.and_then(Agreement::decision) != Some(false);
            Some(at(
                last.round + self.committee.rounds_in(1),
                last.likely + u64::from(!last.is_lost()),
                last.furthest + u64::from(may_win),
            ))
        })
    }

    /// The last round that has a batch waiting.
    fn horizon(&self, queues: &Queues) -> Option<Round> {
        let aim = |lane| {
            let end = Some(queues.proven_end(lane)).filter(|&end| end > queues.head(lane))?;
            let takes_last = |it: &Prospect<'_>| it.likely + 1 == end && !it.is_lost();
            Some(self.prospects(queues, lane).find(takes_last)?.round)
        };
        let aims = self.committee.replicas().filter_map(aim);
        aims.chain(self.won.keys().next_back().copied()).max()
    }

    fn input_for(&self, cx: &mut Context, queues: &Queues, it: Prospect<'_>) -> Option<bool> {
        let lane = self.committee.queue_of(it.round);
        let proven_end = queues.proven_end(lane);
        let is_declined = (it.agreement).is_some_and(|it| it.inputs(false).contains(lane));
        let needed = match cx.settings.has(Flaw::CountOnZeros) {
            true => it.likely,
            false => it.furthest,
        };
        let is_heeded = self.passes[lane.index()] < cx.settings.limits.declines;
        if is_declined && is_heeded && self.grace.is_in_the_way(it.round) {
            Some(false)
        } else if needed < proven_end {
            Some(true)
        } else if it.likely < proven_end || self.contested.contains(lane) {
            None
        } else {
            self.grace.zero_is_due(cx, queues, it).then_some(false)
        }
    }
}
