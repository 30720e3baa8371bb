//! Binary agreement: Cobalt's repair of the protocol of Mostefaoui, Moumen and Raynal.
//!
//! **Why it is safe.** A value is accepted only if a correct replica had it as its estimate,
//! because a correct replica relays only what f+1 sent. Any two sets of N-f AUX votes share a
//! correct sender, so in one step no two correct replicas end with `vals` = {0} and {1}. If one
//! ends with {v} and the coin is v, every other ends with {v} or with both values, and so takes v
//! as its next estimate. From then on only v can be accepted. So every FINISH of a correct replica
//! carries the same value, whatever the coins are, and a replica may act on its own FINISH. If all
//! N estimates of a step are v, the same holds from that step on.
//!
//! **Why it ends.** What one correct replica accepts, all do, through the relays. By the time the
//! first correct replica releases its coin share, N-f CONF votes have fixed the only single value
//! that `vals` can be anywhere. The coin equals it half of the time, and then all estimates are
//! equal. Without CONF, a scheduler that learns the coin can steer the last replica to the other
//! value for ever. The two fixed coins of the `fast` preset only put this off by two steps.
//!
//! A replica that has decided keeps voting until 2f+1 FINISH votes show that all others will
//! decide without it.

mod step;
#[cfg(test)]
mod tests;

use crate::{Flaw, Job, Settings};
use alea_wire::limits::STEPS_MAX;
use alea_wire::peer::{Values, Vote};
use alea_wire::{Committee, ReplicaId, ReplicaSet, Round, Signature, Subject};
use step::{ByValue, Step};

/// What agreements ask of the machine around them.
#[derive(Debug, Default)]
pub struct Effects {
    /// Votes to persist, then send to all peers.
    pub votes: Vec<(Round, Vote)>,
    /// Coin shares to make and to combine.
    pub jobs: Vec<Job>,
}

/// One replica's part in one binary agreement.
#[derive(Clone, Debug)]
pub struct Agreement {
    round: Round,
    me: ReplicaId,
    committee: Committee,
    threshold: usize,
    fixed_coins: bool,
    flaw: Option<Flaw>,
    /// An observer casts no vote, and learns the outcome from FINISH votes alone.
    observer: bool,
    step: u8,
    steps: Vec<Step>,
    finishes: ByValue<ReplicaSet>,
    cast: Vec<Vote>,
    decision: Option<bool>,
}

impl Agreement {
    /// The agreement named `round`. The name picks its coins, so it must never be used twice.
    pub fn new(settings: &Settings, round: Round) -> Self {
        Self {
            round,
            me: settings.me,
            committee: settings.parameters.committee,
            threshold: settings.threshold(),
            fixed_coins: settings.is_fast(),
            flaw: settings.flaw,
            observer: false,
            step: 0,
            steps: vec![Step::default()],
            finishes: ByValue::default(),
            cast: Vec::new(),
            decision: None,
        }
    }

    pub(crate) fn observing(mut self, observer: bool) -> Self {
        self.observer = observer;
        self
    }

    /// The outcome, as soon as it is certain.
    pub fn decision(&self) -> Option<bool> {
        self.decision
    }

    /// Whether every correct replica will decide without any further vote from this one.
    pub fn is_over(&self) -> bool {
        self.decision.is_some_and(|value| {
            self.observer || self.finishes[value].len() >= self.committee.mostly_correct()
        })
    }

    /// Whether an input would still count.
    pub fn wants_input(&self) -> bool {
        !self.observer && self.step == 0 && self.decision.is_none() && self.input().is_none()
    }

    /// This replica's input.
    pub fn input(&self) -> Option<bool> {
        [true, false]
            .into_iter()
            .find(|&value| self.inputs(value).contains(self.me))
    }

    /// Gives this replica's input, if it is still wanted.
    pub fn propose(&mut self, value: bool, effects: &mut Effects) {
        if self.wants_input() {
            self.cast(Vote::Estimate { step: 0, value }, effects);
            self.advance(effects);
        }
    }

