//! Holds what users were told, and what became of their transactions, against the one log.

use super::Intake;
use crate::{Promise, Simulation, Table};
use alea_client::{Block, Error};
use alea_protocol::Time;
use alea_wire::client::Outcome;
use alea_wire::{Batch, RequestId};
use std::ops::Range;
use std::time::Duration;

/// Once messages flow, how long a user's oldest request may lie with a replica that holds it back.
const CENSORED_MAX: Duration = Duration::from_secs(30);

/// One user's transactions, by their numbers.
#[derive(Default)]
pub(super) struct Account {
    pub transactions: Vec<Transaction>,
    /// Those in each request that was sent.
    requests: Table<RequestId, Range<usize>>,
    /// How many of the first have their answer, and how many in all.
    answered: usize,
    answers: usize,
    /// The number after the highest that is ordered.
    reached: usize,
    /// How many blocks of the one log were searched for them.
    audited: usize,
    /// The replica that the user last submitted to, and since when it has.
    entrance: Option<(usize, Time)>,
    /// How many blocks it has read.
    blocks_read: usize,
}

#[derive(Clone, Default)]
pub(super) struct Transaction {
    is_invalid: bool,
    /// A keyed one may be ordered again once its key has left the window.
    is_keyed: bool,
    is_answered: bool,
    /// Whether it was sent in one request with an invalid one.
    is_tainted: bool,
    first_sent: Option<Time>,
    /// Whether it is ready-made and lies with a replica that proposes, wherever its user went next.
    pub is_safe: bool,
    positions: Vec<u64>,
    /// Whether the user was told that it will never be ordered from then on.
    is_given_up: bool,
}

impl Account {
    pub(super) fn new(blocks: usize) -> Self {
        Self {
            audited: blocks,
            ..Self::default()
        }
    }

    pub(super) fn submitted(&self) -> usize {
        self.transactions.len()
    }

    /// Replicas may each name another position for a key that outlived its window, so that one is
    /// owed no answer. The gateway's own timeout ends it.
    fn oldest_owed(&self) -> Option<(usize, &Transaction)> {
        let mut rest = self.transactions.iter().enumerate().skip(self.answered);
        rest.find(|(_, it)| !it.is_answered && it.positions.len() < 2)
    }

    /// Returns the new transaction's number.
    pub(super) fn add(&mut self, is_invalid: bool, is_keyed: bool) -> usize {
        self.transactions.push(Transaction {
            is_invalid,
            is_keyed,
            ..Transaction::default()
        });
        self.transactions.len() - 1
    }
}

impl Simulation {
    pub(super) fn audit_sending(&mut self, user: usize, to: usize, batch: &Batch) {
        let is_safe = self.users[user].habits.forwards && self.intake_of(to) == Intake::Propose;
        let account = &mut self.users[user].account;
        if let Some((before, _)) = account.entrance.take_if(|(replica, _)| *replica != to) {
            let name = match self.nodes[before].liar.is_some() {
                true => "faulty_replicas_left",
                false => "correct_replicas_left",
            };
            self.coverage.add(name, 1);
        }
        account.entrance.get_or_insert((to, self.now));
        for (request, summary) in batch.requests().zip(batch.summaries()) {
            let first = request.transactions().next().and_then(<[u8]>::last_chunk);
            let first = u32::from_le_bytes(*first.expect("it is numbered")) as usize;
            let numbers = first..first + summary.transactions as usize;
            let sent = &mut account.transactions[numbers.clone()];
            let is_tainted = sent.iter().any(|transaction| transaction.is_invalid);
            for transaction in sent {
                transaction.is_tainted |= is_tainted;
                transaction.first_sent.get_or_insert(self.now);
                transaction.is_safe |= is_safe;
            }
            account.requests.insert(summary.id, numbers);
        }
    }

    /// Each transaction is ordered at most once, in its user's order, and not once it is given up.
    fn audit_log(&mut self, user: usize) {
        let is_single = self.users[user].habits.forwards;
        let has_faulty = (self.nodes.iter()).any(|it| it.liar.is_some() || it.wiped.is_some());
        let keeps_order = !is_single && (self.plan.version.has_predecessors() || !has_faulty);
        let (account, mut broken) = (&mut self.users[user].account, None);
        let blocks = &self.checker.blocks[account.audited..];
        account.audited += blocks.len();
        for entry in blocks.iter().flat_map(|(block, _)| &block.entries) {
            let numbers = account.requests.get(&entry.id).cloned().unwrap_or_default();
            for (number, position) in numbers.zip(entry.position..) {
                let transaction = &mut account.transactions[number];
                transaction.positions.push(position);
                let is_repeated = transaction.positions.len() > 1 && !transaction.is_keyed;
                if is_repeated || transaction.is_given_up {
                    broken = Some((Promise::Integrity, number, "again, or after its refusal"));
                } else if number < account.reached && keeps_order {
                    broken = Some((Promise::Order, number, "after a later one"));
                }
                let is_inverted = number < account.reached && !is_single;
                (self.coverage).add("inversions_in_version_1", is_inverted.into());
                account.reached = account.reached.max(number + 1);
            }
        }
        if let Some((promise, number, how)) = broken {
            let detail = format!("transaction {number} of user {user} is ordered {how}");
            self.checker.violate(promise, detail);
        }
    }

