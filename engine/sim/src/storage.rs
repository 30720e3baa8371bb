//! A node's log on its faulty disk: commits, crashes and recovery.

use crate::agenda::Task;
use crate::costs::for_bytes;
use crate::{Host, Promise, Simulation};
use alea_log::{Error, Identity, Log, MemoryDisk, Options, Scrub, block_on};
use alea_protocol::{Event, Time};
use alea_wire::block_range::BlockRange;
use alea_wire::limits::SLOT_WINDOW;
use alea_wire::peer::BatchId;
use alea_wire::store::{Fence, Query, Record, Recovered};
use alea_wire::{Batch, LedgerState, ReplicaId};
use rand::Rng;
use std::time::Duration;

/// A small write and its sync on a good disk.
const SYNC_TIME: Duration = Duration::from_micros(160);

pub(crate) struct Storage {
    pub disk: MemoryDisk,
    pub log: Option<Log<MemoryDisk>>,
    /// Records that are not durable yet. After a crash, those that may have become so.
    pub pending: Vec<Record>,
    /// How many of them are being written.
    pub writing: usize,
    /// When the work that makes the pending records ends.
    pub not_before: Time,
    durable: u64,
    pub damaged: bool,
}

/// A simulated log takes block ranges as fast as they come.
pub(crate) fn log_state(log: &Log<MemoryDisk>) -> Event {
    Event::Log(alea_protocol::LogState {
        is_full: log.awaits_checkpoint(),
        gap_end: log.gap().map(|gap| gap.end),
        can_fill: true,
    })
}

impl Simulation {
    pub(crate) fn new_storage(&mut self, replica: ReplicaId, fence: Fence) -> Storage {
        let disk = MemoryDisk::new(self.random.random());
        let identity = self.identity(replica);
        let created = Log::create(self.plan.version, disk.clone(), identity, fence);
        block_on(created).expect("a new disk works");
        Storage {
            disk,
            log: None,
            pending: Vec::new(),
            writing: 0,
            not_before: Time::ZERO,
            durable: 0,
            damaged: false,
        }
    }

    fn identity(&self, replica: ReplicaId) -> Identity {
        let parameters = self.plan.parameters;
        Identity {
            parameters,
            replica,
        }
    }

    pub(crate) fn disk_time(&mut self) -> Duration {
        SYNC_TIME + self.hesitation()
    }

    /// Starts a node that is down, from what its disk holds.
    pub(crate) fn start(&mut self, node: usize) {
        let id = self.nodes[node].id;
        if self.nodes[node].machine.is_some() || self.plan.absent.contains(id) {
            return;
        }
        let recovered = match self.recover(node) {
            Ok(recovered) => recovered,
            Err(error) => {
                let detail = format!("replica {id} cannot start: {error}");
                return self.checker.violate(Promise::Durability, detail);
            }
        };
        let state = &mut self.nodes[node];
        let in_flight = std::mem::take(&mut state.storage.pending);
        if state.liar.is_none() {
            self.checker.on_recovery(id, &in_flight, &recovered);
        }
        let settings = self.plan.settings(&self.config, id);
        let host = Host {
            real_crypto: self.config.real_crypto,
            check: crate::clients::is_valid,
            scale: self.config.scale,
            cpu: self.config.cpu,
            spent: state.spent.clone(),
            shared: self.shared.clone(),
        };
        state.desk.durable = recovered.statement.ledger;
        state.machine = Some((self.config.protocol.build)(settings, recovered, host));
        state.started = self.now;
        self.tell_of_log(node);
        self.poll_soon(node);
    }

    /// Tells a machine whether its log is full, and what it lacks.
    fn tell_of_log(&mut self, node: usize) {
        let state = &mut self.nodes[node];
        if let Some(log) = &state.storage.log {
            state.tell(self.now, log_state(log));
        }
    }

