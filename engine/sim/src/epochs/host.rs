//! One machine: its files, and driving its replica from one epoch to the next as the server does.

use super::adversary::Liar;
use super::{Task, World, stand_in};
use crate::Promise;
use crate::keys::Keys;
use alea_log::{Identity, Log, MemoryDisk, Options, Turn, block_on};
use alea_protocol::members::{Enrolment, Membership, MembershipStatus, Status};
use alea_protocol::{Action, Event, Machine, Replica, Settings, Time};
use alea_wire::membership::{Epoch, Handover, LinkKey, PointKey};
use alea_wire::store::{Fence, Record};
use alea_wire::{Committee, Parameters, ReplicaId};
use rand::Rng;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

/// All but the first count among the f of every epoch that the host is a member of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Nature {
    Correct,
    /// It may lose its data directory under load.
    Forgetful,
    /// It never starts, or stops for good.
    Mortal,
    Byzantine,
}

pub(super) fn key(host: usize) -> LinkKey {
    std::array::from_fn(|index| (host + 1).to_le_bytes()[index % 8])
}

pub(super) fn host_of(key: &LinkKey) -> usize {
    usize::from(u16::from_le_bytes([key[0], key[1]])) - 1
}

/// The data directory.
pub(super) struct Data {
    pub disk: MemoryDisk,
    pub handovers: Vec<Arc<Handover>>,
    /// The exchange secret of an attempt in an epoch.
    pub exchange: Option<((Epoch, u64), [u8; 32])>,
    /// The key that it has made a share of, until its log has turned to that epoch.
    pub next_share: Option<PointKey>,
}

/// The process, in one epoch.
pub(super) struct Process {
    pub machine: Replica,
    pub log: Log<MemoryDisk>,
    pub membership: Membership,
    pub seat: ReplicaId,
    pub status: Status,
    pub membership_status: Option<MembershipStatus>,
    /// The members that need nothing more of it.
    pub releasers: BTreeSet<usize>,
    pub started: Time,
    keys: Keys,
    /// Records that are not durable yet.
    pub pending: Vec<Record>,
    writing: usize,
    durable: u64,
    poll_is_due: bool,
    wake: Option<Time>,
}

pub(super) struct Host {
    pub nature: Nature,
    pub liar: Option<Liar>,
    /// What its `cluster.toml` knows.
    pub file: Vec<Arc<Handover>>,
    /// The key that its key file has a share of. That of the first epoch is all zeros.
    pub share: Option<PointKey>,
    pub data: Data,
    pub process: Option<Process>,
    /// How often it has stopped.
    pub life: u32,
    /// Whether it is down for good: dead, or removed and let go.
    pub is_gone: bool,
    pub was_wiped: bool,
    /// The records of the commit that its last crash interrupted.
    torn: Vec<Record>,
}

impl Host {
    pub fn is_honest(&self) -> bool {
        self.nature != Nature::Byzantine
    }
}

impl World {
    pub(super) fn membership(&self, handovers: Vec<Arc<Handover>>) -> Membership {
        let members = handovers.last().map(|it| &it.epoch_config.members);
        let members =
            members.map(|all| all.iter().map(|it| (it.id, it.contact.link_key)).collect());
        Membership {
            members: members.unwrap_or_else(|| self.plan.founders.clone()),
            handovers,
        }
    }

    pub(super) fn parameters(&self, membership: &Membership) -> Parameters {
        let first = self.plan.parameters;
        Parameters {
            committee: Committee::new(membership.members.len()).expect("an epoch has members"),
            batch_bytes_max: (membership.epoch_config())
                .map_or(first.batch_bytes_max, |it| it.batch_bytes_max as usize),
            ..first
        }
    }

    pub(super) fn keys(&self, membership: &Membership) -> Keys {
        let cluster = membership.epoch().signing_id(self.plan.parameters.cluster);
        Keys::stand_in(cluster, self.parameters(membership).committee.quorum())
    }

