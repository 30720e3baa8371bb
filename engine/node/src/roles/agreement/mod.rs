//! The agreement role: drives the protocol's state machine, and tells clients what it ordered.
//!
//! Every other role may wait for this one, so it waits for none. What another role has no room for
//! stays in an [`Outlet`], and until that drains it takes results but no new work.

mod connections;
mod health_check;
mod keyed;
mod links;
mod status;
mod table;
mod watches;

use crate::admission::Clients;
use crate::channels::agreement::{Command, Input, Restored, Submission};
use crate::channels::application::{BACKLOG_BYTES, Delivery};
use crate::channels::session::Session;
use crate::channels::storage::Lookup;
use crate::channels::{Block, Gauge, Outbound, Outlet, Receiver, Sender, Started};
use crate::reading::Reading;
use crate::reconfig::{DkgCommand, Members, enrolment};
use crate::runtime::{Timer, yield_now};
use crate::shared::acquaintances::Acquaintances;
use crate::shared::{Health, Meters, Pruning};
use alea_config::ReplicaConfig;
use alea_protocol::members::Status as Standing;
use alea_protocol::{Action, Event, Fault, Job, LogState, Machine, Settings, Time};
use alea_wire::block_range::BlockRange;
use alea_wire::client::{Outcome, Reply};
use alea_wire::membership::Epoch;
use alea_wire::peer::Message;
use alea_wire::store::{Fence, Record, Recovered};
use alea_wire::{Batch, ClusterId, MemberId, ReplicaId, Subject};
use futures_lite::FutureExt;
use health_check::HealthCheck;
use keyed::KeyedLimiter;
use links::Links;
use status::Limit;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use watches::Watches;

/// The most items taken from one mailbox before the machine is polled.
const BURST: usize = 256;

/// How many lookups in the deduplication window and the watches overlap their cache misses.
const PREFETCH: usize = 32;

/// Makes the state machine, on this role's thread.
pub(crate) type Factory = Box<dyn FnOnce(Settings, Recovered) -> Box<dyn Machine> + Send>;

pub(crate) struct Ports {
    pub(crate) recovered: Receiver<Restored>,
    /// Told once this role runs, as is the thread that waits on `ready`.
    pub(crate) started: Sender<Started>,
    pub(crate) ready: mpsc::Sender<()>,

    /// Taken only while the other roles and the application keep up.
    pub(crate) inputs: Receiver<Input>,
    /// Likewise, and only while the machine has room for requests.
    pub(crate) submissions: Receiver<Submission>,
    /// Always taken, as are results.
    pub(crate) commands: Receiver<Command>,
    pub(crate) results: Receiver<Event>,

    /// To each verify shard.
    pub(crate) jobs: Vec<Sender<Job>>,
    pub(crate) writes: Sender<Record>,
    pub(crate) lookups: Sender<Lookup>,
    /// The machine keeps the others until this is empty.
    pub(crate) block_ranges: Sender<BlockRange>,
    /// Bounded by this role's holding back.
    pub(crate) deliveries: Arc<Outbound<Delivery>>,
    pub(crate) dkg_commands: Sender<DkgCommand>,

    pub(crate) reading: Arc<Reading>,
    pub(crate) members: Arc<Members>,
    pub(crate) health: Arc<Health>,
    pub(crate) pruning: Arc<Pruning>,
    pub(crate) clients: Arc<Clients>,
    pub(crate) acquaintances: Arc<Mutex<Acquaintances>>,
    pub(crate) meters: Meters,
}

pub(crate) async fn run(config: &ReplicaConfig, factory: Option<Factory>, ports: Ports) {
    let restored = ports.recovered.receive().await;
    let is_forgetful = matches!(restored.recovered.fence, Fence::Unknown | Fence::Rounds(_));
    let role = Role::new(config, &ports, factory, restored);
    ports.started.send(Started { is_forgetful }).await;
    let _ = ports.ready.send(());
    ports.meters.agreement.time(role.run()).await;
}

struct Role<'a> {
    ports: &'a Ports,
    cluster: ClusterId,
    epoch: Epoch,
    /// Its seat.
    id: ReplicaId,
    /// The id that clients know it by.
    member: MemberId,
    standing: Standing,
    batch_size: usize,
    machine: Box<dyn Machine>,
    started: Instant,
    /// Set for the machine's deadline or earlier.
    timer: Option<(Time, Timer)>,
    health_check: HealthCheck,
    /// When its health is next checked.
    tick: Timer,
    links: Links,
    watches: Watches,
    /// None before version 3.
    keyed: Option<KeyedLimiter>,
    jobs: Vec<Outlet<'a, Job>>,
    writes: Outlet<'a, Record>,
    lookups: Outlet<'a, Lookup>,
    dkg_commands: Outlet<'a, DkgCommand>,
    /// What waits for the application.
    backlog: Gauge<'a>,
    /// Whether it takes no new work because another role has no room.
    is_backed_up: bool,
    /// For how long each limit has held, sampled at the ticks.
    limited: [Duration; Limit::NAMES.len()],
}

