//! One machine, and driving its replica from one epoch to the next as the server does.

mod application;
mod ceremony;
mod inquiry;
pub(crate) mod stand_in;
mod storage;

use crate::adversary::Liar;
use crate::agenda::{Happening, Task};
use crate::epoch::node_of;
use crate::plan::Nature;
use crate::users::Desk;
use crate::{Promise, Simulation};
use alea_log::{Log, MemoryDisk};
use alea_protocol::members::{MembershipStatus, Status};
use alea_protocol::{Action, Event, Job, Machine, Time, snapshots};
use alea_wire::membership::PointKey;
use alea_wire::peer::{Message, Packet};
use alea_wire::store::Record;
use alea_wire::{ReplicaId, ReplicaSet};
use rand::Rng;
use std::collections::BTreeSet;
use std::{cell::Cell, rc::Rc, time::Duration};
pub(crate) use storage::Data;

/// A machine's memory is checked once in this many polls.
const POLLS_PER_INSPECTION: u64 = 64;

pub(crate) struct Node {
    /// The node whose keys it has: itself, unless it is a twin.
    pub id: usize,
    pub twin: Option<usize>,
    pub nature: Nature,
    pub liar: Option<Liar>,
    /// The epoch that its `cluster.toml` knows.
    pub file: usize,
    /// The key that its key file has a share of. That of the first epoch is all zeros.
    pub share: Option<PointKey>,
    pub data: Data,
    /// None while it is down.
    pub process: Option<Process>,
    /// It outlasts an epoch, but not a crash.
    pub application: Option<application::Application>,
    /// How often it has stopped.
    pub life: u32,
    /// Whether it is down for good: dead, or removed and let go.
    pub is_gone: bool,
    /// When it last lost its disk.
    pub wiped: Option<Time>,
    pub hardware: Hardware,
}

/// The state of its clock, core and network card.
#[derive(Default)]
pub(crate) struct Hardware {
    pub paused_until: Time,
    /// How far its clock is ahead.
    pub skew: Duration,
    /// Until when its packets are slow.
    pub congested_until: Time,
    pub uplink_free: Time,
    /// When its core begins the latest batch of signature checks.
    pub fold_start: Option<Time>,
    /// Work that its machine has done and its core has not been charged.
    pub spent: Rc<Cell<Duration>>,
    pub frames: u64,
    pub messages: u64,
}

/// A running replica, in one epoch.
pub(crate) struct Process {
    pub machine: Box<dyn Machine>,
    /// None in a run without logs.
    pub log: Option<Log<MemoryDisk>>,
    pub epoch: usize,
    pub seat: ReplicaId,
    pub status: Status,
    pub started: Time,
    pub membership: Option<MembershipStatus>,
    /// The members that need nothing more of it.
    releasers: BTreeSet<usize>,
    /// The attempt that it is ready for, once its application has reached this position.
    readiness: Option<(u64, u64)>,
    pub desk: Desk,
    /// Records that are not durable yet, and how many of them are being written.
    pending: Vec<Record>,
    pub writing: usize,
    durable: u64,
    polls: u64,
    poll_is_due: bool,
    wake: Option<Time>,
}

impl Node {
    pub fn applied(&self) -> Option<u64> {
        Some(self.application.as_ref()?.rules.applied())
    }

    /// Whether it runs, and wants more requests.
    pub fn has_room(&self) -> bool {
        (self.process.as_ref()).is_some_and(|it| it.machine.has_room())
    }

    pub fn log(&mut self) -> Option<&mut Log<MemoryDisk>> {
        self.process.as_mut()?.log.as_mut()
    }

    /// Tells its machine, if it runs, of something that calls for no poll by itself.
    pub fn tell(&mut self, now: Time, event: Event) {
        if let Some(process) = &mut self.process {
            process.machine.handle(now + self.hardware.skew, event);
        }
    }
}

impl Simulation {
    pub(crate) fn process(&self, node: usize) -> Option<&Process> {
        self.nodes[node].process.as_ref()
    }

    pub(crate) fn membership_at(&self, node: usize) -> Option<&MembershipStatus> {
        self.process(node)?.membership.as_ref()
    }

