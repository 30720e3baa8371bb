//! A replica's side of its users' connections. A correct one follows the server's rules.

use super::reading::Question;
use super::{Call, UserTask};
use crate::Simulation;
use crate::agenda::Task;
use crate::clients::is_valid;
use alea_protocol::{Event, Standing, Time};
use alea_wire::client::{Command, Outcome, Receipt, Reply, Status};
use alea_wire::store::Block;
use alea_wire::{Batch, Entry, LedgerState, MemberId, ReplicaId, RequestId};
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
    pub durable: LedgerState,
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
    pub fn has_submissions(&self) -> bool {
        !self.submissions.is_empty()
    }
}

impl Simulation {
    pub(super) fn welcome(&mut self, call: Call) {
        let welcome = Reply::Welcome {
            epoch: Default::default(),
            cluster: self.plan.parameters.cluster,
            batch_size: self.plan.batch_size as u32,
            ledger: self.nodes[call.replica.index()].desk.durable,
        };
        self.reply(call, welcome);
    }

    fn reply(&mut self, call: Call, reply: Reply) {
        if let Some((delay, reply)) = self.as_told(call.replica, call.user, reply) {
            self.carry(call, 1, delay, UserTask::Reply(call, reply));
        }
    }

    /// What a user gets in place of `reply`, and how much later.
    pub(super) fn as_told(
        &mut self,
        replica: ReplicaId,
        user: usize,
        reply: Reply,
    ) -> Option<(Duration, Reply)> {
        // A scheme treats a user like the replica of the same number.
        let target = ReplicaId((user % self.config.replicas) as u16);
        match &self.nodes[replica.index()].liar {
            Some(liar) => (liar.scheme).apply_to_reply(self.spent, target, reply, &mut self.random),
            None => Some((Duration::ZERO, reply)),
        }
    }

    pub(super) fn serve(&mut self, call: Call, command: Command, batch: Option<Batch>) {
        let (id, node) = (call.replica, call.replica.index());
        match command {
            Command::Submit { first_ticket } => {
                let submission = (call, first_ticket, batch.expect("it has a payload"));
                self.nodes[node].desk.submissions.push_back(submission);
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
                    id: MemberId(id.0),
                    ledger: self.nodes[node].desk.durable,
                    ..Status::default()
                };
                self.reply(call, Reply::Status(Box::new(status)));
            }
            Command::Read { .. } | Command::Ask(_) => {
                unreachable!("users read block by block, in one epoch")
            }
        }
    }

    /// Gives a node its users' requests for as long as it has room.
    pub(crate) fn take_submissions(&mut self, node: usize) {
        while self.nodes[node].has_room()
            && let Some((call, first, batch)) = self.nodes[node].desk.submissions.pop_front()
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
            let awaited = self.nodes[node].desk.watches.len();
            self.watch(node, watches);
            if self.nodes[node].desk.watches.len() == awaited {
                continue;
            }
            let state = &mut self.nodes[node];
            match state
                .liar
                .as_ref()
                .map_or(Intake::Propose, |it| it.scheme.intake)
            {
                Intake::Propose => {}
                Intake::Ignore => valid.clear(),
                Intake::Reverse => valid.reverse(),
                Intake::Trickle(_) => {
                    let was_idle = state.desk.hoard.is_empty();
                    let singly = valid.drain(..).map(|it| (self.now, Batch::new([it])));
                    state.desk.hoard.extend(singly);
                    if was_idle {
                        self.later_task(Duration::ZERO, UserTask::Drip(node));
                    }
                }
            }
            self.nodes[node].tell(self.now, Event::Submit(Batch::new(valid)));
        }
    }

    pub(super) fn drip(&mut self, node: usize) {
        let state = &mut self.nodes[node];
        let intake = state.liar.as_ref().map(|liar| liar.scheme.intake);
        let (Some(Intake::Trickle(most)), Some((came, batch))) =
            (intake, state.desk.hoard.pop_front())
        else {
            return;
        };
        if !state.desk.hoard.is_empty() {
            // A client's patience grows with the latency that it sees.
            let gap = Duration::from_millis(150) + (self.now - came) / 4;
            self.later_task(gap.min(most), UserTask::Drip(node));
        }
        self.perform(node, Task::Handle(Event::Submit(batch)));
    }

    /// Answers now what the durable log can, and keeps the rest.
    fn watch(&mut self, node: usize, watches: Vec<Watch>) {
        let first = self.nodes[node].desk.watches.len();
        self.nodes[node].desk.watches.extend(watches);
        self.review_watches(node, &[], |index, _| index >= first);
    }

    /// A node's durable log has reached `state`, by a block and its batch, or by a jump.
    pub(crate) fn tell_users(
        &mut self,
        node: usize,
        state: LedgerState,
        by: Option<(&Block, &Batch)>,
    ) {
        self.nodes[node].desk.durable = state;
        let (entries, batch) = (by.map_or(&[][..], |it| &it.0.entries), by.map(|it| it.1));
        let is_in = |batch: &Batch, id| batch.summaries().iter().any(|request| request.id == id);
        self.review_watches(node, entries, |_, id| {
            batch.is_none_or(|batch| is_in(batch, id))
        });
        for question in std::mem::take(&mut self.nodes[node].desk.readers) {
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
        let state = &mut self.nodes[node];
        let lifetime = self.plan.parameters.anchor_lifetime();
        let Some(machine) = &state.machine else {
            return;
        };
        let (durable, mut receipts, mut indexes) = (state.desk.durable, Vec::new(), 0..);
        state.desk.watches.retain(|watch| {
            if !indexes.next().is_some_and(|index| is_due(index, watch.id)) {
                return true;
            }
            let lapsed = (watch.anchor).is_some_and(|at| durable.requests > at + lifetime);
            let standing = match ordered.iter().find(|entry| entry.id == watch.id) {
                Some(entry) => Standing::Ordered(entry.position),
                None => machine.ledger().standing(&watch.id, watch.anchor),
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
                    requests: self.nodes[node].desk.durable.requests,
                    receipts: run.iter().map(|receipt| receipt.1).collect(),
                };
                self.reply(run[0].0, reply);
            }
        }
    }

    /// A node has stopped.
    pub(crate) fn clear_desk(&mut self, node: usize) {
        let desk = std::mem::take(&mut self.nodes[node].desk);
        (desk.readers.into_iter()).for_each(|question| self.serve_read(question));
        if node < self.config.replicas {
            self.drop_users_of(self.nodes[node].id);
        }
    }
}
