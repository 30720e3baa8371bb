//! Users: the client library's own state machines, submitting numbered transactions and following
//! the log, over connections that break and replicas that lie to them.

mod audit;
mod reading;
mod serving;

pub(crate) use serving::{Desk, Intake};

use crate::adversary::{Kind, Treatment};
use crate::agenda::Happening;
use crate::clients::INVALID;
use crate::{Random, Simulation};
use alea_client::machine::{Action, Event, Submitter};
use alea_client::{Options, Transactions};
use alea_protocol::{Flaw, Time};
use alea_wire::client::{Command, Reply};
use alea_wire::{Batch, ReplicaId, RequestBuilder};
use audit::Account;
use rand::Rng;
use reading::{Question, Reader};
use std::collections::BTreeMap;
use std::time::Duration;

const REDIAL: Duration = Duration::from_millis(700);

/// What a user does.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Habits {
    pub replica: ReplicaId,
    pub bundle: usize,
    /// The most transactions that it submits at once, and in all.
    pub burst: usize,
    pub total: usize,
    /// Whether the application refuses some of them.
    pub errs: bool,
    /// Whether it also reads the whole log.
    pub follows: bool,
    /// Whether it sends each transaction as a ready-made request, as the gateway does.
    pub forwards: bool,
}

impl Habits {
    pub fn draw(replica: ReplicaId, batch_size: usize, random: &mut Random) -> Self {
        Self {
            replica,
            bundle: [1, 1, 3][random.random_range(0..3)],
            burst: [2, 8, 48, 48][random.random_range(0..4)],
            total: (10 * batch_size).min(48),
            errs: random.random_ratio(1, 4),
            follows: random.random(),
            forwards: random.random_ratio(1, 3),
        }
    }
}

pub(crate) struct User {
    habits: Habits,
    submitter: Submitter,
    /// The latest epoch that it knows of.
    epoch: usize,
    /// By node.
    lines: BTreeMap<usize, Line>,
    wake: Option<Time>,
    account: Account,
    /// The one that follows the log, and the one that searches it.
    readers: [Option<Reader>; 2],
}

/// The connections of one user to one replica. Each keeps its order in both directions.
#[derive(Clone, Copy, Default)]
struct Line {
    /// The present one's number, which is odd while it is open.
    number: u32,
    /// When the last thing sent to the replica, and to the user, arrives.
    clear: [Time; 2],
}

/// One connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Call {
    user: usize,
    node: usize,
    number: u32,
}

#[derive(Debug)]
pub(crate) enum UserTask {
    /// A user submits some more.
    Submit(usize),
    Wake(usize, Time),
    Dial(usize, usize),
    Command(Call, Command, Option<Batch>),
    Reply(Call, Reply),
    /// A faulty replica lets go of one of the requests that it hoards.
    Drip(usize),
    Read(Question),
    Answer(Question, Option<(Reply, Option<Batch>)>),
}

impl Simulation {
    pub(crate) fn add_user(&mut self, habits: Habits) {
        let (user, mut options) = (self.users.len(), Options::default());
        options.bundle = Some(habits.bundle);
        let (parameters, seed) = (self.plan.parameters, self.random.random());
        let (version, first) = (self.plan.version, Some(habits.replica));
        let mut submitter = Submitter::new(parameters, version, &options, first, seed);
        if self.config.flaw == Some(Flaw::TrustTrickle) {
            submitter.trust_trickles();
        }
        let follower = (habits.follows).then(|| self.new_reader(0, 0, None));
        self.users.push(User {
            habits,
            submitter,
            epoch: 0,
            lines: BTreeMap::new(),
            wake: None,
            account: Account::new(self.checker.blocks.len()),
            readers: [follower, None],
        });
        self.dial_all(user);
        let delay = self.up_to(Duration::from_millis(600));
        self.later_task(delay, UserTask::Submit(user));
        self.poll_user(user);
    }

    fn later_task(&mut self, delay: Duration, task: UserTask) {
        (self.agenda).add(self.now + delay, Happening::User(Box::new(task)));
    }

