//! The votes of one step of a binary agreement, and what they add up to.

use crate::Shares;
use alea_wire::peer::Values;
use alea_wire::{ReplicaId, ReplicaSet};
use std::ops::{Index, IndexMut};

/// One `T` for 0 and one for 1.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ByValue<T>([T; 2]);

impl<T> Index<bool> for ByValue<T> {
    type Output = T;

    fn index(&self, value: bool) -> &T {
        &self.0[usize::from(value)]
    }
}

impl<T> IndexMut<bool> for ByValue<T> {
    fn index_mut(&mut self, value: bool) -> &mut T {
        &mut self.0[usize::from(value)]
    }
}

/// AUX or CONF votes: one set of values from each sender.
#[derive(Clone, Debug, Default)]
pub(super) struct Tally {
    only: ByValue<ReplicaSet>,
    both: ReplicaSet,
}

impl Tally {
    pub(super) fn has(&self, sender: ReplicaId) -> bool {
        let senders = self.only[false].union(self.only[true]).union(self.both);
        senders.contains(sender)
    }

    pub(super) fn add(&mut self, sender: ReplicaId, values: Values) {
        if !self.has(sender) {
            match values {
                Values::Only(value) => self.only[value].insert(sender),
                Values::Both => self.both.insert(sender),
            };
        }
    }

    /// The union of `needed` votes that carry only accepted values, if there are that many.
    pub(super) fn union(&self, accepted: ByValue<bool>, needed: usize) -> Option<Values> {
        let backers = |value: bool| self.only[value].len();
        if let Some(value) = [true, false]
            .into_iter()
            .find(|&value| accepted[value] && backers(value) >= needed)
        {
            return Some(Values::Only(value));
        }
        let all = backers(false) + backers(true) + self.both.len();
        (accepted[false] && accepted[true] && all >= needed).then_some(Values::Both)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Step {
    /// Who entered the step with each value. The BVAL votes are these and the relays.
    pub(super) estimates: ByValue<ReplicaSet>,
    pub(super) bvals: ByValue<ReplicaSet>,
    pub(super) aux: Tally,
    pub(super) conf: Tally,
    /// `vals`, fixed before the coin share is released.
    pub(super) values: Option<Values>,
    pub(super) released: bool,
    pub(super) shares: Shares,
    pub(super) coin: Option<bool>,
}

impl Step {
    pub(super) fn accepted(&self, needed: usize) -> ByValue<bool> {
        ByValue(self.bvals.0.map(|senders| senders.len() >= needed))
    }
}
