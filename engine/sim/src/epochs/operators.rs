//! The people around a cluster: clients who submit, and operators who vote.

use super::ceremony::contact;
use super::host::{Nature, host_of};
use super::{Task, World};
use crate::clients::request;
use alea_protocol::members::{Membership, Status};
use alea_protocol::{Event, Machine, Time};
use alea_wire::limits::BATCH_BYTES_LOWEST;
use alea_wire::membership::{Ballot, Body, Change, Epoch};
use alea_wire::{Batch, Committee};
use alea_wire::{Version, membership::ReconfigMessage};
use rand::Rng;
use rand::seq::IndexedRandom;
use std::collections::BTreeSet;
use std::time::Duration;

const MEMBERS_MAX: usize = 10;
const HOSTS_MAX: usize = 24;

/// When a client sends a request again, to any member.
const RESEND_AFTER: Duration = Duration::from_secs(1);

/// In the calm, operators whose change has not begun vote again after this long, and then wait twice
/// as long each time. One that has begun must end by itself: new votes would hide a stall.
const REVOTE_AFTER: Duration = Duration::from_secs(5);

/// What the operators have agreed to vote for in an epoch.
struct Wish {
    epoch: Epoch,
    ballot: Ballot,
    /// The hosts whose vote for it is not ordered yet, each with the number of that vote.
    voters: Vec<(usize, Option<u64>)>,
    until: Time,
    is_last: bool,
}

#[derive(Default)]
pub(super) struct Operators {
    wish: Option<Wish>,
    revotes: u32,
    /// The epoch that the change in the calm began.
    pub last_epoch: Option<Epoch>,
    /// The requests that are not ordered yet, and when each is sent next.
    pub requests: Vec<(Batch, Time)>,
    /// The hosts that an operator has given a newer `cluster.toml`.
    helped: BTreeSet<(usize, Epoch)>,
}

impl Operators {
    pub fn wish(&self) -> Option<Ballot> {
        self.wish.as_ref().map(|it| it.ballot.clone())
    }
}

impl World {
    /// The latest epoch.
    pub(super) fn present(&self) -> Membership {
        self.membership(self.audit.handovers.clone())
    }

    pub(super) fn submit(&mut self) {
        let batch = request(
            &mut self.random,
            Some(self.audit.end().requests),
            b"transaction",
            1,
        );
        self.operators.requests.push((batch, Time::ZERO));
    }

    /// A request stays with its client, so one that an epoch leaves undelivered is sent again.
    pub(super) fn send_requests(&mut self) {
        if self.calm_since.is_none() && self.operators.requests.len() < 8 {
            (0..self.random.random_range(0..3)).for_each(|_| self.submit());
        }
        let mut requests = std::mem::take(&mut self.operators.requests);
        let oldest =
            (self.audit.end().requests).saturating_sub(self.plan.parameters.anchor_lifetime());
        requests.retain(|(batch, _)| {
            let request = batch.summaries()[0];
            !self.audit.ordered.contains(&request.id) && request.anchor >= Some(oldest)
        });
        let takes = |&host: &usize| self.process(host).is_some_and(|it| it.machine.has_room());
        let entrances = Vec::from_iter((0..self.hosts.len()).filter(takes));
        for (batch, due) in &mut requests {
            if let Some(&host) = entrances
                .choose(&mut self.random)
                .filter(|_| *due <= self.now)
            {
                *due = self.now + RESEND_AFTER;
                let delay = self.up_to(super::TICK);
                self.schedule(host, delay, Task::Handle(Event::Submit(batch.clone())));
            }
        }
        self.operators.requests = requests;
    }

