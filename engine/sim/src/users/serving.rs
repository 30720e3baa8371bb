//! A replica's side of its users' connections. A correct one follows the server's rules.

use super::reading::Question;
use super::{Call, UserTask};
use crate::Simulation;
use crate::adversary::{Kind, Treatment, falsify_reply};
use crate::clients::is_valid;
use alea_protocol::{Event, Standing, Time};
use alea_wire::client::{Command, Outcome, Receipt, Reply, Status};
use alea_wire::membership::Epoch;
use alea_wire::store::Block;
use alea_wire::{Batch, Entry, LedgerState, RequestId};
use rand::Rng;
use std::collections::VecDeque;
use std::time::Duration;

/// What a faulty replica does with the requests that users give it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Intake {
    #[default]
    Propose,
    Ignore,
    /// Proposes each submission back to front.
    Reverse,
    /// Proposes one now and then, as seldom as the user's patience allows, up to this far apart.
    Trickle(Duration),
}

/// What a replica knows of its users. It is lost when the replica stops.
#[derive(Default)]
pub(crate) struct Desk {
    /// Receipts tell only of this much of the log.
    durable: LedgerState,
    /// What waits for the machine to have room.
    submissions: VecDeque<(Call, u64, Batch)>,
    watches: Vec<Watch>,
    /// A faulty replica's unproposed requests, each with the time when it came.
    hoard: VecDeque<(Time, Batch)>,
    /// Readers at the end of the log.
    pub(super) readers: Vec<Question>,
}

#[derive(Clone, Copy)]
struct Watch {
    call: Call,
    ticket: u64,
    id: RequestId,
    anchor: Option<u64>,
}

impl Desk {
    pub fn new(durable: LedgerState) -> Self {
        Self {
            durable,
            ..Self::default()
        }
    }

    pub fn has_submissions(&self) -> bool {
        !self.submissions.is_empty()
    }
}

impl Simulation {
    fn desk(&mut self, node: usize) -> &mut Desk {
        &mut self.nodes[node].process.as_mut().expect("it runs").desk
    }

    pub(super) fn welcome(&mut self, call: Call) {
        let welcome = Reply::Welcome {
            epoch: Epoch(self.users[call.user].epoch as u32),
            cluster: self.plan.parameters.cluster,
            batch_size: self.plan.batch_size as u32,
            ledger: self.desk(call.node).durable,
        };
        self.reply(call, welcome);
    }

    fn reply(&mut self, call: Call, reply: Reply) {
        if let Some((delay, reply)) = self.as_told(call.node, call.user, reply) {
            self.carry(call, 1, delay, UserTask::Reply(call, reply));
        }
    }

    /// What a user gets in place of `reply`, and how much later.
    pub(super) fn as_told(
        &mut self,
        node: usize,
        user: usize,
        reply: Reply,
    ) -> Option<(Duration, Reply)> {
        match self.treatment(node, self.target(user), Kind::of_reply(&reply)) {
            Treatment::Withhold => None,
            Treatment::Delay(delay) | Treatment::Await(_, delay) => Some((delay, reply)),
            Treatment::Falsify => Some((Duration::ZERO, falsify_reply(reply, &mut self.random))),
            Treatment::Send | Treatment::Lose | Treatment::Repeat(_) => {
                Some((Duration::ZERO, reply))
            }
        }
    }

    pub(super) fn serve(&mut self, call: Call, command: Command, batch: Option<Batch>) {
        let node = call.node;
        match command {
            Command::Submit { first_ticket } => {
                let submission = (call, first_ticket, batch.expect("it has a payload"));
                self.desk(node).submissions.push_back(submission);
                self.poll_soon(node);
            }
            Command::Watch {
                first_ticket,
                anchor,
                ids,
            } => {
                let watch = |(ticket, id)| Watch {
                    call,
                    ticket,
                    id,
                    anchor,
                };
                self.watch(node, (first_ticket..).zip(ids).map(watch).collect());
            }
            Command::Status => {
                let status = Status {
                    ledger: self.desk(node).durable,
                    ..Status::default()
                };
                self.reply(call, Reply::Status(Box::new(status)));
            }
            Command::Read { .. } | Command::Ask(_) => {
                unreachable!("users read block by block, and are given handovers when they dial")
            }
        }
    }

    /// Gives a node its users' requests for as long as it has room.
    pub(crate) fn take_submissions(&mut self, node: usize) {
        while self.nodes[node].has_room()
            && let Some((call, first, batch)) = self.desk(node).submissions.pop_front()
        {
            let (mut valid, mut watches, mut receipts) = (Vec::new(), Vec::new(), Vec::new());
            for (request, ticket) in batch.requests().zip(first..) {
                if request.transactions().all(is_valid) {
                    valid.push(request);
                    watches.push(Watch {
                        call,
                        ticket,
                        id: request.id(),
                        anchor: request.anchor(),
                    });
                } else {
                    let outcome = Outcome::Rejected;
                    receipts.push((call, Receipt { ticket, outcome }));
                }
            }
            self.send_receipts(node, receipts);
            // An expired one is still proposed, so that those who only watch it hear of it.
            let ledger = self.process(node).expect("it runs").machine.ledger();
            let standing = |it: &Watch| ledger.standing(&it.id, it.anchor);
            let is_over = (watches.iter()).all(|it| matches!(standing(it), Standing::Ordered(_)));
            self.watch(node, watches);
            if is_over {
                continue;
            }
            // The server takes keyed requests only at a certain rate.
            let is_keyed = valid.first().is_some_and(|it| it.is_keyed());
            if is_keyed && self.loaded && self.random.random_ratio(1, 4) {
                self.turn_away(call, first);
                continue;
            }
            match self.intake_of(node) {
                Intake::Propose => {}
                Intake::Ignore => valid.clear(),
                Intake::Reverse => valid.reverse(),
                Intake::Trickle(_) => {
                    let was_idle = self.desk(node).hoard.is_empty();
                    let now = self.now;
                    let singly = valid.drain(..).map(|it| (now, Batch::new([it])));
                    self.desk(node).hoard.extend(singly);
                    if was_idle {
                        self.later_task(Duration::ZERO, UserTask::Drip(node));
                    }
                }
            }
            self.nodes[node].tell(self.now, Event::Submit(Batch::new(valid)));
        }
    }