    /// The seat that `node` gives `other`, as a member or as its non-member.
    pub(crate) fn seat_at(&self, node: usize, other: usize) -> Option<ReplicaId> {
        let process = self.process(node)?;
        self.epochs[process.epoch].seat_of(other).or_else(|| {
            let mut admitted = process.membership.as_ref()?.non_members.iter();
            Some(admitted.find(|it| node_of(&it.link_key) == other)?.seat)
        })
    }

    /// Whom `node` gives this seat.
    pub(crate) fn node_in(&self, node: usize, seat: ReplicaId) -> Option<usize> {
        let process = self.process(node)?;
        let member = self.epochs[process.epoch].nodes.get(seat.index());
        member.copied().or_else(|| {
            let mut admitted = process.membership.as_ref()?.non_members.iter();
            Some(node_of(&admitted.find(|it| it.seat == seat)?.link_key))
        })
    }

    pub(crate) fn schedule(&mut self, node: usize, at: Time, task: Task) {
        let life = self.nodes[node].life;
        self.agenda.add(at, Happening::Local { node, life, task });
    }

    /// Does something with a node's files, once its disk has had the time.
    fn schedule_on_disk(&mut self, node: usize, task: Task) {
        let at = self.now + self.disk_time();
        self.schedule(node, at, task);
    }

    /// Gives a node an event, unless it is paused, and has it polled.
    pub(crate) fn handle(&mut self, node: usize, event: Event) {
        self.perform(node, Task::Handle(event));
    }

    pub(crate) fn perform(&mut self, node: usize, task: Task) {
        let state = &mut self.nodes[node];
        let Some(process) = &mut state.process else {
            return;
        };
        if self.now < state.hardware.paused_until {
            let at = state.hardware.paused_until;
            return self.schedule(node, at, task);
        }
        match task {
            Task::Handle(event) => {
                state.tell(self.now, event);
                self.poll_soon(node);
            }
            Task::Arrive(flight) => self.arrive(flight),
            Task::Connect(other, link, channel) => self.connect(node, other, link, &[channel]),
            Task::Poll => self.poll(node),
            Task::Wake(at) if process.wake.take_if(|it| *it == at).is_some() => {
                self.poll_soon(node)
            }
            Task::Wake(_) => {}
            Task::Commit(records) => self.commit(node, records),
            Task::Load(to, query) => self.load(node, to, query),
            Task::Repair(id, batch) => self.repair(node, id, &batch),
            Task::Fill(block_range) => self.fill(node, *block_range),
            Task::Reconfig(task) => self.do_task(node, *task),
            Task::Send(to, packet) => self.send(node, to, packet),
        }
    }

    /// Events that come before the poll share it, as they do in the server.
    pub(crate) fn poll_soon(&mut self, node: usize) {
        let process = self.nodes[node].process.as_mut();
        if process.is_some_and(|it| !std::mem::replace(&mut it.poll_is_due, true)) {
            let at = self.core_free(node) + self.hesitation();
            self.schedule(node, at, Task::Poll);
        }
    }

    fn poll(&mut self, node: usize) {
        self.take_submissions(node);
        self.offer_requests(node);
        let state = &mut self.nodes[node];
        let (Some(process), skew) = (&mut state.process, state.hardware.skew) else {
            return;
        };
        (process.poll_is_due, process.polls) = (false, process.polls + 1);
        let mut actions = std::mem::take(&mut self.actions);
        process.machine.poll(self.now + skew, &mut actions);
        let is_inspected =
            state.liar.is_none() && process.polls.is_multiple_of(POLLS_PER_INSPECTION);
        let report = is_inspected.then(|| (process.epoch, process.machine.report()));
        let has_room = process.machine.has_room();
        let has_more = has_room && process.desk.has_submissions();
        let soonest = self.now + Duration::from_micros(1);
        let deadline = (process.machine.deadline()).map(|it| it.saturating_sub(skew).max(soonest));
        if let Some(at) = deadline.filter(|&at| process.wake.is_none_or(|wake| at < wake)) {
            process.wake = Some(at);
            self.schedule(node, at, Task::Wake(at));
        }
        let spent = self.nodes[node].hardware.spent.take();
        let worked = self.charge(node, |_| spent);
        for action in actions.drain(..) {
            self.act(node, action);
        }
        self.actions = actions;
        (report.iter()).for_each(|(epoch, it)| self.checker.inspect(node, *epoch, it));
        self.begin_commit(node, if spent.is_zero() { self.now } else { worked });
        if has_more || (has_room && self.has_requests_for(node)) {
            self.poll_soon(node);
        }
    }