impl<'a> Role<'a> {
    fn new(
        config: &ReplicaConfig,
        ports: &'a Ports,
        factory: Option<Factory>,
        Restored {
            recovered,
            reconfigs,
        }: Restored,
    ) -> Self {
        let parameters = config.cluster.parameters();
        let mut settings = Settings::new(
            parameters,
            config.id,
            config.batch_size,
            config.pipeline,
            rand::random(),
        );
        settings.version = config.cluster.version;
        reach(ports, recovered.statement.ledger);
        let names = config.cluster.members().collect();
        let mut role = Self {
            ports,
            cluster: parameters.cluster,
            epoch: Epoch(config.cluster.epoch()),
            id: config.id,
            member: config.advertised.member,
            standing: enrolment::standing(config),
            batch_size: config.batch_size,
            watches: Watches::new(recovered.statement.ledger, parameters.anchor_lifetime()),
            keyed: (settings.version.has_keyed_window())
                .then(|| KeyedLimiter::new(parameters.committee)),
            machine: match factory {
                Some(factory) => factory(settings, recovered),
                None => Box::new(
                    alea_protocol::Replica::new(settings, recovered)
                        .enrolled(enrolment::enrolment(config, reconfigs)),
                ),
            },
            started: Instant::now(),
            timer: None,
            health_check: HealthCheck::new(parameters.committee, config.id, names),
            tick: Timer::new(health_check::TICK),
            links: Links::new(parameters.committee, ports.members.clone()),
            dkg_commands: ports.dkg_commands.outlet(),
            jobs: ports.jobs.iter().map(Sender::outlet).collect(),
            writes: ports.writes.outlet(),
            lookups: ports.lookups.outlet(),
            backlog: ports.deliveries.gauge(BACKLOG_BYTES),
            is_backed_up: false,
            limited: Default::default(),
        };
        if !ports.deliveries.is_closed() {
            role.machine.handle(Time::ZERO, Event::Applied(0));
        }
        role.check_health();
        role
    }

    async fn run(mut self) {
        let ports = self.ports;
        let mut actions = Vec::new();
        loop {
            let now = self.started.elapsed();
            let gap_end = ports.pruning.gap_end.load(Ordering::Acquire);
            let log = LogState {
                is_full: ports.pruning.awaits_checkpoint.load(Ordering::Acquire),
                gap_end: Some(gap_end).filter(|&end| end > 0),
                can_fill: ports.block_ranges.depth() == 0,
            };
            self.machine.handle(now, Event::Log(log));
            self.machine.poll(now, &mut actions);
            actions.drain(..).for_each(|action| self.perform(action));
            self.watches.send_receipts();
            yield_now().await;

            let may_take_work = std::future::poll_fn(|context| self.poll_work(context)).await;
            let now = self.started.elapsed();
            for event in std::iter::from_fn(|| ports.results.try_receive()).take(BURST) {
                self.machine.handle(now, event);
            }
            for command in std::iter::from_fn(|| ports.commands.try_receive()).take(BURST) {
                self.on_command(command);
            }
            if may_take_work {
                for input in std::iter::from_fn(|| ports.inputs.try_receive()).take(BURST) {
                    self.on_input(now, input);
                }
                for _ in 0..BURST {
                    let next = self
                        .machine
                        .has_room()
                        .then(|| ports.submissions.try_receive());
                    let Some(submission) = next.flatten() else {
                        break;
                    };
                    self.on_submission(now, submission);
                }
            }
        }
    }