    pub(super) fn intake_of(&self, node: usize) -> Intake {
        (self.nodes[node].liar.as_ref()).map_or(Intake::Propose, |it| it.scheme.intake)
    }

    fn turn_away(&mut self, call: Call, ticket: u64) {
        let is_honest = self.nodes[call.node].liar.is_none();
        self.coverage.add("busy_replies", is_honest.into());
        self.users[call.user].account.transactions[ticket as usize].is_safe = false;
        self.reply(call, Reply::Busy { ticket });
    }

    pub(super) fn drip(&mut self, node: usize) {
        let process = self.nodes[node].process.as_mut();
        let next = process.and_then(|it| it.desk.hoard.pop_front());
        let (Intake::Trickle(most), Some((came, batch))) = (self.intake_of(node), next) else {
            return;
        };
        if !self.desk(node).hoard.is_empty() {
            // A client's patience grows with the latency that it sees.
            let gap = Duration::from_millis(150) + (self.now - came) / 4;
            self.later_task(gap.min(most), UserTask::Drip(node));
        }
        self.handle(node, Event::Submit(batch));
    }

    /// Answers now what the durable log can, and keeps the rest.
    fn watch(&mut self, node: usize, watches: Vec<Watch>) {
        let first = self.desk(node).watches.len();
        self.desk(node).watches.extend(watches);
        self.review_watches(node, &[], |index, _| index >= first);
    }

    /// A node's durable log has reached `state`, by a block and its batch, or by a jump.
    pub(crate) fn tell_users(
        &mut self,
        node: usize,
        state: LedgerState,
        by: Option<(&Block, &Batch)>,
    ) {
        self.desk(node).durable = state;
        let (entries, batch) = (by.map_or(&[][..], |it| &it.0.entries), by.map(|it| it.1));
        let is_in = |batch: &Batch, id| batch.summaries().iter().any(|request| request.id == id);
        self.review_watches(node, entries, |_, id| {
            batch.is_none_or(|batch| is_in(batch, id))
        });
        // What a block skips of its own batch and leaves open, is keyed and had too old a stamp.
        let process = self.process(node).expect("it runs");
        if let Some((block, batch)) = by.filter(|it| it.0.cert.queue == process.seat) {
            let is_late = |watch: &&Watch| {
                let is_skipped = |&at: &u32| batch.summaries()[at as usize].id == watch.id;
                watch.anchor.is_none()
                    && block.header.skipped.iter().any(is_skipped)
                    && process.machine.ledger().standing(&watch.id, None) == Standing::Open
            };
            let late = Vec::from_iter(process.desk.watches.iter().filter(is_late).copied());
            late.into_iter()
                .for_each(|it| self.turn_away(it.call, it.ticket));
        }
        for question in std::mem::take(&mut self.desk(node).readers) {
            self.serve_read(question);
        }
    }

    /// The ledger runs ahead of the disk, so its window may have lost the `ordered` entries already.
    fn review_watches(
        &mut self,
        node: usize,
        ordered: &[Entry],
        is_due: impl Fn(usize, RequestId) -> bool,
    ) {
        let state = self.nodes[node].process.as_mut().expect("it runs");
        let lifetime = self.plan.parameters.anchor_lifetime();
        let (durable, mut receipts, mut indexes) = (state.desk.durable, Vec::new(), 0..);
        state.desk.watches.retain(|watch| {
            if !indexes.next().is_some_and(|index| is_due(index, watch.id)) {
                return true;
            }
            let lapsed = (watch.anchor).is_some_and(|at| durable.requests > at + lifetime);
            let standing = match ordered.iter().find(|entry| entry.id == watch.id) {
                Some(entry) => Standing::Ordered(entry.position),
                None => state.machine.ledger().standing(&watch.id, watch.anchor),
            };
            let outcome = match standing {
                Standing::Ordered(position) if position < durable.position => {
                    Outcome::Ordered { position }
                }
                Standing::Expired if lapsed => Outcome::Expired,
                Standing::TooOld if lapsed => Outcome::TooOld,
                _ => return true,
            };
            let ticket = watch.ticket;
            receipts.push((watch.call, Receipt { ticket, outcome }));
            false
        });
        self.send_receipts(node, receipts);
    }

    fn send_receipts(&mut self, node: usize, receipts: Vec<(Call, Receipt)>) {
        for run in receipts.chunk_by(|a, b| a.0 == b.0) {
            if self.is_open(run[0].0) {
                let reply = Reply::Receipts {
                    requests: self.desk(node).durable.requests,
                    receipts: run.iter().map(|receipt| receipt.1).collect(),
                };
                self.reply(run[0].0, reply);
            }
        }
    }

    /// A node has stopped.
    pub(crate) fn clear_desk(&mut self, node: usize, desk: Desk) {
        (desk.readers.into_iter()).for_each(|question| self.serve_read(question));
        self.drop_users_of(node);
    }
}