    pub(super) fn operate(&mut self) {
        let (membership, is_calm) = (self.present(), self.calm_since.is_some());
        if let Some(made) = self
            .operators
            .wish
            .take_if(|it| it.epoch < membership.epoch())
        {
            // One that lost its disk during the change has no share, and needs another change.
            let key = membership.epoch_config().map(|it| it.group_key);
            let is_whole = |member: &(_, _)| {
                let host = &self.hosts[host_of(&member.1)];
                self.is_sound(host_of(&member.1))
                    && [host.share, host.data.next_share].contains(&key)
            };
            if made.is_last && membership.members.iter().all(is_whole) {
                self.operators.last_epoch = Some(membership.epoch());
                self.submit();
            }
        }
        let is_due = |wish: &Wish| {
            wish.is_last != is_calm || (self.now > wish.until && !(is_calm && self.has_begun(wish)))
        };
        if self.operators.last_epoch.is_none() && self.operators.wish.as_ref().is_none_or(is_due) {
            self.make_wish(&membership, is_calm);
        }
        self.cast_votes();
        if is_calm {
            self.help_the_lost();
        }
    }

    fn has_begun(&self, wish: &Wish) -> bool {
        let sound = (0..self.hosts.len()).filter(|&it| self.is_sound(it));
        let mut membership_statuses =
            sound.filter_map(|it| self.process(it)?.membership_status.as_ref());
        membership_statuses.any(|it| match (&it.pending.attempt, &wish.ballot) {
            (Some((change, ..)), Ballot::For(wished)) => {
                it.pending.epoch == wish.epoch && change == wished
            }
            _ => false,
        })
    }

    /// Whether a host runs and does not lie.
    pub(super) fn is_sound(&self, host: usize) -> bool {
        self.hosts[host].is_honest() && !self.hosts[host].is_gone
    }

    fn make_wish(&mut self, membership: &Membership, is_last: bool) {
        let hosts = Vec::from_iter(membership.members.iter().map(|it| host_of(&it.1)));
        let (ballot, patience) = if is_last {
            self.operators.revotes += 1;
            let unsound = membership
                .members
                .iter()
                .filter(|it| !self.is_sound(host_of(&it.1)));
            let remove = unsound.map(|it| it.0).collect();
            let learner = (self.hosts.len() < HOSTS_MAX && self.random.random())
                .then(|| self.add_host(Nature::Correct, membership.handovers.clone()));
            let change = Change {
                add: learner.map(contact).into_iter().collect(),
                remove,
                ..Change::default()
            };
            (
                Ballot::For(change),
                REVOTE_AFTER * (1 << self.operators.revotes.min(6)),
            )
        } else if self.random.random_ratio(1, 12) {
            (Ballot::Withdraw, self.up_to(Duration::from_secs(1)))
        } else {
            (
                Ballot::For(self.draw_change(membership)),
                self.up_to(Duration::from_secs(8)),
            )
        };
        // Now and then too few are for it.
        let mut voters = Vec::from_iter(hosts.into_iter().filter(|&it| self.hosts[it].is_honest()));
        if !is_last && self.random.random_ratio(1, 6) {
            voters.truncate(self.random.random_range(0..=voters.len()));
        }
        self.operators.wish = Some(Wish {
            epoch: membership.epoch(),
            ballot,
            voters: voters.into_iter().map(|host| (host, None)).collect(),
            until: self.now + patience,
            is_last,
        });
    }

