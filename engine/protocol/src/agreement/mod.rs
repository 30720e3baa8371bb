//! The binary agreements under way, and what their decisions mean for the queues.
//!
//! Round r asks whether the head of queue r mod N is next. The rounds of one queue are its *lane*,
//! and N rounds in a row are a *turn*.
//!
//! **Why all replicas read a decision alike.** A round is about the slot whose number is the count
//! of earlier rounds of its lane that decided 1. It decides 1 only if a correct replica input 1,
//! and that replica had stored the certificate of that slot, however the earlier rounds that it did not
//! know yet would end. The planted bug `count-on-zeros` breaks this.

mod binary;
mod inputs;
#[cfg(test)]
mod tests;
mod votes;

pub use binary::{Agreement, Effects};
pub(crate) use inputs::Prospect;

use crate::context::Context;
use crate::fence::Fencing;
use crate::peers::Peers;
use crate::queues::Queues;
use crate::timing::Grace;
use crate::{Done, Flaw, Report};
use alea_wire::peer::{Message, Vote};
use alea_wire::store::Fence;
use alea_wire::{Committee, ReplicaId, ReplicaSet, Round, Slot};
use std::collections::BTreeMap;
use std::ops::Range;
use votes::Votes;

#[derive(Debug)]
pub(crate) struct Lanes {
    committee: Committee,
    /// The first undelivered round.
    delivered: Round,
    /// Per lane, its first undecided round: the one that is about the queue's head.
    open: Vec<Round>,
    agreements: BTreeMap<Round, Agreement>,
    /// Undelivered rounds that decided 1, and the slot that each stands for.
    won: BTreeMap<Round, Slot>,
    /// The lanes whose proven head was passed over in a round that this replica counted on.
    contested: ReplicaSet,
    /// Per lane, how many rounds have passed over its head since that had its certificate.
    passes: Vec<u64>,
    votes: Votes,
    grace: Grace,
    /// How many rounds it has delivered, and how many real coins it has tossed.
    rounds: u64,
    coins: u64,
}

/// The outcome of the first undelivered round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Decision {
    Pass,
    Deliver(ReplicaId, Slot),
}

impl Lanes {
    /// The lanes before round `delivered`, bound by the `votes` cast before a restart.
    pub fn new(cx: &mut Context, delivered: Round, votes: &[(Round, Vote)]) -> Self {
        let mut lanes = Self {
            committee: cx.committee,
            delivered,
            open: vec![delivered; cx.committee.size()],
            agreements: BTreeMap::new(),
            won: BTreeMap::new(),
            contested: ReplicaSet::default(),
            passes: vec![0; cx.committee.size()],
            votes: Votes::new(cx.committee, delivered),
            grace: Grace::new(cx.committee),
            rounds: 0,
            coins: 0,
        };
        lanes.move_to(delivered);
        for &(round, vote) in votes {
            let agreement = lanes.agreements.entry(round);
            (agreement.or_insert_with(|| Agreement::new(&cx.settings, round))).restore(vote);
        }
        for agreement in lanes.agreements.values_mut() {
            lanes.votes.gather(cx, |effects| agreement.resume(effects));
        }
        lanes
    }

    /// Puts every lane where it stands just before round `delivered`.
    pub fn move_to(&mut self, delivered: Round) {
        self.delivered = delivered;
        self.won.clear();
        self.contested = ReplicaSet::default();
        self.passes.fill(0);
        for round in (0..self.committee.rounds_in(1)).map(|offset| delivered + offset) {
            self.open[self.committee.queue_of(round).index()] = round;
        }
    }

    /// The first undelivered round.
    pub fn delivered(&self) -> Round {
        self.delivered
    }

    /// The undelivered rounds that this replica takes part in.
    pub fn window(&self) -> Range<Round> {
        self.delivered..self.delivered + self.committee.round_window()
    }

    /// The undelivered rounds that decided 1, in order, each with the slot that it stands for.
    pub fn won(&self) -> impl Iterator<Item = (Round, Slot)> {
        self.won.iter().map(|(&round, &slot)| (round, slot))
    }

    /// Lets the agreement of `round` act, begun if need be, if the round is in the window or its
    /// agreement is still kept.
    fn with_agreement<T>(
        &mut self,
        cx: &mut Context,
        fence: &Fence,
        round: Round,
        act: impl FnOnce(&mut Agreement, &mut Effects) -> T,
    ) -> Option<T> {
        let agreement = if self.window().contains(&round) {
            let begin = || Agreement::new(&cx.settings, round).observing(!fence.may_vote(round));
            self.agreements.entry(round).or_insert_with(begin)
        } else if round < self.delivered {
            self.agreements.get_mut(&round)?
        } else {
            return None;
        };
        Some(self.votes.gather(cx, |effects| act(agreement, effects)))
    }