    fn identity(&self, host: usize, membership: &Membership) -> Identity {
        let seat = membership.members.iter().position(|it| it.1 == key(host));
        Identity {
            parameters: self.parameters(membership),
            replica: ReplicaId(seat.unwrap_or(membership.members.len()) as u16),
        }
    }

    pub(super) fn new_data(&mut self, host: usize, file: &[Arc<Handover>], fence: Fence) -> Data {
        let (disk, membership) = (
            MemoryDisk::new(self.random.random()),
            self.membership(file.to_vec()),
        );
        let created = Log::create(
            self.plan.version,
            disk.clone(),
            self.identity(host, &membership),
            fence,
        );
        block_on(created).expect("a new disk works");
        Data {
            disk,
            handovers: Vec::new(),
            exchange: None,
            next_share: None,
        }
    }

    /// Sets up a host with a `cluster.toml` that knows these handovers, and has it started.
    pub(super) fn add_host(&mut self, nature: Nature, file: Vec<Arc<Handover>>) -> usize {
        let host = self.hosts.len();
        let is_gone = nature == Nature::Mortal && self.random.random();
        let new = Host {
            nature,
            liar: (nature == Nature::Byzantine).then(|| Liar::new(&mut self.random)),
            share: (host < self.plan.founders.len()).then_some([0; 96]),
            data: self.new_data(host, &file, Fence::None),
            file,
            process: None,
            life: 0,
            is_gone,
            was_wiped: false,
            torn: Vec::new(),
        };
        self.hosts.push(new);
        self.schedule(host, Duration::ZERO, Task::Start);
        host
    }

    fn start(&mut self, host: usize) {
        let state = &mut self.hosts[host];
        if state.process.is_some() || state.is_gone {
            return;
        }
        if state.file.len() > state.data.handovers.len() {
            state.data.handovers.clone_from(&state.file);
        }
        let membership = self.membership(self.hosts[host].data.handovers.clone());
        let (identity, group_key) = (
            self.identity(host, &membership),
            membership.epoch_config().map(|it| it.group_key),
        );
        let is_unused = group_key.is_some() && self.hosts[host].data.next_share == group_key;
        let fence = if is_unused {
            Fence::None
        } else {
            Fence::Unknown
        };
        let options = Options {
            segment_bytes: self.plan.segment_bytes,
            retention_bytes: self.plan.retention_bytes,
            keep_from: u64::MAX,
            seed: self.random.random(),
        };
        let (disk, failure) = (self.hosts[host].data.disk.clone(), self.start_failure());
        disk.fail_after(failure);
        let turn = membership
            .handovers
            .last()
            .map(|handover| Turn { handover, fence });
        let opened = block_on(Log::open(disk.clone(), identity, turn, options));
        disk.fail_after(None);
        let (log, recovered) = match opened {
            Ok(opened) => opened,
            Err(alea_log::Error::Io { .. }) if failure.is_some() => {
                self.coverage.add("torn_starts", 1);
                return self.crash(host, true, Duration::from_millis(300));
            }
            Err(_) if !self.hosts[host].is_honest() => return self.hosts[host].is_gone = true,
            Err(error) => {
                return self.audit.violate(
                    Promise::Durability,
                    format!("host {host} cannot start: {error}"),
                );
            }
        };

        let state = &mut self.hosts[host];
        if is_unused {
            (state.share, state.data.exchange) = (state.data.next_share.take(), None);
        }
        let status = match identity.replica.index() < membership.members.len() {
            true if state.share == Some(group_key.unwrap_or([0; 96])) => Status::Voter,
            true => Status::Observer,
            false if membership.former().any(|it| it.1 == key(host)) => Status::Outgoing,
            false => Status::Learner,
        };
        if state.is_honest() {
            let ledger = recovered.statement.ledger;
            self.audit
                .on_recovery(host, &std::mem::take(&mut state.torn), ledger);
            let is_stale = Epoch::of(ledger.round) < membership.epoch() && status == Status::Voter;
            self.coverage.add("stale_starts", is_stale.into());
            self.coverage
                .add("starts_without_share", (status == Status::Observer).into());
        }
        let (parameters, seat) = (identity.parameters, identity.replica);
        let mut settings = Settings::new(parameters, seat, 5, self.plan.pipeline, host as u64);
        settings.version = membership
            .epoch_config()
            .map_or(self.plan.version, |it| it.version.into());
        settings.flaw = self.plan.flaw;
        let machine = Replica::new(settings, recovered).enrolled(Enrolment {
            membership: membership.clone(),
            link_key: key(host),
            status,
            reconfigs: log.reconfigs(),
            dkg_verifier: Box::new(stand_in::DkgVerifier),
        });
        self.hosts[host].process = Some(Process {
            machine,
            log,
            keys: self.keys(&membership),
            membership,
            seat,
            status,
            membership_status: None,
            releasers: BTreeSet::new(),
            started: self.now,
            pending: Vec::new(),
            writing: 0,
            durable: 0,
            poll_is_due: false,
            wake: None,
        });
        self.poll_soon(host);
        self.refresh_links();
    }