    /// Takes in the vote of another member of the committee.
    pub fn on_vote(&mut self, from: ReplicaId, vote: Vote, effects: &mut Effects) {
        let step = vote.step().unwrap_or(0);
        let dropped = self.flaw == Some(Flaw::DropEarly) && step > self.step;
        if self.is_over() || step >= STEPS_MAX || dropped {
            return;
        }
        self.count(from, vote);
        if step < self.step {
            self.relay_if_backed(step, effects);
        }
        self.advance(effects);
    }

    /// Takes in this replica's share of a coin, which it asked for.
    pub fn on_share(&mut self, step: u8, share: Signature, effects: &mut Effects) {
        if !self.is_over() {
            self.cast(Vote::Coin { step, share }, effects);
            self.advance(effects);
        }
    }

    /// Takes in a coin, or the senders of the shares that spoiled it.
    pub fn on_coin(&mut self, step: u8, coin: Result<bool, ReplicaSet>, effects: &mut Effects) {
        let state = self.step_mut(step);
        match coin {
            Ok(coin) => state.coin = Some(coin),
            Err(culprits) => state.shares.reject(culprits),
        }
        self.advance(effects);
    }

    /// Takes back a vote cast before a restart, so that none contradicts it.
    pub(crate) fn restore(&mut self, vote: Vote) {
        self.cast(vote, &mut Effects::default());
    }

    /// Goes on after a restart. Peers' shares may have made a coin before its own share was signed,
    /// and other peers may still need that share.
    pub(crate) fn resume(&mut self, effects: &mut Effects) {
        let round = self.round;
        for (step, state) in (0..self.step).zip(&mut self.steps) {
            if state.conf.has(self.me) && !std::mem::replace(&mut state.released, true) {
                effects.jobs.push(Job::Sign(Subject::Coin { round, step }));
            }
        }
        self.advance(effects);
    }

    /// Applies every rule whose condition holds.
    fn advance(&mut self, effects: &mut Effects) {
        self.finish_if_certain(effects);
        while !self.observer && !self.is_over() && self.complete_step(effects).is_some() {}
    }

    /// Every vote this replica has cast, for peers that may have missed them.
    pub(crate) fn votes(&self) -> &[Vote] {
        &self.cast
    }

    /// The replicas whose input was `value`.
    pub(crate) fn inputs(&self, value: bool) -> ReplicaSet {
        self.steps[0].estimates[value]
    }

    /// Whether a correct replica has given its input.
    pub(crate) fn has_begun(&self) -> bool {
        self.inputs(false).union(self.inputs(true)).len() >= self.committee.one_correct()
    }

    pub(crate) fn is_unanimous(&self, value: bool) -> bool {
        self.inputs(value).len() == self.committee.size()
    }

    /// Whether its peers are likely to decide with no further vote of this replica's: the inputs are
    /// equal, and either all N are here or `expected`, or they are 1 and step 0 has decided.
    pub(crate) fn is_quick(&self, expected: bool) -> bool {
        let all_are = |value: bool| self.inputs(!value).is_empty();
        match self.decision {
            Some(value) => self.is_unanimous(value) || (value && all_are(true) && self.step == 1),
            None => expected && (all_are(true) || all_are(false)),
        }
    }

    pub(crate) fn items(&self) -> usize {
        let shares: usize = self.steps.iter().map(|step| step.shares.count()).sum();
        self.steps.len() + shares + self.cast.len()
    }

    fn finish_if_certain(&mut self, effects: &mut Effects) {
        for value in [true, false] {
            let vouched = self.finishes[value].len() >= self.committee.one_correct();
            let is_shared = |step: &Step| step.estimates[value].len() == self.committee.size();
            if vouched || (self.fixed_coins && self.steps.iter().any(is_shared)) {
                self.finish(value, effects);
            }
        }
    }

    fn finish(&mut self, value: bool, effects: &mut Effects) {
        if self.observer {
            self.decision.get_or_insert(value);
        } else if self.decision.is_none() {
            self.cast(Vote::Finish { value }, effects);
        }
    }

