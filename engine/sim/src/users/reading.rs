//! Vouched readers. Each asks for one claim or block at a time, and replicas answer from their logs.

use super::{REDIAL, UserTask};
use crate::Simulation;
use alea_client::machine::{Claim, Need, Search, Voucher, block_in};
use alea_client::{Block, Error};
use alea_log::Read;
use alea_protocol::{Event, Time};
use alea_wire::MemberId;
use alea_wire::client::Reply;
use alea_wire::{Batch, ReplicaId};
use rand::Rng;
use std::time::Duration;

pub(super) struct Reader {
    voucher: Voucher,
    search: Option<Search>,
    /// Per replica, the position that its next claim is about, and the question for it if one is out.
    witnesses: Vec<(u64, Option<u64>)>,
    /// The question that is out to the source.
    fetching: Option<u64>,
    /// The furthest that a correct replica has told it to skip.
    pub(super) may_skip_to: u64,
}

impl Reader {
    pub(super) fn position(&self) -> u64 {
        self.voucher.position()
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Question {
    serial: u64,
    user: usize,
    reader: usize,
    /// The user's epoch, and a seat there.
    epoch: usize,
    replica: ReplicaId,
    from: u64,
    payload: bool,
}

impl Simulation {
    pub(super) fn new_reader(&mut self, epoch: usize, from: u64, search: Option<Search>) -> Reader {
        let committee = self.epochs[epoch].parameters.committee;
        Reader {
            voucher: Voucher::new(committee, from, self.random.random()),
            search,
            witnesses: vec![(from, None); committee.size()],
            fetching: None,
            may_skip_to: 0,
        }
    }

    /// Its readers go on from where they are, with the members of its new epoch.
    pub(super) fn regroup_readers(&mut self, user: usize) {
        for index in 0..2 {
            if let Some(old) = self.users[user].readers[index].take() {
                let new = self.new_reader(self.users[user].epoch, old.position(), old.search);
                self.users[user].readers[index] = Some(new);
            }
        }
    }

    /// Lets a reader do all that it can. Returns when to poll it again.
    pub(super) fn poll_reader(&mut self, user: usize, index: usize) -> Option<Time> {
        let epoch = self.users[user].epoch;
        let reader = self.users[user].readers[index].as_mut()?;
        let (need, position) = (reader.voucher.poll(self.now), reader.position());
        let mut questions = Vec::new();
        let mut ask = |replica, from, payload| {
            let serial = self.random.random();
            questions.push(Question {
                serial,
                user,
                reader: index,
                epoch,
                replica,
                from,
                payload,
            });
            Some(serial)
        };
        let replicas = self.epochs[epoch].parameters.committee.replicas();
        for (replica, (from, asked)) in replicas.zip(&mut reader.witnesses) {
            if asked.is_none() && reader.voucher.wants_claim(replica) {
                *from = position.max(*from);
                *asked = ask(replica, *from, false);
            }
        }
        if let (Need::Block(source, _), None) = (need, reader.fetching) {
            reader.fetching = ask(source, position, true);
        }
        for question in questions {
            let delay = self.trip();
            self.later_task(delay, UserTask::Read(question));
        }
        match need {
            Need::Claims(until) => return until,
            Need::Block(_, until) if self.now < until => return Some(until),
            Need::Block(..) => self.take_block(user, index, None),
            Need::Pruned(oldest) => {
                self.audit_skip(user, index, oldest);
                self.end_reading(user, index, oldest);
            }
        }
        Some(self.now)
    }

    /// Hands a search back. A follower goes on from `oldest`.
    fn end_reading(&mut self, user: usize, index: usize, oldest: u64) {
        let epoch = self.users[user].epoch;
        let reader = self.users[user].readers[index].take();
        match reader.and_then(|reader| reader.search) {
            Some(search) => self.users[user].submitter.on_search(search),
            None => self.users[user].readers[index] = Some(self.new_reader(epoch, oldest, None)),
        }
    }

    fn take_block(&mut self, user: usize, index: usize, answer: Option<Result<Block, Error>>) {
        let Some(reader) = &mut self.users[user].readers[index] else {
            return;
        };
        let position = reader.position();
        reader.fetching = None;
        let Some(block) = reader.voucher.on_block(self.now, answer) else {
            return self.coverage.add("dropped_sources", 1);
        };
        let is_over = (reader.search.as_mut()).is_some_and(|search| search.read(&block));
        self.audit_block(user, position, &block);
        if is_over {
            self.end_reading(user, index, position);
        }
    }

    fn reader_of(&mut self, question: Question) -> Option<&mut Reader> {
        let user = Some(&mut self.users[question.user]).filter(|it| it.epoch == question.epoch)?;
        let reader = user.readers[question.reader].as_mut()?;
        let asked = [
            reader.fetching,
            reader.witnesses[question.replica.index()].1,
        ];
        asked.contains(&Some(question.serial)).then_some(reader)
    }

    fn node_asked(&self, question: Question) -> usize {
        self.epochs[question.epoch].nodes[question.replica.index()]
    }

    pub(super) fn serve_read(&mut self, question: Question) {
        let node = self.node_asked(question);
        if self.reader_of(question).is_none() || self.nodes[node].is_gone {
            return;
        }
        let read = (self.nodes[node].data.epoch == question.epoch).then(|| {
            self.with_log(node, async |log| {
                log.read(question.from, question.payload).await
            })
        });
        let (reply, batch) = match (read.flatten(), &mut self.nodes[node].process) {
            (Some(Read::End), Some(process)) => return process.desk.readers.push(question),
            (Some(Read::Block(header, batch)), _) => (Some(Reply::Block(header)), batch),
            (Some(Read::Pruned { oldest }), _) => (Some(Reply::Pruned { oldest }), None),
            (Some(Read::Damaged(damage)), _) => {
                self.handle(node, Event::Damaged(damage));
                (None, None)
            }
            _ => (None, None),
        };
        // Silence ends as a broken connection does, and the reader asks again.
        let (delay, answer) = match reply.and_then(|it| self.as_told(node, question.user, it)) {
            Some((delay, reply)) => (delay, Some((reply, batch))),
            None => (REDIAL + self.up_to(Duration::from_secs(3)), None),
        };
        let delay = delay + self.trip();
        self.later_task(delay, UserTask::Answer(question, answer));
    }

    pub(super) fn hear_read(&mut self, question: Question, answer: Option<(Reply, Option<Batch>)>) {
        let Question { replica, from, .. } = question;
        let is_correct = self.nodes[self.node_asked(question)].liar.is_none();
        let Some(reader) = self.reader_of(question) else {
            return;
        };
        if let Some((Reply::Pruned { oldest }, _)) = answer.as_ref().filter(|_| is_correct) {
            reader.may_skip_to = reader.may_skip_to.max(*oldest);
        }
        if question.payload {
            let block = answer.map_or(Err(Error::Stopped), |(reply, batch)| {
                block_in(
                    reply,
                    || Ok(batch.unwrap_or(Batch::new([]))),
                    MemberId(replica.0),
                    from,
                )
            });
            self.take_block(question.user, question.reader, Some(block));
        } else if let Some(claim) = answer.and_then(|(reply, _)| Claim::in_reply(&reply, from)) {
            reader.witnesses[replica.index()] = (claim.end, None);
            reader.voucher.on_claim(replica, claim);
        } else {
            return self.later_task(REDIAL, UserTask::Read(question));
        }
        self.poll_user(question.user);
    }
}