    /// Stops a host between two commits. Whatever it was about to do is dropped.
    pub(super) fn stop(&mut self, host: usize) -> Option<Process> {
        self.hosts[host].life += 1;
        let process = self.hosts[host].process.take();
        self.refresh_links();
        process
    }

    /// Stops a host at some point of its write, and starts it again within `most`.
    pub(super) fn crash(&mut self, host: usize, loses_power: bool, most: Duration) {
        let disk = self.hosts[host].data.disk.clone();
        if let Some(mut process) = self.stop(host) {
            process.pending.truncate(process.writing);
            disk.fail_after(Some(self.random.random_range(0..4)));
            // Whether it worked is for recovery to find out.
            let _ = block_on(process.log.commit(&process.pending));
            self.hosts[host].torn = process.pending;
            self.coverage.add("crashes", 1);
        }
        if loses_power {
            disk.lose_power();
        }
        let delay = self.up_to(most);
        self.schedule(host, delay, Task::Start);
    }

    pub(super) fn wipe(&mut self, host: usize) {
        self.crash(host, false, Duration::from_secs(1));
        let file = self.hosts[host].file.clone();
        let data = self.new_data(host, &file, Fence::Unknown);
        let state = &mut self.hosts[host];
        (state.data, state.was_wiped, state.torn) = (data, true, Vec::new());
        self.audit.on_wipe(host);
        self.coverage.add("lost_disks", 1);
    }

    pub(super) fn handle(&mut self, host: usize, event: Event) {
        if let Some(process) = &mut self.hosts[host].process {
            process.machine.handle(self.now, event);
            self.poll_soon(host);
        }
    }

    pub(super) fn poll_soon(&mut self, host: usize) {
        let process = self.hosts[host].process.as_mut();
        if process.is_some_and(|it| !std::mem::replace(&mut it.poll_is_due, true)) {
            let delay = self.hesitation();
            self.schedule(host, delay, Task::Poll);
        }
    }

    pub(super) fn perform(&mut self, host: usize, task: Task) {
        let Some(process) = &mut self.hosts[host].process else {
            return if let Task::Start = task {
                self.start(host)
            };
        };
        let outcome = match task {
            Task::Start => Ok(()),
            Task::Handle(event) => return self.handle(host, event),
            Task::Arrive(from, link, packet) => return self.arrive(host, from, link, packet),
            Task::Connect(other, link, channel) => {
                self.connect((host, other), link, channel);
                Ok(())
            }
            Task::Poll => return self.poll(host),
            Task::ReconfigTask(task) => return self.do_task(host, task),
            Task::Wake(at) if process.wake.take_if(|wake| *wake == at).is_some() => {
                return self.poll_soon(host);
            }
            Task::Wake(_) => Ok(()),
            Task::Commit(count) => self.commit(host, count),
            Task::Load(to, query) => block_on(process.log.answer(query)).map(|answer| {
                let packet = answer.packet;
                self.handle(host, Event::Loaded { to, packet });
            }),
            Task::Fill(block_range) => block_on(process.log.fill(block_range)).map(|is_filled| {
                self.coverage.add("stretches", is_filled.into());
                self.poll_soon(host);
            }),
        };
        match outcome {
            Err(error) if self.hosts[host].is_honest() => {
                (self.audit).violate(
                    Promise::Durability,
                    format!("the log of host {host} failed: {error}"),
                );
            }
            _ => {}
        }
    }