    /// One correct replica vouches for the value, so repeating it is safe.
    fn relay_if_backed(&mut self, step: u8, effects: &mut Effects) {
        for value in [true, false] {
            let senders = self.step_mut(step).bvals[value];
            if senders.len() >= self.committee.one_correct() && !senders.contains(self.me) {
                self.cast(Vote::Relay { step, value }, effects);
            }
        }
    }

    /// Goes through the current step as far as the votes allow. `Some` if it began the next.
    fn complete_step(&mut self, effects: &mut Effects) -> Option<()> {
        let (step, me, committee) = (self.step, self.me, self.committee);
        self.relay_if_backed(step, effects);
        let accepted = self.step_mut(step).accepted(committee.mostly_correct());
        if !self.step_mut(step).aux.has(me) {
            let value = [true, false].into_iter().find(|&value| accepted[value])?;
            self.cast(Vote::Aux { step, value }, effects);
        }
        let needed = committee.all_correct();
        let seen = self.step_mut(step).aux.union(accepted, needed)?;
        let (values, coin) = match step {
            0 | 1 if self.fixed_coins => (seen, step == 0),
            _ => {
                let values = self.confirm(seen, accepted, effects)?;
                (values, self.toss(effects)?)
            }
        };
        let value = match values {
            Values::Only(value) => value,
            Values::Both => coin,
        };
        if values == Values::Only(coin) {
            self.finish(value, effects);
        }
        let step = step + 1;
        (step < STEPS_MAX).then(|| self.cast(Vote::Estimate { step, value }, effects))
    }

    /// The CONF exchange, which yields `vals`.
    fn confirm(
        &mut self,
        seen: Values,
        accepted: ByValue<bool>,
        effects: &mut Effects,
    ) -> Option<Values> {
        let (step, me, needed) = (self.step, self.me, self.committee.all_correct());
        if self.flaw == Some(Flaw::NoConf) {
            return Some(*self.step_mut(step).values.get_or_insert(seen));
        }
        if !self.step_mut(step).conf.has(me) {
            self.cast(Vote::Conf { step, values: seen }, effects);
        }
        let state = self.step_mut(step);
        state.values = state.values.or_else(|| state.conf.union(accepted, needed));
        state.values
    }

    fn toss(&mut self, effects: &mut Effects) -> Option<bool> {
        let (round, step, threshold) = (self.round, self.step, self.threshold);
        let subject = Subject::Coin { round, step };
        let state = self.step_mut(step);
        if !std::mem::replace(&mut state.released, true) {
            effects.jobs.push(Job::Sign(subject));
        }
        effects
            .jobs
            .extend(state.shares.combine(subject, threshold));
        state.coin
    }

    fn cast(&mut self, vote: Vote, effects: &mut Effects) {
        match vote {
            Vote::Estimate { step, .. } => self.step = self.step.max(step),
            Vote::Coin { step, .. } => self.step_mut(step).released = true,
            Vote::Finish { value } => self.decision = Some(value),
            Vote::Relay { .. } | Vote::Aux { .. } | Vote::Conf { .. } => {}
        }
        self.count(self.me, vote);
        self.cast.push(vote);
        effects.votes.push((self.round, vote));
    }

    fn count(&mut self, from: ReplicaId, vote: Vote) {
        match vote {
            Vote::Estimate { step, value } | Vote::Relay { step, value } => {
                self.step_mut(step).bvals[value].insert(from);
                if matches!(vote, Vote::Estimate { .. }) {
                    self.step_mut(step).estimates[value].insert(from);
                }
            }
            Vote::Aux { step, value } => self.step_mut(step).aux.add(from, Values::Only(value)),
            Vote::Conf { step, values } => self.step_mut(step).conf.add(from, values),
            Vote::Coin { step, share } => self.step_mut(step).shares.add(from, share),
            Vote::Finish { value } => {
                self.finishes[value].insert(from);
            }
        }
    }

    fn step_mut(&mut self, step: u8) -> &mut Step {
        let index = usize::from(step);
        if self.steps.len() <= index {
            self.steps.resize_with(index + 1, Step::default);
        }
        &mut self.steps[index]
    }
}