    pub(crate) fn run_task(&mut self, task: UserTask) {
        match task {
            UserTask::Submit(user) if self.loaded => self.submit_more(user),
            UserTask::Wake(user, at) if self.users[user].wake == Some(at) => {
                self.users[user].wake = None;
                self.poll_user(user);
            }
            UserTask::Dial(user, node) => self.dial(user, node),
            UserTask::Command(call, command, batch) if self.is_open(call) => {
                self.serve(call, command, batch);
            }
            UserTask::Reply(call, reply) if self.is_open(call) => self.hear(call, reply),
            UserTask::Drip(node) => self.drip(node),
            UserTask::Read(question) => self.serve_read(question),
            UserTask::Answer(question, answer) => self.hear_read(question, answer),
            UserTask::Submit(_)
            | UserTask::Wake(..)
            | UserTask::Command(..)
            | UserTask::Reply(..) => {}
        }
    }

    fn submit_more(&mut self, index: usize) {
        let (user, mut group) = (&mut self.users[index], Transactions::new());
        let most = (user.habits.burst).min(user.habits.total - user.account.submitted());
        for _ in 0..self.random.random_range(most.div_ceil(2)..=most) {
            let is_invalid = user.habits.errs && self.random.random_ratio(1, 10);
            let first = if is_invalid { INVALID } else { 0 };
            let is_keyed = user.habits.forwards && self.random.random();
            let number = user.account.add(is_invalid, is_keyed) as u32;
            let transaction = [&[first][..], &number.to_le_bytes()].concat();
            if !user.habits.forwards {
                group.push(&transaction).expect("it is small");
                continue;
            }
            let mut request = match is_keyed {
                true => RequestBuilder::keyed(self.random.random()),
                false => RequestBuilder::new(self.random.random(), Some(user.submitter.anchor())),
            };
            request.push(&transaction).expect("it is small");
            (user.submitter).forward(self.now, Batch::new(request.request()));
        }
        if !user.habits.forwards {
            user.submitter.submit(self.now, group);
        }
        if user.account.submitted() < user.habits.total {
            let delay = self.up_to(Duration::from_secs(2));
            self.later_task(delay, UserTask::Submit(index));
        }
        self.poll_user(index);
    }

    fn poll_user(&mut self, user: usize) {
        let mut actions = Vec::new();
        self.users[user].submitter.poll(self.now, &mut actions);
        let epoch = self.users[user].epoch;
        for action in actions {
            match action {
                Action::Answer(count, first) => self.audit_answer(user, count, first),
                Action::Settle(ticket, outcome) => self.audit_outcome(user, ticket, outcome),
                Action::Close(seat) => self.hang_up(user, self.epochs[epoch].nodes[seat.index()]),
                Action::Search(search) => {
                    self.coverage.add("client_searches", 1);
                    self.users[user].readers[1] =
                        Some(self.new_reader(epoch, search.start(), Some(search)));
                }
                Action::StopSearch => self.users[user].readers[1] = None,
            }
        }
        for seat in self.epochs[epoch].parameters.committee.replicas() {
            while let Some((command, batch)) = self.users[user].submitter.next_frame(seat) {
                let node = self.epochs[epoch].nodes[seat.index()];
                if let Some(batch) = &batch {
                    self.audit_sending(user, node, batch);
                }
                let call = self.call(user, node);
                let task = UserTask::Command(call, command, batch);
                self.carry(call, 0, Duration::ZERO, task);
            }
        }
        let reading = [0, 1].map(|reader| self.poll_reader(user, reader));
        let state = &mut self.users[user];
        let deadlines = reading.into_iter().chain([state.submitter.deadline()]);
        if let Some(deadline) = deadlines.flatten().min() {
            let at = deadline.max(self.now + Duration::from_millis(1));
            if state.wake.is_none_or(|wake| at < wake) {
                state.wake = Some(at);
                self.later_task(at - self.now, UserTask::Wake(user, at));
            }
        }
    }

    fn call(&self, user: usize, node: usize) -> Call {
        let number = self.users[user].lines.get(&node).map_or(0, |it| it.number);
        Call { user, node, number }
    }

    fn is_open(&self, call: Call) -> bool {
        call == self.call(call.user, call.node) && call.number % 2 == 1
    }

    /// How long something takes between a user and a replica.
    fn trip(&mut self) -> Duration {
        self.up_to(Duration::from_millis(10)) + self.straying()
    }