    fn commit(&mut self, host: usize, count: usize) -> Result<(), alea_log::Error> {
        let is_honest = self.hosts[host].is_honest();
        let process = self.hosts[host].process.as_mut().expect("it runs");
        let records = Vec::from_iter(process.pending.drain(..count));
        block_on(process.log.commit(&records))?;
        (process.writing, process.durable) = (0, process.durable + count as u64);
        let durable = process.durable;
        records
            .iter()
            .filter(|_| is_honest)
            .for_each(|it| self.audit.on_durable(host, it));
        self.handle(host, Event::Durable(durable));
        Ok(())
    }

    fn poll(&mut self, host: usize) {
        let (process, mut actions) = (
            self.hosts[host].process.as_mut().expect("it runs"),
            Vec::new(),
        );
        let Process { machine, log, .. } = process;
        machine.handle(self.now, crate::storage::log_state(log));
        machine.poll(self.now, &mut actions);
        let wake = (machine.deadline()).filter(|&at| process.wake.is_none_or(|wake| at < wake));
        (process.poll_is_due, process.wake) = (false, wake.or(process.wake));
        if let Some(at) = wake {
            let delay = at.saturating_sub(self.now).max(Duration::from_micros(1));
            self.schedule(host, delay, Task::Wake(at));
        }
        actions
            .into_iter()
            .for_each(|action| self.act(host, action));
        let process = self.hosts[host].process.as_mut().expect("it runs");
        if process.writing == 0 && !process.pending.is_empty() {
            // A driver may end a commit after any record.
            let all = process.pending.len();
            process.writing = if self.random.random_ratio(1, 8) {
                self.random.random_range(1..=all)
            } else {
                all
            };
            let (count, delay) = (
                process.writing,
                self.hesitation() + Duration::from_micros(160),
            );
            self.schedule(host, delay, Task::Commit(count));
        }
    }

    fn act(&mut self, host: usize, action: Action) {
        let (is_honest, delay) = (self.hosts[host].is_honest(), self.hesitation());
        let process = self.hosts[host].process.as_mut().expect("it runs");
        match action {
            Action::Send { to, packet } => to
                .iter()
                .for_each(|seat| self.send(host, seat, packet.clone())),
            Action::Job(job) => {
                if matches!(job, alea_protocol::Job::Sign(_)) && process.status != Status::Voter {
                    (self.audit).violate(
                        Promise::Consistency,
                        format!("host {host} signs without a share"),
                    );
                }
                let done = process.keys.work(process.seat, &job);
                self.schedule(host, delay, Task::Handle(Event::Done(done)));
            }
            Action::Persist(record) => process.pending.push(record),
            Action::Load { to, query } => self.schedule(host, delay, Task::Load(to, query)),
            Action::Fill(block_range) => self.schedule(host, delay, Task::Fill(*block_range)),
            Action::Covered(is) => process.log.set_covered(is),
            Action::ReconfigTask(task) => self.schedule(host, delay, Task::ReconfigTask(*task)),
            Action::MembershipStatus(membership_status) => {
                self.on_membership_status(host, *membership_status)
            }
            Action::Audit(signed) => {
                if let Err(error) = block_on(process.log.audit(signed))
                    && is_honest
                {
                    (self.audit).violate(Promise::Agreement, format!("host {host}: {error}"));
                }
            }
            Action::Deliver { block, .. } if is_honest => {
                self.audit.on_delivery(host, block.header.ledger)
            }
            Action::Jumped(ledger) if is_honest => {
                self.coverage.add("jumps", 1);
                self.audit.on_delivery(host, ledger);
            }
            Action::Fault { peer, fault } if is_honest => self.on_blame(host, peer, fault),
            Action::Deliver { .. }
            | Action::Jumped(_)
            | Action::Fault { .. }
            | Action::EpochSettled
            | Action::Repair { .. } => {}
        }
    }
}