    pub(super) fn audit_answer(&mut self, user: usize, count: usize, first: Result<u64, Error>) {
        self.audit_log(user);
        let is_chained = self.plan.version.has_predecessors();
        let account = &mut self.users[user].account;
        for (number, offset) in (account.answered..account.answered + count).zip(0..) {
            let transaction = &mut account.transactions[number];
            transaction.is_given_up = first.is_err();
            let (name, is_true) = match first {
                Ok(first) => ("confirmations", transaction.positions == [first + offset]),
                Err(Error::Rejected) => (
                    "rejections",
                    transaction.is_invalid || (transaction.is_tainted && !is_chained),
                ),
                Err(_) => ("unknown_fates", self.coverage.count("skipped_reads") > 0),
            };
            self.coverage.add(name, 1);
            if !is_true {
                let detail = format!("user {user} was told {first:?} of its transaction {number}");
                self.checker.violate(Promise::Integrity, detail);
            }
        }
        (account.answered, account.answers) = (account.answered + count, account.answers + count);
    }

    /// A ready-made request has its outcome. Its ticket is its number.
    pub(super) fn audit_outcome(&mut self, user: usize, ticket: u64, told: Result<Outcome, Error>) {
        self.audit_log(user);
        let account = &mut self.users[user].account;
        let transaction = &mut account.transactions[ticket as usize];
        let is_true = match told {
            Ok(Outcome::Ordered { position }) => transaction.positions.contains(&position),
            Ok(Outcome::Rejected) => transaction.is_invalid,
            Ok(Outcome::Expired) => transaction.positions.is_empty(),
            Ok(Outcome::TooOld) => !transaction.is_keyed,
            Err(_) => self.coverage.count("busy_replies") > 0,
        };
        transaction.is_given_up = matches!(told, Ok(Outcome::Expired | Outcome::TooOld));
        if !is_true || std::mem::replace(&mut transaction.is_answered, true) {
            let detail = format!("user {user} was told {told:?} of its request {ticket}");
            self.checker.violate(Promise::Integrity, detail);
        }
        let rest = account.transactions[account.answered..].iter();
        account.answered += rest.take_while(|it| it.is_answered).count();
        account.answers += 1;
        self.coverage.add("forwarded_requests", 1);
    }

    /// A reader at `position` was given `block`.
    pub(super) fn audit_block(&mut self, user: usize, position: u64, block: &Block) {
        self.users[user].account.blocks_read += 1;
        self.coverage.add("vouched_blocks", 1);
        let blocks = &self.checker.blocks;
        let index = blocks.partition_point(|(it, _)| it.header.ledger.position <= position);
        let (header, batch) = block.parts();
        let ids = (batch.requests_except(&header.skipped)).map(|(request, _)| request.id());
        let is_true = blocks.get(index).is_some_and(|(truth, _)| {
            ids.eq(truth.entries.iter().map(|entry| entry.id))
                && block.positions() == (position..truth.header.ledger.position)
        });
        if !is_true {
            let detail = format!("user {user} read a false block at position {position}");
            self.checker.violate(Promise::Agreement, detail);
        }
    }

    /// A reader was told that all before `oldest` is gone.
    pub(super) fn audit_skip(&mut self, user: usize, reader: usize, oldest: u64) {
        self.coverage.add("skipped_reads", 1);
        let reader = self.users[user].readers[reader].as_ref();
        if reader.is_some_and(|it| !(it.position() + 1..=it.may_skip_to).contains(&oldest)) {
            let detail = format!("user {user} skips to {oldest}, past what correct replicas lack");
            self.checker.violate(Promise::Durability, detail);
        }
    }

    /// Checks the log so far, and that no faulty replica keeps a user waiting.
    pub(crate) fn audit_users(&mut self) {
        for user in 0..self.users.len() {
            self.audit_log(user);
            let account = &self.users[user].account;
            let oldest = account.oldest_owed().filter(|it| !it.1.is_safe);
            let sent = oldest.and_then(|it| it.1.first_sent);
            let Some((sent, (replica, since))) = sent.zip(account.entrance) else {
                continue;
            };
            let censors = self.intake_of(replica) != Intake::Propose;
            // In a slow cluster, no other replica need be four times as fast.
            let is_due = self.plan.is_brisk() && !self.loaded;
            if censors && is_due && self.now > sent.max(since).max(self.load_end) + CENSORED_MAX {
                let detail = format!("user {user} stays with replica {replica}, which starves it");
                self.checker.violate(Promise::Progress, detail);
            }
        }
    }

    /// How many answers users have had, and how many blocks they have read.
    pub(crate) fn users_progress(&self) -> (usize, usize) {
        let accounts = || self.users.iter().map(|user| &user.account);
        let answers = accounts().map(|account| account.answers).sum();
        (answers, accounts().map(|it| it.blocks_read).sum())
    }

    pub(crate) fn unanswered_user(&self) -> Option<String> {
        let mut users = self.users.iter().enumerate();
        let (user, owed) =
            users.find_map(|(user, it)| Some((user, it.account.oldest_owed()?.0)))?;
        Some(format!("user {user} never hears of its transaction {owed}"))
    }

    pub(crate) fn lagging_reader(&self) -> Option<String> {
        let followers = self.users.iter().filter_map(|it| it.readers[0].as_ref());
        let at = followers.map(|reader| reader.position()).min()?;
        (at < self.ordered()).then(|| format!("a vouched reader stays at position {at}"))
    }
}