    fn recover(&mut self, node: usize) -> Result<Recovered, Error> {
        if !self.plan.logged {
            assert_eq!(
                self.nodes[node].life, 0,
                "a run without logs cannot restart a replica"
            );
            return Ok(Recovered::empty(self.plan.parameters.committee));
        }
        let identity = self.identity(self.nodes[node].id);
        let options = Options {
            segment_bytes: self.plan.segment_bytes,
            retention_bytes: self.plan.retention_bytes,
            keep_from: u64::MAX,
            seed: self.random.random(),
        };
        let storage = &mut self.nodes[node].storage;
        storage.disk.fail_after(None);
        storage.disk.set_capacity(None);
        let (log, recovered) = block_on(Log::open(storage.disk.clone(), identity, None, options))?;
        self.coverage.add("torn_tails", log.cut_torn_tail().into());
        storage.log = Some(log);
        Ok(recovered)
    }

    /// Stops a node at some point of the write it has under way.
    pub(crate) fn stop(&mut self, node: usize, loses_power: bool) {
        self.add_up_totals(node);
        let state = &mut self.nodes[node];
        let storage = &mut state.storage;
        if state.machine.take().is_some() {
            storage
                .pending
                .truncate(std::mem::take(&mut storage.writing));
            if let Some(mut log) = storage.log.take() {
                let operations = [0, 1, 1, 1, 2, self.random.random_range(0..14)];
                storage
                    .disk
                    .fail_after(Some(operations[self.random.random_range(0..6)]));
                // Whether it worked is for recovery to find out.
                let _ = block_on(log.commit(&storage.pending));
            }
            self.coverage.add("crashes", 1);
        }
        if loses_power {
            storage.disk.lose_power();
        }
        storage.durable = 0;
        state.life += 1;
        (state.poll_is_due, state.wake) = (false, None);
        self.resend_requests_of(node, false);
        self.clear_desk(node);
        self.refresh_links();
    }

    pub(crate) fn begin_commit(&mut self, node: usize) {
        let storage = &mut self.nodes[node].storage;
        if storage.writing > 0 || storage.pending.is_empty() {
            return;
        }
        // A driver may end a commit after any record.
        let mut records = storage.pending.len();
        if self.plan.roughness.is_some() && self.random.random_ratio(1, 8) {
            records = self.random.random_range(1..=records);
        }
        storage.writing = records;
        let (mut bytes, mut blocks) = (0, 0);
        for record in &storage.pending[..records] {
            match record {
                Record::Batch { batch, .. } => bytes += batch.bytes().len() * self.config.scale,
                Record::Ordered(_) => blocks += 1,
                _ => {}
            }
        }
        // Each of them keeps its batch in memory until it is durable.
        if self.config.protocol.recovers && blocks > self.config.replicas as u64 * SLOT_WINDOW {
            let detail = format!(
                "replica {} is {blocks} blocks ahead of its disk",
                self.nodes[node].id
            );
            self.checker.violate(Promise::Bounds, detail);
        }
        self.charge(node, |cpu| cpu.commit + for_bytes(bytes, cpu.store_nanos));
        let mut at = self.now.max(self.nodes[node].storage.not_before);
        let takes = for_bytes(bytes, self.config.cpu.map_or(1.0, |cpu| cpu.disk_nanos));
        let takes = takes + self.disk_time();
        // On a shared disk a commit of votes alone waits its turn too.
        if self.config.shared_cores.is_some() {
            at = at.max(self.disk_free);
            self.disk_free = at + takes;
        }
        let at = at + takes;
        self.schedule(node, at, Task::Commit(records));
    }

    pub(crate) fn commit(&mut self, node: usize, count: usize) {
        let state = &mut self.nodes[node];
        let storage = &mut state.storage;
        if let Some(log) = &mut storage.log {
            if let Err(error) = block_on(log.commit(&storage.pending[..count])) {
                return self.on_log_error(node, error);
            }
            self.coverage
                .add("full_logs", log.awaits_checkpoint().into());
        }
        let records: Vec<_> = storage.pending.drain(..count).collect();
        storage.writing = 0;
        storage.durable += count as u64;
        let durable = storage.durable;
        let id = self.nodes[node].id;
        self.tell_of_log(node);
        if self.nodes[node].liar.is_none() {
            self.records += count as u64;
            self.last_record = self.now;
            for record in &records {
                self.checker.on_durable(id, record);
                match record {
                    Record::Batch {
                        queue,
                        signed: true,
                        batch,
                        ..
                    } if *queue == id => {
                        self.clients.on_stored(id, batch);
                    }
                    Record::Ordered(_) => self.check_disk_bound(node),
                    Record::Fence(Fence::None) => self.coverage.add("rejoins", 1),
                    _ => {}
                }
            }
        }
        self.perform(node, Task::Handle(Event::Durable(durable)));
    }

