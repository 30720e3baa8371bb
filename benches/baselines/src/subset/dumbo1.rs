//! Dumbo1's subset: a committee of kappa replicas proposes sets of N-f delivered proposals.
//!
//! A replica inputs 1 for a member once it has the set and all its proposals, and 0 only after some
//! agreement decided 1. A correct member's set gets there, so at least one is chosen.

use super::{Core, includes};
use crate::epoch::Context;
use crate::note::{set_from_bytes, set_to_bytes};
use alea_wire::{Committee, ReplicaId, ReplicaSet};

/// The accepted chance that an epoch's committee has no correct member, and stalls.
const FAILURE_CHANCE: f64 = 1e-9;

/// The size of Dumbo1's committee: the smallest that is all faulty with a chance below 10^-9.
/// It is never above f+1.
pub fn kappa(committee: Committee) -> usize {
    let (mut size, mut all_faulty) = (0, 1.0);
    while all_faulty >= FAILURE_CHANCE {
        all_faulty *= (committee.faulty() - size) as f64 / (committee.size() - size) as f64;
        size += 1;
    }
    size
}

pub struct Dumbo1 {
    kappa: usize,
    sets: Vec<Option<ReplicaSet>>,
    offered: bool,
}

impl Dumbo1 {
    pub fn new(committee: Committee) -> Self {
        Self {
            kappa: kappa(committee),
            sets: vec![None; committee.size()],
            offered: false,
        }
    }

    pub fn on_index_set(&mut self, member: ReplicaId, value: &[u8], committee: Committee) {
        let set = value
            .try_into()
            .ok()
            .and_then(|bytes| set_from_bytes(bytes, committee));
        self.sets[member.index()] = set.filter(|set| set.len() >= committee.all_correct());
    }

    pub(super) fn advance(&mut self, core: &mut Core, context: &mut Context) -> Option<Vec<u8>> {
        if core.decided.is_some() {
            return None;
        }
        let members = core.order.as_ref()?[..self.kappa].to_vec();
        for (index, member) in members.iter().enumerate() {
            if self.sets[member.index()].is_some_and(|set| includes(core.delivered, set)) {
                core.input(index, true, context);
            }
        }
        if (0..self.kappa).any(|index| core.decision(index) == Some(true)) {
            (0..self.kappa).for_each(|index| core.input(index, false, context));
            core.decided = members.iter().enumerate().try_fold(
                ReplicaSet::default(),
                |union, (index, member)| {
                    Some(if core.decision(index)? {
                        union.union(self.sets[member.index()]?)
                    } else {
                        union
                    })
                },
            );
        }
        let due = members.contains(&context.me)
            && core.delivered.len() >= context.committee.all_correct();
        (due && !std::mem::replace(&mut self.offered, true))
            .then(|| set_to_bytes(core.delivered).to_vec())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_committees_are_certain_to_hold_a_correct_replica() {
        let sizes = [1, 4, 7, 16, 32, 64, 128].map(|size| kappa(Committee::new(size).unwrap()));
        assert_eq!(sizes, [1, 2, 3, 6, 11, 15, 17]);
    }
}