    /// Ready when there is something to do, with whether new work may be taken.
    fn poll_work(&mut self, context: &mut Context<'_>) -> Poll<bool> {
        let ports = self.ports;
        let mut has_news = false;
        while self.tick.poll(context).is_ready() {
            self.tick = Timer::new(health_check::TICK);
            self.check_health();
            self.links.log_changes(Instant::now());
            // The log names a new gap without a message.
            has_news |= ports.pruning.gap_end.load(Ordering::Acquire) > 0;
        }
        let mut drained = self.writes.flush(context) && self.backlog.poll_low(context);
        for jobs in &mut self.jobs {
            drained &= jobs.flush(context);
        }
        self.is_backed_up = !drained;
        // The machine bounds its own lookups and tasks.
        self.lookups.flush(context);
        self.dkg_commands.flush(context);
        let busy = has_news
            || ports.results.has_item(context)
            || ports.commands.has_item(context)
            || (drained && ports.inputs.has_item(context))
            || (drained && self.machine.has_room() && ports.submissions.has_item(context));
        if busy || self.deadline_has_come(context) {
            Poll::Ready(drained)
        } else {
            Poll::Pending
        }
    }

    fn deadline_has_come(&mut self, context: &mut Context<'_>) -> bool {
        if let Some(deadline) = self.machine.deadline()
            && self
                .timer
                .as_ref()
                .is_none_or(|(set_for, _)| deadline < *set_for)
        {
            let wait = deadline.saturating_sub(self.started.elapsed());
            self.timer = Some((deadline, Timer::new(wait)));
        }
        self.timer
            .take_if(|(_, timer)| timer.poll(context).is_ready())
            .is_some()
    }