    /// Returns whether the vote was merely counted, so that a poll would find nothing new to do.
    pub fn on_vote(
        &mut self,
        cx: &mut Context,
        fence: &Fence,
        from: ReplicaId,
        round: Round,
        vote: Vote,
    ) -> bool {
        let known_bad = matches!(vote, Vote::Coin { .. }) && cx.distrusted().contains(from);
        let dropped = cx.settings.has(Flaw::DropEarly)
            && round >= self.delivered + self.committee.rounds_in(1);
        let count = |agreement: &mut Agreement, effects: &mut Effects| {
            let stage = |it: &Agreement| (it.has_begun(), it.decision(), it.is_over());
            let before = stage(agreement);
            agreement.on_vote(from, vote, effects);
            effects.votes.is_empty() && effects.jobs.is_empty() && stage(agreement) == before
        };
        known_bad || dropped || self.with_agreement(cx, fence, round, count).unwrap_or(true)
    }

    pub fn on_coin_job(&mut self, cx: &mut Context, round: Round, step: u8, done: Done) {
        let Some(agreement) = self.agreements.get_mut(&round) else {
            return;
        };
        self.votes.gather(cx, |effects| match done {
            Done::Signed { share, .. } => agreement.on_share(step, share, effects),
            Done::BadShares { culprits, .. } => agreement.on_coin(step, Err(culprits), effects),
            Done::Combined { coin, .. } => {
                self.coins += 1;
                agreement.on_coin(step, Ok(coin), effects);
            }
            Done::Verified { .. } => {}
        });
    }

    /// Moves each lane past its decided rounds. Heads move only here.
    pub fn settle(&mut self, cx: &mut Context, queues: &mut Queues) {
        for (lane, open) in self.committee.replicas().zip(&mut self.open) {
            while let Some(agreement) = self.agreements.get(open)
                && let Some(decision) = agreement.decision()
            {
                let passes = &mut self.passes[lane.index()];
                *passes = (*passes + 1) * u64::from(!decision && queues.head_cert(lane).is_some());
                if decision {
                    self.won.insert(*open, queues.decide_head(lane, cx.now()));
                    self.contested.remove(lane);
                } else if agreement.input() != Some(false)
                    && let Some(cert) = queues.head_cert(lane)
                {
                    self.contested.insert(lane);
                    // Otherwise a proposer could show its certificate to a few, whose 1 then loses in
                    // every turn, for ever.
                    let holders = agreement.inputs(true);
                    let lacks = |&peer: &_| holders.contains(cx.me) && !holders.contains(peer);
                    let lacking = cx.peers().filter(lacks).collect();
                    cx.outbox.multicast(lacking, Message::Final(cert));
                }
                self.votes.expects_unanimity = agreement.is_unanimous(decision);
                self.grace.on_decision(lane, agreement);
                *open = *open + self.committee.rounds_in(1);
            }
        }
    }

    /// What the first undelivered round decided, once it has.
    pub fn next_decision(&self) -> Option<Decision> {
        let lane = self.committee.queue_of(self.delivered);
        let won = self.won.get(&self.delivered);
        (self.open[lane.index()] != self.delivered)
            .then(|| won.map_or(Decision::Pass, |&slot| Decision::Deliver(lane, slot)))
    }

    /// The [`Lanes::next_decision`] was carried out.
    pub fn advance(&mut self) {
        self.won.remove(&self.delivered);
        self.delivered = self.delivered + 1;
        self.rounds += 1;
    }

    /// Drops the agreements that no peer needs this replica in.
    ///
    /// One that is a whole window old may not be over. But N-f replicas voted in the round a
    /// window later, so f+1 correct ones have delivered it, and their history decides it for all.
    pub fn forget_old_rounds(&mut self) {
        let oldest = Round((self.delivered.0).saturating_sub(self.committee.round_window()));
        let spent =
            |round: &Round, agreement: &mut Agreement| *round < oldest || agreement.is_over();
        (self.agreements.extract_if(..self.delivered, spent)).for_each(drop);
    }

    /// Puts the votes cast so far in the log.
    pub fn record_votes(&mut self, cx: &mut Context) {
        self.votes.record(cx, self.delivered);
    }

    /// Sends each peer the votes that it lacks, and this replica's position. `logged` is the round
    /// after the log's last block.
    pub fn send_votes(&mut self, cx: &mut Context, queues: &Queues, peers: &Peers, logged: Round) {
        let rounds = (self.delivered, logged);
        self.votes.send(cx, &self.agreements, queues, peers, rounds);
    }

    pub fn on_link_up(&mut self, peer: ReplicaId) {
        self.votes.forget(peer);
    }

    pub fn on_greeting(&mut self, peer: ReplicaId) {
        self.votes.tell_again(peer);
    }

    pub fn report(&self, report: &mut Report) {
        (report.rounds, report.coins) = (self.rounds, self.coins);
        report.items += (self.agreements.values().map(Agreement::items)).sum::<usize>();
    }
}
