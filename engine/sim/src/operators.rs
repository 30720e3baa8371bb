//! Operators. Under load they vote for random changes of members. Afterwards they may vote the faulty
//! members out, and maybe a new one in, and that change must be made.

use crate::epoch::{contact, node_of};
use crate::plan::Nature;
use crate::{Simulation, pick};
use alea_protocol::members::Status;
use alea_protocol::{Event, Time};
use alea_wire::limits::BATCH_BYTES_LOWEST;
use alea_wire::membership::{Ballot, Body, Change, ReconfigMessage};
use alea_wire::{Committee, Version};
use rand::Rng;
use std::time::Duration;

const MEMBERS_MAX: usize = 10;
const NODES_MAX: usize = 32;

/// Under load, how much longer they wait for a change that has begun.
const ATTEMPT_PATIENCE: Duration = Duration::from_secs(6);

/// After the load, operators whose change has not begun vote again after this long, and then wait
/// twice as long each time. One that has begun must end by itself: new votes would hide a stall.
const REVOTE_AFTER: Duration = Duration::from_secs(5);

/// What the operators have agreed to vote for in an epoch.
struct Wish {
    epoch: usize,
    ballot: Ballot,
    /// The nodes whose vote for it is not ordered yet, each with the number of that vote.
    voters: Vec<(usize, Option<u64>)>,
    until: Time,
    is_last: bool,
}

#[derive(Default)]
pub(crate) struct Operators {
    wish: Option<Wish>,
    revotes: u32,
    /// Whether the change after the load is made.
    pub have_tidied: bool,
    /// What honest nodes have voted for, and in which epoch.
    pub votes: Vec<(usize, usize, Change)>,
}

impl Operators {
    pub fn wish(&self) -> Option<Ballot> {
        self.wish.as_ref().map(|it| it.ballot.clone())
    }
}

impl Simulation {
    pub(crate) fn operate(&mut self) {
        let epoch = self.last_epoch();
        if let Some(made) = self.operators.wish.take_if(|it| it.epoch < epoch) {
            // One that lost its disk during the change has no share, and needs another change.
            let key = (self.present().membership.epoch_config()).map(|it| it.group_key);
            let is_whole = |&node: &usize| {
                let state = &self.nodes[node];
                self.is_sound(node) && [state.share, state.data.next_share].contains(&key)
            };
            self.operators.have_tidied = made.is_last && self.present().nodes.iter().all(is_whole);
        }
        let is_due = |wish: &Wish| {
            let is_late = match self.has_begun(wish) {
                true => self.loaded && self.now > wish.until + ATTEMPT_PATIENCE,
                false => self.now > wish.until,
            };
            wish.is_last == self.loaded || is_late
        };
        let has_work = self.loaded || (self.plan.tidies && !self.operators.have_tidied);
        if has_work && self.operators.wish.as_ref().is_none_or(is_due) {
            self.make_wish();
        }
        self.cast_votes();
        if !self.loaded {
            (0..self.nodes.len()).for_each(|node| self.help_if_lost(node));
            self.help_lost_users();
        }
    }

    fn has_begun(&self, wish: &Wish) -> bool {
        let mut statuses = self.correct().filter_map(|it| self.membership_at(it));
        statuses.any(|it| match (&it.pending.attempt, &wish.ballot) {
            (Some((change, ..)), Ballot::For(wished)) => {
                it.pending.epoch.0 as usize == wish.epoch && change == wished
            }
            _ => false,
        })
    }

    fn make_wish(&mut self) {
        let mut voters = self.present().nodes.clone();
        voters.retain(|&node| self.nodes[node].liar.is_none());
        let (ballot, patience) = if !self.loaded {
            self.operators.revotes += 1;
            let members = self.present().membership.members.iter();
            let unsound = members.filter(|it| !self.is_sound(node_of(&it.1)));
            let mut change = Change {
                remove: unsound.map(|it| it.0).collect(),
                ..Change::default()
            };
            if self.nodes.len() < NODES_MAX && self.random.random() {
                change.add.push(contact(self.add_learner(Nature::Correct)));
            }
            (
                Ballot::For(change),
                REVOTE_AFTER * (1 << self.operators.revotes.min(6)),
            )
        } else if self.random.random_ratio(1, 12) {
            (Ballot::Withdraw, self.up_to(Duration::from_secs(1)))
        } else {
            // Now and then too few are for it.
            if self.random.random_ratio(1, 6) {
                voters.truncate(self.random.random_range(0..=voters.len()));
            }
            (
                Ballot::For(self.draw_change()),
                self.up_to(Duration::from_secs(6)),
            )
        };
        self.wish_for(ballot, voters, patience);
    }

    pub(crate) fn wish_for(&mut self, ballot: Ballot, voters: Vec<usize>, patience: Duration) {
        self.operators.wish = Some(Wish {
            epoch: self.last_epoch(),
            ballot,
            voters: voters.into_iter().map(|node| (node, None)).collect(),
            until: self.now + patience,
            is_last: !self.loaded,
        });
    }

