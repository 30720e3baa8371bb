//! A node's log on its faulty disk: starts, commits and crashes.

use super::{Process, stand_in};
use crate::agenda::Task;
use crate::costs::for_bytes;
use crate::epoch::link_key;
use crate::incidents::Trouble;
use crate::{Host, Promise, Simulation};
use alea_log::{Error, Identity, Log, MemoryDisk, Options, Scrub, Turn, block_on};
use alea_protocol::members::{Enrolment, Status};
use alea_protocol::{Event, LogState, Time};
use alea_wire::block_range::BlockRange;
use alea_wire::limits::SLOT_WINDOW;
use alea_wire::membership::{Epoch, PointKey};
use alea_wire::peer::BatchId;
use alea_wire::store::{Fence, Query, Record, Recovered};
use alea_wire::{Batch, LedgerState, ReplicaId};
use rand::Rng;
use std::time::Duration;

/// A small write and its sync on a good disk.
const SYNC_TIME: Duration = Duration::from_micros(160);

/// The data directory.
pub(crate) struct Data {
    pub disk: MemoryDisk,
    /// The epoch that its handovers lead to.
    pub epoch: usize,
    /// The exchange secret of an attempt in an epoch.
    pub(super) exchange: Option<((usize, u64), [u8; 32])>,
    /// The key that it has made a share of, until its log has turned to that epoch.
    pub next_share: Option<PointKey>,
    /// The records that it was writing when it stopped.
    torn: Vec<Record>,
    pub is_damaged: bool,
    pub(super) files: super::application::Files,
}

impl Simulation {
    /// An empty directory for the keys of `id`, made with a `cluster.toml` of `epoch`.
    pub(crate) fn new_data(&mut self, id: usize, epoch: usize, fence: Fence) -> Data {
        let disk = MemoryDisk::new(self.random.random());
        let identity = self.identity(id, epoch);
        let created = Log::create(self.plan.version, disk.clone(), identity, fence);
        block_on(created).expect("a new disk works");
        Data {
            disk,
            epoch,
            exchange: None,
            next_share: None,
            torn: Vec::new(),
            is_damaged: false,
            files: Default::default(),
        }
    }

    /// A non-member goes by the first number past the committee.
    fn identity(&self, id: usize, epoch: usize) -> Identity {
        let epoch = &self.epochs[epoch];
        Identity {
            parameters: epoch.parameters,
            replica: (epoch.seat_of(id)).unwrap_or(ReplicaId(epoch.nodes.len() as u16)),
        }
    }

    pub(super) fn disk_time(&mut self) -> Duration {
        SYNC_TIME + self.hesitation()
    }

    /// Starts a node that is down, from what its disk holds.
    pub(crate) fn start(&mut self, node: usize) {
        let state = &mut self.nodes[node];
        if state.process.is_some() || state.is_gone {
            return;
        }
        state.data.epoch = state.data.epoch.max(state.file);
        let (id, number) = (state.id, state.data.epoch);
        let key = (self.epochs[number].membership.epoch_config()).map(|it| it.group_key);
        let is_share_new = key.is_some() && state.data.next_share == key;
        let fence = if is_share_new {
            Fence::None
        } else {
            Fence::Unknown
        };
        let (log, recovered) = match self.open(node, fence) {
            Ok(opened) => opened,
            Err(error) => return self.on_log_error(node, error),
        };
        let seat = self.identity(id, number).replica;
        let (state, epoch) = (&mut self.nodes[node], &self.epochs[number]);
        if is_share_new {
            (state.share, state.data.exchange) = (state.data.next_share.take(), None);
        }
        let status = match epoch.seat_of(id) {
            Some(_) if state.share == Some(key.unwrap_or([0; 96])) => Status::Voter,
            Some(_) => Status::Observer,
            None if epoch.has_removed(id) => Status::Outgoing,
            None => Status::Learner,
        };
        let ledger = recovered.statement.ledger;
        let torn = std::mem::take(&mut state.data.torn);
        if state.liar.is_none() {
            self.checker.on_recovery(node, &torn, &recovered);
            let is_stale = Epoch::of(ledger.round) < epoch.membership.epoch();
            (self.coverage).add("stale_starts", (is_stale && status == Status::Voter).into());
            (self.coverage).add("starts_without_share", (status == Status::Observer).into());
        }
        let host = Host {
            real_crypto: self.config.real_crypto,
            check: crate::clients::is_valid,
            scale: self.config.scale,
            cpu: self.config.cpu,
            spent: state.hardware.spent.clone(),
            shared: self.shared.clone(),
            enrolment: Enrolment {
                membership: epoch.membership.clone(),
                link_key: link_key(id),
                status,
                reconfigs: log.as_ref().map(Log::reconfigs).unwrap_or_default(),
                dkg_verifier: Box::new(stand_in::DkgVerifier),
            },
        };
        let settings = epoch.settings(&self.plan, &self.config, seat);
        state.process = Some(Process {
            machine: (self.config.protocol.build)(settings, recovered, host),
            log,
            epoch: number,
            seat,
            status,
            started: self.now,
            membership: None,
            releasers: Default::default(),
            readiness: None,
            desk: crate::users::Desk::new(ledger),
            pending: Vec::new(),
            writing: 0,
            durable: 0,
            polls: 0,
            poll_is_due: false,
            wake: None,
        });
        self.start_application(node, ledger.position);
        self.tell_of_log(node);
        self.poll_soon(node);
        self.refresh_links(id);
    }