    /// A disk that fails stops its replica. Any other error of the log is a bug.
    pub(crate) fn on_log_error(&mut self, node: usize, error: Error) {
        let id = self.nodes[node].id;
        if !matches!(error, Error::Io { .. }) {
            let detail = format!("the log of replica {id} failed: {error}");
            return self.checker.violate(Promise::Durability, detail);
        }
        self.coverage.add("disk_failures", 1);
        let loses_power = self.random.random();
        self.stop(node, loses_power);
        self.restart_later(id);
    }

    pub(crate) fn load(&mut self, node: usize, to: ReplicaId, query: Query) {
        let packet = match &mut self.nodes[node].storage.log {
            None => self.archive.answer(query, self.plan.parameters.committee),
            Some(log) => match block_on(log.answer(query)) {
                Ok(answer) => {
                    if let Some(damage) = answer.damaged {
                        self.perform(node, Task::Handle(Event::Damaged(damage)));
                    }
                    answer.packet
                }
                Err(error) => return self.on_log_error(node, error),
            },
        };
        self.perform(node, Task::Handle(Event::Loaded { to, packet }));
    }

    pub(crate) fn repair(&mut self, node: usize, id: BatchId, batch: &Batch) {
        let storage = &mut self.nodes[node].storage;
        let Some(log) = &mut storage.log else { return };
        match block_on(log.repair(id, batch)) {
            Ok(repaired) => self.coverage.add("repairs", repaired.into()),
            Err(error) => self.on_log_error(node, error),
        }
    }

    pub(crate) fn audit(&mut self, node: usize, signed: LedgerState) {
        let log = self.nodes[node].storage.log.as_mut();
        if let Some(Err(error)) = log.map(|log| block_on(log.audit(signed))) {
            self.on_log_error(node, error);
        }
    }

    pub(crate) fn fill(&mut self, node: usize, block_range: BlockRange) {
        let Some(log) = &mut self.nodes[node].storage.log else {
            return;
        };
        match block_on(log.fill(block_range)) {
            Ok(true) => self.coverage.add("stretches", 1),
            Ok(false) => self.coverage.add("refused_stretches", 1),
            Err(error) => return self.on_log_error(node, error),
        }
        self.tell_of_log(node);
        self.poll_soon(node);
    }

    /// Damages a recently ordered batch on a node's disk, and lets the scrubber find it.
    pub(crate) fn damage(&mut self, node: usize) {
        let back = self.random.random_range(0..8);
        let cert = self.checker.recent_cert(self.nodes[node].id, back);
        let storage = &mut self.nodes[node].storage;
        let (Some(log), Some(cert)) = (&mut storage.log, cert) else {
            return;
        };
        storage.damaged = true;
        let found = block_on(async {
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
        match found {
            Ok(found) => (found.into_iter())
                .for_each(|damage| self.perform(node, Task::Handle(Event::Damaged(damage)))),
            Err(error) => self.on_log_error(node, error),
        }
    }

    /// Runs `alea verify` on a node's disk.
    pub(crate) fn verify_disk(&mut self, node: usize) {
        let (id, storage) = (self.nodes[node].id, &self.nodes[node].storage);
        if storage.log.is_none() || storage.damaged {
            return;
        }
        let check = |_, subject: &_, signature: &_| self.keys.verify(subject, signature);
        let report = block_on(alea_log::verify(
            storage.disk.clone(),
            self.plan.parameters,
            Default::default(),
            check,
        ));
        let problem = match report {
            Ok(report) => {
                self.coverage.add("pruned_logs", (report.oldest > 0).into());
                report.problems.into_iter().next()
            }
            Err(error) => Some(error),
        };
        if let Some(problem) = problem {
            let detail = format!("the log of replica {id} does not verify: {problem}");
            self.checker.violate(Promise::Durability, detail);
        }
    }
}
