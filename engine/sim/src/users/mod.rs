//! Users: the client library's own state machines, submitting numbered transactions and following
//! the log, over connections that break and replicas that lie to them.

mod audit;
mod reading;
mod serving;

pub(crate) use serving::{Desk, Intake};

use crate::agenda::Happening;
use crate::clients::INVALID;
use crate::{Random, Simulation};
use alea_client::machine::{Action, Event, Submitter};
use alea_client::{Options, Transactions};
use alea_protocol::{Flaw, Time};
use alea_wire::client::{Command, Reply};
use alea_wire::{Batch, ReplicaId};
use audit::Account;
use rand::Rng;
use reading::{Question, Reader};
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
        }
    }
}

pub(crate) struct User {
    habits: Habits,
    submitter: Submitter,
    /// Per replica.
    lines: Vec<Line>,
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
    replica: ReplicaId,
    number: u32,
}

#[derive(Debug)]
pub(crate) enum UserTask {
    /// A user submits some more.
    Submit(usize),
    Wake(usize, Time),
    Dial(usize, ReplicaId),
    Command(Call, Command, Option<Batch>),
    Reply(Call, Reply),
    /// A faulty replica lets go of one of the requests that it hoards.
    Drip(usize),
    Read(Question),
    Answer(Question, Option<(Reply, Option<Batch>)>),
}

impl Simulation {
    pub(crate) fn add_user(&mut self, habits: Habits) {
        let (user, committee) = (self.users.len(), self.plan.parameters.committee);
        let mut options = Options::default();
        options.bundle = Some(habits.bundle);
        let (parameters, seed) = (self.plan.parameters, self.random.random());
        let mut submitter = Submitter::new(
            parameters,
            self.plan.version,
            &options,
            Some(habits.replica),
            seed,
        );
        if self.config.flaw == Some(Flaw::TrustTrickle) {
            submitter.trust_trickles();
        }
        let follower = (habits.follows).then(|| self.new_reader(0, None));
        self.users.push(User {
            habits,
            submitter,
            lines: vec![Line::default(); committee.size()],
            wake: None,
            account: Account::new(self.checker.blocks.len()),
            readers: [follower, None],
        });
        for replica in committee.replicas() {
            self.later_task(Duration::ZERO, UserTask::Dial(user, replica));
        }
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
            UserTask::Dial(user, replica) => self.dial(user, replica),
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
            let number = user.account.add(is_invalid) as u32;
            let transaction = [&[first][..], &number.to_le_bytes()].concat();
            group.push(&transaction).expect("it is small");
        }
        user.submitter.submit(self.now, group);
        if user.account.submitted() < user.habits.total {
            let delay = self.up_to(Duration::from_secs(2));
            self.later_task(delay, UserTask::Submit(index));
        }
        self.poll_user(index);
    }

    fn poll_user(&mut self, user: usize) {
        let mut actions = Vec::new();
        self.users[user].submitter.poll(self.now, &mut actions);
        for action in actions {
            match action {
                Action::Answer(count, first) => self.audit_answer(user, count, first),
                Action::Settle(..) => unreachable!("users forward no ready-made requests"),
                Action::Close(replica) => self.hang_up(user, replica),
                Action::Search(search) => {
                    self.coverage.add("client_searches", 1);
                    self.users[user].readers[1] =
                        Some(self.new_reader(search.start(), Some(search)));
                }
                Action::StopSearch => self.users[user].readers[1] = None,
            }
        }
        for replica in self.plan.parameters.committee.replicas() {
            while let Some((command, batch)) = self.users[user].submitter.next_frame(replica) {
                if let Some(batch) = &batch {
                    self.audit_sending(user, replica, batch);
                }
                let call = self.call(user, replica);
                self.carry(
                    call,
                    0,
                    Duration::ZERO,
                    UserTask::Command(call, command, batch),
                );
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

    fn call(&self, user: usize, replica: ReplicaId) -> Call {
        let number = self.users[user].lines[replica.index()].number;
        Call {
            user,
            replica,
            number,
        }
    }

    fn is_open(&self, call: Call) -> bool {
        call == self.call(call.user, call.replica) && call.number % 2 == 1
    }

    /// How long something takes between a user and a replica.
    fn trip(&mut self) -> Duration {
        let strays = self.plan.roughness.filter(|_| self.loaded);
        match strays.is_some_and(|roughness| self.random.random_bool(roughness.stray)) {
            true => self.up_to(Duration::from_secs(2)),
            false => self.up_to(Duration::from_millis(10)),
        }
    }

    /// Sends along a connection, after all that was sent in that `direction` before.
    fn carry(&mut self, call: Call, direction: usize, delay: Duration, task: UserTask) {
        let at = self.now + delay + self.trip();
        let clear = &mut self.users[call.user].lines[call.replica.index()].clear[direction];
        *clear = at.max(*clear);
        let delay = *clear - self.now;
        self.later_task(delay, task);
    }

    fn dial(&mut self, user: usize, replica: ReplicaId) {
        if self.nodes[replica.index()].machine.is_none() {
            return self.hang_up(user, replica);
        }
        let line = &mut self.users[user].lines[replica.index()];
        (line.number, line.clear) = (line.number + 1, Default::default());
        self.welcome(self.call(user, replica));
    }

    fn hang_up(&mut self, user: usize, replica: ReplicaId) {
        let state = &mut self.users[user];
        let line = &mut state.lines[replica.index()];
        line.number += line.number % 2;
        state.submitter.handle(self.now, replica, Event::Down);
        if !self.plan.absent.contains(replica) {
            let delay = self.up_to(REDIAL);
            self.later_task(delay, UserTask::Dial(user, replica));
        }
        self.users[user].wake = Some(self.now);
        self.later_task(Duration::ZERO, UserTask::Wake(user, self.now));
    }

    /// Breaks every user's connection to a replica.
    pub(crate) fn drop_users_of(&mut self, replica: ReplicaId) {
        for user in 0..self.users.len() {
            if self.is_open(self.call(user, replica)) {
                self.hang_up(user, replica);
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
            Reply::Answer(_)
            | Reply::Block(_)
            | Reply::Pruned { .. }
            | Reply::Refused { .. }
            | Reply::Busy { .. } => {
                return self.hang_up(call.user, call.replica);
            }
        };
        (self.users[call.user].submitter).handle(self.now, call.replica, event);
        self.poll_user(call.user);
    }
}