    /// Opens a node's log, and turns it to the epoch of its handovers. The disk may fail meanwhile.
    fn open(
        &mut self,
        node: usize,
        fence: Fence,
    ) -> Result<(Option<Log<MemoryDisk>>, Recovered), Error> {
        let state = &self.nodes[node];
        if !self.plan.logged {
            assert_eq!(state.life, 0, "a run without logs cannot restart a replica");
            return Ok((None, Recovered::empty(self.plan.parameters.committee)));
        }
        let options = Options {
            segment_bytes: self.plan.segment_bytes,
            retention_bytes: self.plan.retention_bytes,
            keep_from: self.plan.application.map_or(u64::MAX, |_| 0),
            seed: self.random.random(),
        };
        let may_fail = self.loaded && self.plan.troubles.contains(&Trouble::FailingDisk);
        let fails = may_fail && self.random.random_ratio(1, 8);
        let (disk, identity) = (&state.data.disk, self.identity(state.id, state.data.epoch));
        disk.fail_after(fails.then(|| self.random.random_range(0..24)));
        disk.set_capacity(None);
        let handover = self.epochs[state.data.epoch].membership.handovers.last();
        let turn = handover.map(|handover| Turn { handover, fence });
        let opened = block_on(Log::open(disk.clone(), identity, turn, options));
        self.coverage.add("torn_starts", opened.is_err().into());
        let (log, recovered) = opened?;
        self.coverage.add("torn_tails", log.cut_torn_tail().into());
        Ok((Some(log), recovered))
    }

    /// Tells a machine whether its log is full, and what it lacks. It takes block ranges as fast as
    /// they come.
    pub(super) fn tell_of_log(&mut self, node: usize) {
        if let Some(log) = self.nodes[node].log() {
            let state = LogState {
                is_full: log.awaits_checkpoint(),
                gap_end: log.gap().map(|gap| gap.end),
                can_fill: true,
            };
            self.coverage.add("full_logs", state.is_full.into());
            self.nodes[node].tell(self.now, Event::Log(state));
        }
    }

    /// Stops a node after the write that it has under way. All else that it was about to do is dropped.
    pub(crate) fn stop(&mut self, node: usize) {
        self.add_up_totals(node);
        let state = &mut self.nodes[node];
        let Some(mut process) = state.process.take() else {
            return;
        };
        process.pending.truncate(process.writing);
        if let Some(log) = &mut process.log {
            // Whether it worked is for recovery to find out.
            let _ = block_on(log.commit(&process.pending));
        }
        (state.data.torn, state.life) = (process.pending, state.life + 1);
        let id = state.id;
        self.resend_requests_of(node, false);
        self.clear_desk(node, process.desk);
        self.refresh_links(id);
    }

    /// Stops a node at some point of that write.
    pub(crate) fn crash(&mut self, node: usize, loses_power: bool) {
        let operations = [0, 1, 1, 1, 2, self.random.random_range(0..14)];
        let disk = self.nodes[node].data.disk.clone();
        disk.fail_after(Some(crate::pick(&mut self.random, &operations)));
        (self.coverage).add("crashes", self.process(node).is_some().into());
        self.stop(node);
        self.nodes[node].application = None;
        if loses_power {
            disk.lose_power();
        }
    }

    /// Starts a write, not before the work that makes its records has ended.
    pub(super) fn begin_commit(&mut self, node: usize, not_before: Time) {
        let process = self.nodes[node].process.as_mut();
        let Some(process) = process.filter(|it| it.writing == 0 && !it.pending.is_empty()) else {
            return;
        };
        // A driver may end a commit after any record.
        let mut records = process.pending.len();
        if self.plan.roughness.is_some() && self.random.random_ratio(1, 8) {
            records = self.random.random_range(1..=records);
        }
        process.writing = records;
        let (mut bytes, mut blocks) = (0, 0);
        for record in &process.pending[..records] {
            match record {
                Record::Batch { batch, .. } => bytes += batch.bytes().len() * self.config.scale,
                Record::Ordered(_) => blocks += 1,
                _ => {}
            }
        }
        // Each of them keeps its batch in memory until it is durable.
        let blocks_max = self.epochs[process.epoch].nodes.len() as u64 * SLOT_WINDOW;
        if self.config.protocol.recovers && blocks > blocks_max {
            let detail = format!("replica {node} is {blocks} blocks ahead of its disk");
            self.checker.violate(Promise::Bounds, detail);
        }
        self.charge(node, |cpu| cpu.commit + for_bytes(bytes, cpu.store_nanos));
        let takes = for_bytes(bytes, self.config.cpu.map_or(1.0, |cpu| cpu.disk_nanos));
        let (mut at, takes) = (not_before, takes + self.disk_time());
        // On a shared disk a commit of votes alone waits its turn too.
        if self.config.shared_cores.is_some() {
            at = at.max(self.disk_free);
            self.disk_free = at + takes;
        }
        self.schedule(node, at + takes, Task::Commit(records));
    }