    /// Sends along a connection, after all that was sent in that `direction` before.
    fn carry(&mut self, call: Call, direction: usize, delay: Duration, task: UserTask) {
        let at = self.now + delay + self.trip();
        let line = self.users[call.user].lines.entry(call.node).or_default();
        let clear = &mut line.clear[direction];
        *clear = at.max(*clear);
        let delay = *clear - self.now;
        self.later_task(delay, task);
    }

    fn dial_all(&mut self, user: usize) {
        for node in self.epochs[self.users[user].epoch].nodes.clone() {
            self.later_task(Duration::ZERO, UserTask::Dial(user, node));
        }
    }

    /// A node that is in a later epoch gives the handovers in place of a welcome.
    fn dial(&mut self, user: usize, node: usize) {
        let known = self.users[user].epoch;
        if self.epochs[known].seat_of(node).is_none() || self.is_open(self.call(user, node)) {
            return;
        }
        let tells = self.treatment(node, self.target(user), Kind::Handover) == Treatment::Send;
        match self.process(node).map(|it| it.epoch) {
            Some(epoch) if epoch > known && tells => self.regroup(user, epoch),
            Some(epoch) if epoch == known => {
                let line = self.users[user].lines.entry(node).or_default();
                (line.number, line.clear) = (line.number + 1, Default::default());
                self.welcome(self.call(user, node));
            }
            _ => self.hang_up(user, node),
        }
    }

    /// A scheme treats a user like the founder of the same number.
    fn target(&self, user: usize) -> usize {
        user % self.config.replicas
    }

    fn regroup(&mut self, user: usize, epoch: usize) {
        let state = &mut self.users[user];
        let (old, new) = (&self.epochs[state.epoch], &self.epochs[epoch]);
        let seat_of = |seat: ReplicaId| new.seat_of(old.nodes[seat.index()]);
        let seed = self.random.random();
        (state.submitter).regroup(self.now, new.parameters, new.version, seat_of, seed);
        (state.lines.values_mut()).for_each(|line| line.number += line.number % 2);
        state.epoch = epoch;
        self.coverage.add("users_regrouped", 1);
        self.regroup_readers(user);
        self.dial_all(user);
    }

    /// Gives the present `cluster.toml` to users whose members have all been replaced.
    pub(crate) fn help_lost_users(&mut self) {
        for user in 0..self.users.len() {
            let known = self.users[user].epoch;
            let can_tell =
                |&node: &usize| self.is_sound(node) && self.nodes[node].data.epoch > known;
            if known < self.last_epoch() && !self.epochs[known].nodes.iter().any(can_tell) {
                self.regroup(user, self.last_epoch());
            }
        }
    }

    fn tell_user(&mut self, user: usize, node: usize, event: Event) {
        let state = &mut self.users[user];
        let seat = self.epochs[state.epoch].seat_of(node);
        (state.submitter).handle(self.now, seat.expect("it calls only members"), event);
    }

    fn hang_up(&mut self, user: usize, node: usize) {
        let line = self.users[user].lines.entry(node).or_default();
        line.number += line.number % 2;
        self.tell_user(user, node, Event::Down);
        if !self.nodes[node].is_gone {
            let delay = self.up_to(REDIAL);
            self.later_task(delay, UserTask::Dial(user, node));
        }
        self.users[user].wake = Some(self.now);
        self.later_task(Duration::ZERO, UserTask::Wake(user, self.now));
    }

    /// Breaks every user's connection to a node.
    pub(crate) fn drop_users_of(&mut self, node: usize) {
        for user in 0..self.users.len() {
            if self.is_open(self.call(user, node)) {
                self.hang_up(user, node);
            }
        }
    }

    fn hear(&mut self, call: Call, reply: Reply) {
        let event = match reply {
            Reply::Welcome {
                batch_size, ledger, ..
            } => {
                let batch_size = batch_size.max(1) as usize;
                Event::Up { batch_size, ledger }
            }
            Reply::Receipts { requests, receipts } => Event::Receipts { requests, receipts },
            Reply::Status(status) => Event::Status(status),
            Reply::Busy { ticket } => Event::Busy(ticket),
            Reply::Answer(_) | Reply::Block(_) | Reply::Pruned { .. } | Reply::Refused { .. } => {
                return self.hang_up(call.user, call.node);
            }
        };
        self.tell_user(call.user, call.node, event);
        self.poll_user(call.user);
    }
}