    fn act(&mut self, node: usize, action: Action) {
        let is_honest = self.nodes[node].liar.is_none();
        // An earlier action may have found its disk failing.
        let Some(process) = &mut self.nodes[node].process else {
            return;
        };
        match action {
            Action::Send { to, packet } if is_honest => self.send_honestly(node, to, packet),
            Action::Send { to, packet } => {
                (to.iter()).for_each(|seat| self.send_dishonestly(node, seat, packet.clone()));
            }
            Action::Job(job) => self.start_job(node, &job),
            Action::Persist(record) => {
                if let Record::Batch { batch, .. } = &record {
                    self.checker.on_batch(batch);
                }
                process.pending.push(record);
            }
            Action::Load { to, query } => self.schedule_on_disk(node, Task::Load(to, query)),
            Action::Repair(id, batch) => self.schedule_on_disk(node, Task::Repair(id, batch)),
            Action::Fill(block_range) => self.schedule_on_disk(node, Task::Fill(block_range)),
            Action::ReconfigTask(task) => self.schedule_on_disk(node, Task::Reconfig(task)),
            Action::Covered(is) => process.log.iter_mut().for_each(|log| log.set_covered(is)),
            Action::Audit(signed) => self.audit(node, signed),
            Action::MembershipStatus(status) => self.on_membership_status(node, *status),
            Action::Deliver { block, batch } => {
                if is_honest && !self.plan.logged {
                    self.archive.add(&block, &batch);
                }
                let (checker, coverage) = (&mut self.checker, &mut self.coverage);
                if is_honest && checker.on_delivery(node, &block, &batch, coverage) {
                    self.on_confirmed(&block);
                    self.release_stale_packets();
                }
                self.tell_users(node, block.header.ledger, Some((&block, &batch)));
                self.tell_application(
                    node,
                    snapshots::Event::Delivered(block.header.ledger.position),
                );
            }
            Action::Jumped(ledger) => {
                if is_honest {
                    self.coverage.add("jumps", 1);
                    self.checker.on_jumped(node, ledger);
                }
                self.tell_users(node, ledger, None);
                self.tell_application(node, snapshots::Event::Reached(ledger.position));
            }
            Action::Fault { peer, fault } if is_honest => self.check_blame(node, peer, fault),
            Action::Fault { .. } => {}
            Action::EpochSettled => self.tell_application(node, snapshots::Event::EpochSettled),
        }
    }

    pub(crate) fn send_honestly(&mut self, node: usize, to: ReplicaSet, packet: Packet) {
        let process = self.nodes[node].process.as_ref().expect("it runs");
        match packet.message {
            Message::FillGap { .. } => self.coverage.add("fill_gaps", 1),
            Message::History(_) => self.coverage.add("histories", 1),
            Message::Send { .. } if process.epoch == 0 && self.plan.refused == Some(node) => {
                return self.coverage.add("refused_batches", 1);
            }
            _ => {}
        }
        assert!(!to.contains(process.seat) || process.status == Status::Outgoing);
        if self.plan.logged && !to.is_empty() {
            (self.checker).on_send(node, (process.epoch, process.seat), &packet);
        }
        let peers = Vec::from_iter(to.iter().filter_map(|seat| self.node_in(node, seat)));
        self.multicast(node, &peers, packet);
    }

    fn start_job(&mut self, node: usize, job: &Job) {
        let state = &self.nodes[node];
        let process = state.process.as_ref().expect("it runs");
        if let (Job::Sign(subject), None) = (job, &state.liar) {
            self.checker.on_signing(node, subject);
            if process.status != Status::Voter {
                let detail = format!("replica {node} signs without a share");
                self.checker.violate(Promise::Consistency, detail);
            }
        }
        let done = self.epochs[process.epoch].keys.work(process.seat, job);
        // Jobs may end in any order, so now and then one is overtaken by whole rounds.
        let at = self.charge_job(node, job) + self.hesitation() + self.straying();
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

    /// Under load, now and then something takes up to two seconds more.
    pub(crate) fn straying(&mut self) -> Duration {
        let roughness = self.plan.roughness.filter(|_| self.loaded);
        match roughness.is_some_and(|it| self.random.random_bool(it.stray)) {
            true => self.up_to(Duration::from_secs(2)),
            false => Duration::ZERO,
        }
    }
}
