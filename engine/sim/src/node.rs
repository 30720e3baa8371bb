//! Driving one replica's machine, as the server does.

use crate::agenda::{Happening, Task};
use crate::byzantine::Liar;
use crate::storage::Storage;
use crate::users::Desk;
use crate::{Promise, Simulation};
use alea_protocol::{Action, Event, Job, Machine, Time};
use alea_wire::peer::{Message, Packet};
use alea_wire::store::Record;
use alea_wire::{ReplicaId, ReplicaSet};
use rand::Rng;
use std::{cell::Cell, rc::Rc, time::Duration};

/// A machine's memory is checked once in this many polls.
const POLLS_PER_INSPECTION: u64 = 64;

/// One process. Twins are two nodes with one id.
pub(crate) struct Node {
    pub id: ReplicaId,
    /// None while it is down.
    pub machine: Option<Box<dyn Machine>>,
    pub liar: Option<Liar>,
    pub storage: Storage,
    pub desk: Desk,
    /// How often it has stopped.
    pub life: u32,
    pub started: Time,
    /// When it last lost its disk.
    pub wiped: Time,
    pub paused_until: Time,
    /// How far its clock is ahead.
    pub skew: Duration,
    pub poll_is_due: bool,
    pub wake: Option<Time>,
    pub uplink_free: Time,
    /// When its core begins the latest batch of signature checks.
    pub fold_start: Option<Time>,
    /// Work that its machine has done and its core has not been charged.
    pub spent: Rc<Cell<Duration>>,
    pub frames: u64,
    pub messages: u64,
    polls: u64,
}

impl Node {
    pub fn new(id: ReplicaId, liar: Option<Liar>, storage: Storage) -> Self {
        Self {
            id,
            machine: None,
            liar,
            storage,
            desk: Desk::default(),
            life: 0,
            started: Time::ZERO,
            wiped: Time::ZERO,
            paused_until: Time::ZERO,
            skew: Duration::ZERO,
            poll_is_due: false,
            wake: None,
            uplink_free: Time::ZERO,
            fold_start: None,
            spent: Rc::default(),
            frames: 0,
            messages: 0,
            polls: 0,
        }
    }

    /// Whether it runs, and wants more requests.
    pub fn has_room(&self) -> bool {
        self.machine.as_ref().is_some_and(|it| it.has_room())
    }

    /// Tells its machine, if it runs, of something that calls for no poll by itself.
    pub fn tell(&mut self, now: Time, event: Event) {
        if let Some(machine) = &mut self.machine {
            machine.handle(now + self.skew, event);
        }
    }
}

impl Simulation {
    /// The node with this id, and its twin if it has one.
    pub(crate) fn nodes_of(&self, id: ReplicaId) -> impl Iterator<Item = usize> + use<> {
        let twin = (self.config.replicas..self.nodes.len()).find(|&node| self.nodes[node].id == id);
        std::iter::once(id.index()).chain(twin)
    }

    pub(crate) fn schedule(&mut self, node: usize, at: Time, task: Task) {
        let life = self.nodes[node].life;
        self.agenda.add(at, Happening::Local { node, life, task });
    }

    /// Does something with a node's log, once its disk has had the time.
    fn schedule_on_disk(&mut self, node: usize, task: Task) {
        let at = self.now + self.disk_time();
        self.schedule(node, at, task);
    }

    pub(crate) fn perform(&mut self, node: usize, task: Task) {
        let state = &mut self.nodes[node];
        let Some(machine) = &mut state.machine else {
            return;
        };
        if self.now < state.paused_until {
            let at = state.paused_until;
            return self.schedule(node, at, task);
        }
        match task {
            Task::Handle(event) => {
                machine.handle(self.now + state.skew, event);
                self.poll_soon(node);
            }
            Task::Poll => self.poll(node),
            Task::Wake(at) => {
                if state.wake.take_if(|wake| *wake == at).is_some() {
                    self.poll_soon(node);
                }
            }
            Task::Commit(records) => self.commit(node, records),
            Task::Load(to, query) => self.load(node, to, query),
            Task::Repair(id, batch) => self.repair(node, id, &batch),
            Task::Fill(block_range) => self.fill(node, block_range),
            Task::Send(to, packet) => self.send(node, to, packet),
        }
    }

    /// Events that come before the poll share it, as they do in the server.
    pub(crate) fn poll_soon(&mut self, node: usize) {
        if !std::mem::replace(&mut self.nodes[node].poll_is_due, true) {
            let at = self.core_free(node) + self.hesitation();
            self.schedule(node, at, Task::Poll);
        }
    }