    fn on_input(&mut self, now: Time, input: Input) {
        match input {
            Input::LinkUp {
                peer,
                connection_id,
                outbound,
            } => {
                if self.links.replace(peer, connection_id, outbound) {
                    self.machine.handle(now, Event::LinkUp(peer));
                }
            }
            Input::LinkDown { peer } => {
                if self.links.review(peer) {
                    self.machine.handle(now, Event::LinkUp(peer));
                }
            }
            Input::Packet { from, packet, .. } if matches!(packet.message, Message::Refused) => {
                self.links.refusers.insert(from);
            }
            Input::Packet { from, packet, .. } => {
                self.machine.handle(now, Event::Packet { from, packet })
            }
            Input::Fault { peer, fault } => {
                if fault == Fault::InvalidBatch {
                    self.links
                        .send([peer].into_iter().collect(), Message::Refused.into());
                }
                self.links.note_fault(peer, fault);
            }
        }
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Send { to, packet } => self.links.send([to].into_iter().collect(), packet),
            Command::Connected(session) => {
                self.watches.admit(&session, 0);
                self.dismiss_if_revoked(&session);
                session.reply(Reply::Welcome {
                    cluster: self.cluster,
                    epoch: self.epoch,
                    batch_size: self.batch_size as u32,
                    ledger: self.watches.durable,
                });
            }
            Command::Watch {
                session,
                first_ticket,
                anchor,
                ids,
                ..
            } => {
                if self.watches.admit(&session, ids.len()) {
                    let ledger = self.machine.ledger();
                    for (index, id) in ids.iter().enumerate() {
                        if index % PREFETCH == 0 {
                            self.watches
                                .prefetch(ledger, ids[index..].iter().take(PREFETCH));
                        }
                        let ticket = first_ticket.wrapping_add(index as u64);
                        self.watches.watch(ledger, &session, ticket, *id, anchor);
                    }
                }
            }
            Command::Status(session) => session.reply(Reply::Status(Box::new(self.status()))),
            Command::Reconfig(message) => self
                .machine
                .handle(self.started.elapsed(), Event::Reconfig(message)),
            Command::Applied(position) => {
                (self.machine).handle(self.started.elapsed(), Event::Applied(position));
            }
            Command::ClientsChanged => self
                .watches
                .sessions()
                .for_each(|s| self.dismiss_if_revoked(s)),
        }
    }

    fn dismiss_if_revoked(&self, session: &Session) {
        if session
            .key()
            .is_some_and(|key| !self.ports.clients.admits(key))
        {
            session.refuse("this client's key was revoked");
        }
    }

    /// What was read from a client is proposed even if that client has gone: dropping it while a
    /// later submission stays would break the client's order.
    fn on_submission(&mut self, now: Time, submission: Submission) {
        let Submission {
            session,
            batch,
            rejected,
            ..
        } = &submission;
        let (ledger, requests) = (self.machine.ledger(), batch.summaries());
        let mut all_ordered = self.watches.admit(session, requests.len());
        let watched = if all_ordered { requests } else { &[] };
        for (index, request) in watched.iter().enumerate() {
            if index % PREFETCH == 0 {
                let next = requests[index..].iter().take(PREFETCH);
                self.watches.prefetch(ledger, next.map(|it| &it.id));
            }
            let ticket = submission.first_ticket.wrapping_add(index as u64);
            if rejected.binary_search(&(index as u32)).is_ok() {
                self.watches.answer(session, ticket, Outcome::Rejected);
            } else {
                all_ordered &=
                    self.watches
                        .watch(ledger, session, ticket, request.id, request.anchor);
            }
        }
        if !all_ordered {
            let admitted = self.limit_keyed(now, submission);
            self.machine.handle(now, Event::Submit(admitted));
        }
    }

    /// The accepted requests, less the keyed ones that are ordered, or for which there is no room now.
    fn limit_keyed(&mut self, now: Time, submission: Submission) -> Batch {
        let Some(limiter) = &mut self.keyed else {
            return submission.accepted;
        };
        let (batch, ledger, mut left_out) = (&submission.batch, self.machine.ledger(), Vec::new());
        for (index, request) in (0..).zip(batch.summaries()) {
            if request.anchor.is_none()
                && batch.request(index as usize).is_keyed()
                && submission.rejected.binary_search(&index).is_err()
            {
                if ledger.standing(&request.id, None) != alea_protocol::Standing::Open {
                    left_out.push(index);
                } else if !limiter.admit(now, request.id) {
                    let ticket = submission.first_ticket.wrapping_add(index.into());
                    submission.session.reply(Reply::Busy { ticket });
                    left_out.push(index);
                }
            }
        }
        if left_out.is_empty() {
            return submission.accepted;
        }
        left_out.extend(&submission.rejected);
        left_out.sort_unstable();
        batch.without(&left_out)
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::Send { to, packet } => self.links.send(to, packet),
            Action::Job(job) => {
                let shard = shard_of(&job, self.jobs.len());
                self.jobs[shard].send(job);
            }
            Action::Persist(record) => self.writes.send(record),
            Action::Load { to, query } => self.lookups.send(Lookup::Query { to, query }),
            Action::Repair(id, batch) => self.lookups.send(Lookup::Repair(id, batch)),
            Action::Fill(block_range) => self.ports.block_ranges.offer(*block_range),
            Action::Covered(is) => self.ports.pruning.is_covered.store(is, Ordering::Release),
            Action::ReconfigTask(task) => self.dkg_commands.send(DkgCommand::ReconfigTask(*task)),
            Action::MembershipStatus(status) => {
                self.links.set_non_members(status.non_members.clone());
                self.ports.members.publish(*status);
            }
            Action::EpochSettled => self.ports.deliveries.send(Delivery::EpochSettled, 0),
            Action::Audit(signed) => self.lookups.send(Lookup::Audit(signed)),
            Action::Deliver { block, batch } => {
                if let Some(limiter) = self.keyed.as_mut() {
                    limiter.on_ordered(self.started.elapsed(), &block.keyed);
                    let skipped = block.header.skipped.iter();
                    for id in skipped.map(|&at| &batch.summaries()[at as usize].id) {
                        // Its stamp was too old, so its sender must try again.
                        if limiter.forget(id)
                            && self.machine.ledger().standing(id, None)
                                == alea_protocol::Standing::Open
                        {
                            self.watches.turn_away(id);
                        }
                    }
                }
                self.watches.on_block(self.machine.ledger(), &block, &batch);
                let bytes = batch.bytes().len();
                let block = Block::new(block.header.clone(), batch);
                self.ports.reading.extend(&block);
                self.ports.deliveries.send(Delivery::Block(block), bytes);
            }
            Action::Jumped(state) => {
                tracing::warn!(
                    position = state.position,
                    "what was missed is long or pruned; skipped to a checkpoint"
                );
                (self.keyed.iter_mut()).for_each(|it| it.on_jump(self.machine.ledger()));
                self.watches.on_jump(self.machine.ledger(), state);
                reach(self.ports, state);
            }
            Action::Fault { peer, fault } => self.links.note_fault(peer, fault),
        }
    }
}

/// Tells readers and the application that the durable log ends at `ledger`.
fn reach(ports: &Ports, ledger: alea_wire::LedgerState) {
    ports.reading.reach(ledger);
    ports.deliveries.send(Delivery::Reached(ledger.position), 0);
}

/// The verify shard for a job. Jobs on one subject meet, so its point is hashed once.
fn shard_of(job: &Job, shards: usize) -> usize {
    let key = match job.subject() {
        Subject::Batch { queue, slot, .. } => u64::from(queue.0).wrapping_add(slot.0),
        Subject::Coin { round, .. } => round.0,
        Subject::Checkpoint { position, .. } => position,
    };
    (key % shards as u64) as usize
}