    /// Its `cluster.toml` may be one epoch old.
    fn add_learner(&mut self, nature: Nature) -> usize {
        let age = usize::from(self.loaded && self.random.random_ratio(1, 3));
        let node = self.add_node(
            self.nodes.len(),
            nature,
            self.last_epoch().saturating_sub(age),
        );
        self.launch_node(node);
        node
    }

    /// A change after which at most f members are faulty.
    fn draw_change(&mut self) -> Change {
        let has_room = self.nodes.len() < NODES_MAX;
        loop {
            // Mostly those go who would hold the change up.
            let share = pick(&mut self.random, &[0.0, 0.0, 0.2, 0.2, 0.3, 1.0]);
            let (mut remove, mut natures) = (Vec::new(), Vec::new());
            for (id, key) in self.present().membership.members.clone() {
                let state = &self.nodes[node_of(&key)];
                let share = if state.process.is_none() { 0.7 } else { share };
                let share = if state.liar.is_some() { 0.3 } else { share };
                match self.random.random_bool(share) {
                    true => remove.push(id),
                    false => natures.push(state.nature.clone()),
                }
            }
            let stay = natures.len();
            let added = pick(
                &mut self.random,
                &[0, remove.len(), remove.len(), remove.len(), 1, 3],
            );
            for _ in (0..added).filter(|_| has_room) {
                natures.push(match self.random.random_ratio(1, 4) {
                    true => self.plan.draw_nature(&mut self.random, &self.config),
                    false => Nature::Correct,
                });
            }
            let faulty = natures.iter().filter(|it| **it != Nature::Correct).count();
            let committee =
                Committee::new(natures.len()).filter(|it| it.size() <= MEMBERS_MAX.max(stay));
            if committee.is_none_or(|it| faulty > it.faulty()) {
                continue;
            }
            let bytes = (BATCH_BYTES_LOWEST << self.random.random_range(0..2)) as u32;
            let add = natures.drain(stay..).map(|it| self.add_learner(it));
            return Change {
                add: add.map(contact).collect(),
                remove,
                batch_bytes_max: self.random.random_ratio(1, 4).then_some(bytes),
            };
        }
    }

    /// Each operator does as `alea member vote` does, at a moment of its own.
    pub(crate) fn cast_votes(&mut self) {
        let Some(mut wish) = self.operators.wish.take() else {
            return;
        };
        wish.voters.retain_mut(|(node, number)| {
            let process = self.process(*node).filter(|it| it.epoch == wish.epoch);
            let Some((seat, status)) =
                process.and_then(|it| Some((it.seat, it.membership.as_ref()?)))
            else {
                return true;
            };
            let id = self.epochs[wish.epoch].membership.members[seat.index()].0;
            let last = status.pending.votes.iter().find(|it| it.0 == id);
            if number.is_some_and(|number| last.is_some_and(|it| number <= it.1)) {
                return false;
            }
            if self.random.random() {
                if let (Ballot::For(change), None) = (&wish.ballot, *number) {
                    (self.operators.votes).push((*node, wish.epoch, change.clone()));
                }
                let number = *number.get_or_insert(self.vote_number());
                let vote = self.sign(*node, number, Body::Vote(wish.ballot.clone()));
                self.handle(*node, Event::Reconfig(Box::new(vote)));
            }
            true
        });
        self.operators.wish = Some(wish);
    }

    /// At first all vote as a release that knows only version 2 did.
    pub(crate) fn vote_number(&self) -> u64 {
        let is_upgraded = self.spent > 0.3 || self.plan.version == Version::LATEST;
        let lowest = ReconfigMessage::lowest_vote(Version::LATEST) * u64::from(is_upgraded);
        lowest + self.now.as_micros() as u64
    }

    /// Gives the present `cluster.toml` to a node that knows nobody who could tell it more. A member
    /// with its disk must never need that.
    fn help_if_lost(&mut self, node: usize) {
        let (state, last) = (&self.nodes[node], self.last_epoch());
        let is_behind = state.data.epoch < last && state.id == node;
        let Some(process) = self.process(node).filter(|_| is_behind) else {
            return;
        };
        let is_member = self.present().seat_of(node).is_some();
        let helps = |&other: &usize| {
            self.is_sound(other)
                && self.nodes[other].data.epoch > process.epoch
                && self.knows(other, node)
        };
        if (state.wiped.is_some() || !is_member)
            && (process.status != Status::Learner || is_member)
            && self.now > process.started + REVOTE_AFTER
            && !self.contacts(node).iter().any(helps)
        {
            self.coverage.add("newer_files", 1);
            self.nodes[node].file = last;
            self.crash(node, false);
            self.start(node);
        }
    }
}