    fn poll(&mut self, node: usize) {
        self.take_submissions(node);
        self.offer_requests(node);
        let state = &mut self.nodes[node];
        state.poll_is_due = false;
        state.polls += 1;
        let Some(machine) = &mut state.machine else {
            return;
        };
        let mut actions = std::mem::take(&mut self.actions);
        machine.poll(self.now + state.skew, &mut actions);
        let (has_room, deadline) = (machine.has_room(), machine.deadline());
        let inspected = state.liar.is_none() && state.polls.is_multiple_of(POLLS_PER_INSPECTION);
        let report = inspected.then(|| machine.report());
        if let Some(deadline) = deadline {
            let at = deadline
                .saturating_sub(state.skew)
                .max(self.now + Duration::from_micros(1));
            if state.wake.is_none_or(|wake| at < wake) {
                state.wake = Some(at);
                self.schedule(node, at, Task::Wake(at));
            }
        }
        let spent = self.nodes[node].spent.take();
        let worked = self.charge(node, |_| spent);
        self.nodes[node].storage.not_before = if spent.is_zero() { self.now } else { worked };
        for action in actions.drain(..) {
            self.act(node, action);
        }
        self.actions = actions;
        if let Some(report) = report {
            self.checker.inspect(self.nodes[node].id, &report);
        }
        self.begin_commit(node);
        if has_room && (self.has_requests_for(node) || self.nodes[node].desk.has_submissions()) {
            self.poll_soon(node);
        }
    }

    fn act(&mut self, node: usize, action: Action) {
        let (id, correct) = (self.nodes[node].id, self.nodes[node].liar.is_none());
        match &action {
            Action::Deliver { block, batch } => {
                self.tell_users(node, block.header.ledger, Some((block, batch)))
            }
            Action::Jumped(ledger) => self.tell_users(node, *ledger, None),
            _ => {}
        }
        match action {
            Action::Send { to, packet } if correct => self.send_honestly(node, to, packet),
            Action::Send { to, packet } => self.send_dishonestly(node, to, &packet),
            Action::Job(job) => self.start_job(node, &job),
            Action::Persist(record) => {
                if let Record::Batch { batch, .. } = &record {
                    self.checker.on_batch(batch);
                }
                self.nodes[node].storage.pending.push(record);
            }
            Action::Load { to, query } => self.schedule_on_disk(node, Task::Load(to, query)),
            Action::Repair(id, batch) => self.schedule_on_disk(node, Task::Repair(id, batch)),
            Action::Fill(range) => self.schedule_on_disk(node, Task::Fill(*range)),
            Action::Covered(is) => {
                (self.nodes[node].storage.log.iter_mut()).for_each(|log| log.set_covered(is));
            }
            Action::Audit(signed) => self.audit(node, signed),
            Action::Deliver { block, batch } if correct => {
                if !self.plan.logged {
                    self.archive.add(&block, &batch);
                }
                if self
                    .checker
                    .on_delivery(id, &block, &batch, &mut self.coverage)
                {
                    self.on_confirmed(&block);
                    self.release_stale_packets();
                }
            }
            Action::Jumped(ledger) if correct => {
                self.coverage.add("jumps", 1);
                self.checker.on_jumped(id, ledger);
            }
            Action::Fault { peer, fault } if correct => {
                self.coverage.add(fault.name(), 1);
                let excused =
                    fault == alea_protocol::Fault::Equivocation && self.checker.has_lost_disk(peer);
                if !self.plan.is_faulty(peer) && !excused {
                    let detail = format!("replica {id} blamed correct replica {peer}: {fault:?}");
                    self.checker.violate(Promise::Consistency, detail);
                }
            }
            Action::Deliver { .. }
            | Action::Jumped(_)
            | Action::Fault { .. }
            | Action::ReconfigTask(_)
            | Action::MembershipStatus(_)
            | Action::EpochSettled => {}
        }
    }

    fn send_honestly(&mut self, node: usize, to: ReplicaSet, packet: Packet) {
        match packet.message {
            Message::FillGap { .. } => self.coverage.add("fill_gaps", 1),
            Message::History(_) => self.coverage.add("histories", 1),
            _ => {}
        }
        if self.plan.logged && !to.is_empty() {
            self.checker.on_send(self.nodes[node].id, &packet);
        }
        self.multicast(node, to, packet);
    }

    fn start_job(&mut self, node: usize, job: &Job) {
        let state = &self.nodes[node];
        if let (Job::Sign(subject), None) = (job, &state.liar) {
            self.checker.on_signing(state.id, subject);
        }
        let done = self.keys.work(state.id, job);
        let mut at = self.charge_job(node, job) + self.hesitation();
        // Jobs may end in any order, so now and then one is overtaken by whole rounds.
        if let Some(roughness) = self.plan.roughness.filter(|_| self.loaded)
            && self.random.random_bool(roughness.stray)
        {
            at += self.up_to(Duration::from_secs(2));
        }
        self.schedule(node, at, Task::Handle(Event::Done(done)));
    }

    /// A random time up to `most`.
    pub(crate) fn up_to(&mut self, most: Duration) -> Duration {
        Duration::from_nanos(self.random.random_range(0..=most.as_nanos() as u64))
    }

    /// How much later than it could a node does something.
    pub(crate) fn hesitation(&mut self) -> Duration {
        (self.plan.roughness).map_or(Duration::ZERO, |roughness| self.up_to(roughness.slowness))
    }
}