    /// A change after which at most f members are faulty.
    fn draw_change(&mut self, membership: &Membership) -> Change {
        let has_room = self.hosts.len() < HOSTS_MAX;
        loop {
            // Mostly those go who would hold the change up.
            let share = *[0.0, 0.0, 0.2, 0.2, 0.5, 1.0]
                .choose(&mut self.random)
                .expect("not empty");
            let (mut remove, mut natures) = (Vec::new(), Vec::new());
            for (id, key) in &membership.members {
                let host = &self.hosts[host_of(key)];
                let hinders = host.process.is_none() || !host.is_honest();
                match self.random.random_bool(if hinders { 0.6 } else { share }) {
                    true => remove.push(*id),
                    false => natures.push(host.nature),
                }
            }
            let stay = natures.len();
            let added = *[0, remove.len(), remove.len(), 1, 3]
                .choose(&mut self.random)
                .expect("not empty");
            for _ in (0..added).filter(|_| has_room) {
                let is_odd = self.random.random_ratio(1, 4);
                natures.push(if is_odd {
                    self.draw_nature()
                } else {
                    Nature::Correct
                });
            }
            let faulty = natures.iter().filter(|it| **it != Nature::Correct).count();
            let committee =
                Committee::new(natures.len()).filter(|it| it.size() <= MEMBERS_MAX.max(stay));
            if committee.is_none_or(|it| faulty > it.faulty()) {
                continue;
            }
            let known = membership
                .handovers
                .len()
                .saturating_sub(self.random.random_range(0..3) / 2);
            let add = natures[stay..]
                .iter()
                .map(|&it| contact(self.add_host(it, membership.handovers[..known].to_vec())));
            let add = add.collect();
            let bytes = (BATCH_BYTES_LOWEST << self.random.random_range(0..2)) as u32;
            return Change {
                add,
                remove,
                batch_bytes_max: self.random.random_ratio(1, 4).then_some(bytes),
            };
        }
    }

    /// Each operator does as `alea member vote` does, at a moment of its own.
    fn cast_votes(&mut self) {
        let Some(mut wish) = self.operators.wish.take() else {
            return;
        };
        wish.voters.retain_mut(|(host, number)| {
            let process = self
                .process(*host)
                .filter(|it| it.membership.epoch() == wish.epoch);
            let Some((process, membership_status)) =
                process.and_then(|it| Some((it, it.membership_status.as_ref()?)))
            else {
                return true;
            };
            let id = process.membership.members[process.seat.index()].0;
            let last = membership_status
                .pending
                .votes
                .iter()
                .find(|it| it.0 == id)
                .map_or(0, |it| it.1);
            if number.is_some_and(|number| number <= last) {
                return false;
            }
            if self.random.random() {
                self.audit.on_vote(*host, wish.epoch, &wish.ballot);
                // At first they vote as a release that knows only version 2 did.
                let is_upgraded = self.now > self.plan.load_time / 2;
                let lowest = u64::from(is_upgraded) * ReconfigMessage::lowest_vote(Version::LATEST);
                let number = *number.get_or_insert(lowest + self.now.as_millis() as u64);
                self.submit_reconfig(*host, number, Body::Vote(wish.ballot.clone()));
            }
            true
        });
        self.operators.wish = Some(wish);
    }

    /// Gives the present `cluster.toml` to a host that knows nobody who could tell it more. A member
    /// with its disk must never need that.
    fn help_the_lost(&mut self) {
        let present = self.present();
        for host in 0..self.hosts.len() {
            let Some(process) = self
                .process(host)
                .filter(|it| it.membership.epoch() < present.epoch())
            else {
                continue;
            };
            let is_member = present.members.iter().any(|it| host_of(&it.1) == host);
            let is_excused = self.hosts[host].was_wiped || !is_member;
            let helps = |&other: &usize| {
                let is_later =
                    |it: &super::host::Process| it.membership.epoch() > process.membership.epoch();
                self.is_sound(other)
                    && self
                        .process(other)
                        .is_some_and(|it| is_later(it) && it.knows(host))
            };
            let is_lost = is_excused && process.contacts().filter(helps).count() == 0;
            let is_wanted = process.status != Status::Learner || is_member;
            let has_waited = self.now > process.started + REVOTE_AFTER;
            if is_lost
                && is_wanted
                && has_waited
                && self.operators.helped.insert((host, present.epoch()))
            {
                self.coverage.add("newer_files", 1);
                self.hosts[host].file.clone_from(&present.handovers);
                self.stop(host);
                self.schedule(host, Duration::ZERO, Task::Start);
            }
        }
    }
}