    pub(super) fn commit(&mut self, node: usize, count: usize) {
        let process = self.nodes[node].process.as_mut().expect("it runs");
        if let Some(log) = &mut process.log
            && let Err(error) = block_on(log.commit(&process.pending[..count]))
        {
            return self.on_log_error(node, error);
        }
        let records = Vec::from_iter(process.pending.drain(..count));
        (process.writing, process.durable) = (0, process.durable + count as u64);
        let (durable, epoch, seat) = (process.durable, process.epoch, process.seat);
        self.tell_of_log(node);
        if self.nodes[node].liar.is_none() {
            (self.records, self.last_record) = (self.records + count as u64, self.now);
            for record in &records {
                self.checker.on_durable(node, epoch, record);
                match record {
                    Record::Batch {
                        queue,
                        signed: true,
                        batch,
                        ..
                    } if *queue == seat && epoch == self.last_epoch() => {
                        self.clients.on_stored(node, batch);
                    }
                    Record::Ordered(_) if self.plan.application.is_none() => {
                        self.check_disk_bound(node)
                    }
                    Record::Fence(Fence::None) => self.coverage.add("rejoins", 1),
                    _ => {}
                }
            }
        }
        self.handle(node, Event::Durable(durable));
    }

    /// A disk that fails stops its replica. Any other error of a correct one's log is a bug.
    pub(crate) fn on_log_error(&mut self, node: usize, error: Error) {
        if matches!(error, Error::Io { .. }) && self.loaded {
            self.coverage.add("disk_failures", 1);
            self.crash_and_restart(node, Duration::ZERO);
        } else if self.nodes[node].liar.is_some() {
            self.nodes[node].is_gone = true;
            self.stop(node);
        } else {
            let detail = format!("the log of replica {node} failed: {error}");
            self.checker.violate(Promise::Durability, detail);
        }
    }

    /// Does something with a node's log, if it has one. None if that failed too.
    pub(crate) fn with_log<T>(
        &mut self,
        node: usize,
        act: impl AsyncFnOnce(&mut Log<MemoryDisk>) -> Result<T, Error>,
    ) -> Option<T> {
        let outcome = block_on(act(self.nodes[node].log()?));
        outcome.map_err(|error| self.on_log_error(node, error)).ok()
    }

    pub(super) fn load(&mut self, node: usize, to: ReplicaId, query: Query) {
        if !self.plan.logged {
            let packet = self.archive.answer(query, self.plan.parameters.committee);
            self.handle(node, Event::Loaded { to, packet });
        } else if let Some(answer) = self.with_log(node, async |log| log.answer(query).await) {
            (answer.damaged.into_iter()).for_each(|it| self.handle(node, Event::Damaged(it)));
            let packet = answer.packet;
            self.handle(node, Event::Loaded { to, packet });
        }
    }

    pub(super) fn repair(&mut self, node: usize, id: BatchId, batch: &Batch) {
        let repaired = self.with_log(node, async |log| log.repair(id, batch).await);
        self.coverage
            .add("repairs", (repaired == Some(true)).into());
    }

    pub(super) fn audit(&mut self, node: usize, signed: LedgerState) {
        self.with_log(node, async |log| log.audit(signed).await);
    }

    pub(super) fn fill(&mut self, node: usize, block_range: BlockRange) {
        match self.with_log(node, async |log| log.fill(block_range).await) {
            Some(true) => self.coverage.add("stretches", 1),
            _ => self.coverage.add("refused_stretches", 1),
        }
        self.tell_of_log(node);
        self.poll_soon(node);
    }

    /// Damages a recently ordered batch on a node's disk, and lets the scrubber find it.
    pub(crate) fn damage(&mut self, node: usize) {
        let back = self.random.random_range(0..8);
        let Some(cert) = self.checker.recent_cert(node, back) else {
            return;
        };
        self.nodes[node].data.is_damaged = true;
        let found = self.with_log(node, async |log| {
            let mut found = Vec::new();
            log.damage(cert.queue, cert.slot).await?;
            loop {
                match log.scrub().await? {
                    Scrub::Intact { .. } => {}
                    Scrub::Damaged(damage) => found.push(damage),
                    Scrub::Finished => return Ok(found),
                }
            }
        });
        (found.into_iter().flatten()).for_each(|it| self.handle(node, Event::Damaged(it)));
    }
}
