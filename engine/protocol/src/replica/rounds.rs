//! The binary agreements under way, and what their decisions mean for the queues.
//!
//! **Why all replicas read a decision alike.** A round is about the slot whose number is the count
//! of earlier rounds of its lane that decided 1. It decides 1 only if a correct replica input 1,
//! and that replica knew all those decisions and had stored the proof of that slot.

use super::Replica;
use crate::{Agreement, Done, Effects, Flaw};
use alea_wire::peer::{Message, Vote};
use alea_wire::{ReplicaId, Round};

impl Replica {
    /// The agreement of `round`, begun if need be, if the round is in this replica's window.
    pub(super) fn agreement(&mut self, round: Round) -> Option<(&mut Agreement, &mut Effects)> {
        let agreement = if round < self.delivered {
            self.agreements.get_mut(&round)?
        } else if round < self.window_end() {
            self.agreements.entry(round).or_insert_with(|| {
                Agreement::new(&self.settings, round).observing(!self.rejoin.may_vote(round))
            })
        } else {
            return None;
        };
        Some((agreement, &mut self.effects))
    }

    pub(super) fn window_end(&self) -> Round {
        self.delivered + self.committee.round_window()
    }

    pub(super) fn on_vote(&mut self, from: ReplicaId, round: Round, vote: Vote) {
        let known_bad = matches!(vote, Vote::Coin { .. }) && self.distrusted.contains(from);
        let dropped = self.settings.has(Flaw::DropEarly)
            && round >= self.delivered + self.committee.rounds_in(1);
        if !known_bad
            && !dropped
            && let Some((agreement, effects)) = self.agreement(round)
        {
            let stage = |it: &Agreement| (it.has_begun(), it.decision(), it.is_over());
            let before = stage(agreement);
            agreement.on_vote(from, vote, effects);
            let is_quiet = effects.votes.is_empty() && effects.jobs.is_empty();
            self.at_rest &= is_quiet && stage(agreement) == before;
        }
    }

    pub(super) fn on_coin_job(&mut self, round: Round, step: u8, done: Done) {
        let Some(agreement) = self.agreements.get_mut(&round) else {
            return;
        };
        let effects = &mut self.effects;
        match done {
            Done::Signed { share, .. } => agreement.on_share(step, share, effects),
            Done::BadShares { culprits, .. } => agreement.on_coin(step, Err(culprits), effects),
            Done::Combined { coin, .. } => {
                self.totals.coins += 1;
                agreement.on_coin(step, Ok(coin), effects);
            }
            Done::Verified { .. } => {}
        }
    }

    pub(super) fn restore_votes(&mut self, votes: &[(Round, Vote)]) {
        for &(round, vote) in votes {
            let agreement = self.agreements.entry(round);
            agreement
                .or_insert_with(|| Agreement::new(&self.settings, round))
                .restore(vote);
        }
        for agreement in self.agreements.values_mut() {
            agreement.resume(&mut self.effects);
        }
    }

    /// Moves each lane past its decided rounds. Heads move only here.
    pub(super) fn settle_lanes(&mut self) {
        let peers = self.peers();
        for queue in &mut self.queues {
            while let Some(agreement) = self.agreements.get(&queue.open)
                && let Some(decision) = agreement.decision()
            {
                if decision {
                    self.won.insert(queue.open, queue.head);
                    queue.head = queue.head + 1;
                } else if agreement.input() == Some(true)
                    && let Some(proof) = queue.proof(queue.head)
                {
                    // Otherwise a proposer could show its proof to a few, whose 1 then loses in
                    // every turn, for ever.
                    let holders = agreement.inputs(true);
                    let lacking = peers.clone().filter(|&peer| !holders.contains(peer));
                    self.outbox
                        .multicast(lacking.collect(), Message::Final(proof));
                }
                let slow_zero = !decision && !agreement.is_unanimous(false);
                queue.slow_zeros = if slow_zero {
                    queue.slow_zeros.saturating_add(1)
                } else {
                    0
                };
                queue.open = queue.open + self.committee.rounds_in(1);
            }
        }
    }

    /// Drops the agreements that no peer needs this replica in.
    ///
    /// One that is a whole window old may not be over. But N-f replicas voted in the round a
    /// window later, so f+1 correct ones have delivered it, and their history decides it for all.
    pub(super) fn forget_old_rounds(&mut self) {
        let oldest = Round(
            self.delivered
                .0
                .saturating_sub(self.committee.round_window()),
        );
        let spent =
            |round: &Round, agreement: &mut Agreement| *round < oldest || agreement.is_over();
        self.agreements
            .extract_if(..self.delivered, spent)
            .for_each(drop);
    }
}
