//! The replica's account of itself.

use super::health_check::{Signs, TICK};
use super::{Role, Standing};
use crate::channels::lock;
use alea_protocol::Report;
use alea_wire::ReplicaId;
use alea_wire::client::Status;
use alea_wire::health::Trouble;
use alea_wire::link::{Ability, Heartbeat};
use std::sync::atomic::Ordering;
use std::time::Duration;

/// What can keep a replica from proposing more.
#[derive(Clone, Copy)]
pub(super) enum Limit {
    /// Clients give it no more.
    Load,
    /// A full batch waits for an earlier one to be delivered.
    Pipeline,
    /// The storage or verify role has a full queue.
    Backlog,
    Application,
    Checkpoint,
    Rejoin,
}

impl Limit {
    /// In the order of the variants.
    pub(super) const NAMES: [&str; 6] = [
        "load",
        "pipeline",
        "backlog",
        "application",
        "checkpoint",
        "rejoin",
    ];
}

impl Role<'_> {
    fn limit(&self, report: &Report) -> Limit {
        if report.fenced.contains(self.id) {
            Limit::Rejoin
        } else if report.held {
            Limit::Checkpoint
        } else if !self.backlog.is_low() {
            Limit::Application
        } else if self.is_backed_up {
            Limit::Backlog
        } else if !self.machine.has_room() {
            Limit::Pipeline
        } else {
            Limit::Load
        }
    }

    fn signs(&self, report: &Report) -> Signs {
        let storage = &self.ports.meters.storage;
        let (disk_calls, peers) = (storage.disk_calls.get(), lock(&self.ports.acquaintances));
        let has_work = report.waiting_bytes > 0 || report.undelivered > 0;
        let covered = (report.checkpoint.as_ref()).map_or(0, |at| at.statement.ledger.round.0);
        Signs {
            position: self.watches.durable.position,
            disk_call: (disk_calls % 2 == 1).then_some(disk_calls),
            full_disk: (storage.disk_is_full.get() > 0).then(|| storage.disk_free.get()),
            waiting: has_work.then_some(report.proposed),
            waits_for_application: !self.backlog.is_low(),
            held_at: report.held.then_some(covered),
            behind: report.behind,
            rejoining: report.rejoining && self.standing == Standing::Voter,
            unseated: match self.standing {
                Standing::Voter => None,
                Standing::Observer => Some(Trouble::NoShare),
                Standing::Learner | Standing::Outgoing => Some(Trouble::NotAMember),
            },
            fenced: report.fenced,
            connected: self.links.connected,
            refusers: self.links.refusers,
            rejoining_peers: peers.with(Ability::Rejoining),
            stuck_peers: peers.with(Ability::Stuck),
        }
    }

    pub(super) fn check_health(&mut self) {
        let round_trip = |peer: ReplicaId| self.ports.meters.links[peer.index()].round_trip.get();
        let known = self.links.connected.iter().map(round_trip);
        let known = alea_protocol::Event::RoundTrips(known.map(Duration::from_nanos).collect());
        self.machine.handle(self.started.elapsed(), known);
        let report = self.machine.report();
        self.limited[self.limit(&report) as usize] += TICK;
        let signs = self.signs(&report);
        let verdict = self.health_check.tick(&signs);
        let heartbeat = Heartbeat {
            round: self.watches.durable.round.0,
            ability: self.health_check.ability(&signs),
        };
        self.ports.health.publish(verdict, heartbeat);
    }

    pub(super) fn status(&self) -> Status {
        let (ports, report) = (self.ports, self.machine.report());
        let jobs = ports.jobs.iter().map(|jobs| jobs.depth()).sum::<usize>();
        let mut counters = ports.meters.counters();
        let totals = [
            ("rounds", report.rounds),
            ("batches", report.batches),
            ("coins", report.coins),
            ("fetched", report.fetched),
            ("proposed", report.proposed),
            ("proposed_transactions", report.proposed_transactions),
            ("cycle_ns", report.cycle.as_nanos() as u64),
            ("batch_size", self.batch_size as u64),
            ("waiting_bytes", report.waiting_bytes as u64),
            ("batch_bytes", report.batch_bytes as u64),
            ("watches", self.watches.count() as u64),
            (
                "queue.agreement",
                (ports.inputs.depth() + ports.commands.depth() + ports.results.depth()) as u64,
            ),
            ("queue.submissions", ports.submissions.depth() as u64),
            ("queue.verify", jobs as u64),
            (
                "queue.storage",
                (ports.writes.depth() + ports.lookups.depth() + ports.meters.readers.depth())
                    as u64,
            ),
        ];
        counters.extend(totals.map(|(name, value)| (name.to_owned(), value)));
        for (stage, time) in [
            ("batching", report.batching_time),
            ("broadcast", report.broadcast_time),
            ("agreement", report.agreement_time),
        ] {
            counters.push((format!("stage_ns.{stage}"), time.as_nanos() as u64));
            counters.push((format!("stage_count.{stage}"), report.proposed));
        }
        for (name, time) in Limit::NAMES.into_iter().zip(self.limited) {
            counters.push((format!("limited_ns.{name}"), time.as_nanos() as u64));
        }
        let cluster = ports.members.cluster();
        counters.push(("epoch".into(), cluster.epoch().into()));
        for (replica, link) in cluster.replicas.iter().zip(ports.meters.links.iter()) {
            let (peer, member) = (replica.id.index(), replica.member);
            let figures = [
                ("lag", report.lag.get(peer).copied()),
                ("round_trip_ns", Some(link.round_trip.get())),
                ("sent_bytes", Some(link.sent.get())),
                ("received_bytes", Some(link.received.get())),
            ];
            for (name, value) in figures.into_iter().filter(|_| peer != self.id.index()) {
                counters.extend(value.map(|value| (format!("{name}.{member}"), value)));
            }
        }
        for ((peer, fault), count) in &self.links.faults {
            counters.push((format!("faults.{peer}.{}", fault.name()), *count));
        }
        counters.extend(ports.meters.admission.counters());
        let signs = self.signs(&report);
        let troubles = self.health_check.troubles(&signs);
        let links = cluster.replicas.iter().zip(ports.meters.links.iter());
        let round_trips =
            (links.filter(|(peer, _)| peer.id != self.id)).map(|(_, link)| link.round_trip.get());
        Status {
            id: self.member,
            release: alea_wire::Release::THIS,
            ledger: self.watches.durable,
            oldest: ports.reading.oldest.load(Ordering::Relaxed),
            checkpoint: report.checkpoint,
            connected: self
                .links
                .connected
                .iter()
                .map(|seat| ports.members.name(seat))
                .collect(),
            rejoining: signs.rejoining,
            troubles,
            round_trips_ns: round_trips.filter(|&nanos| nanos > 0).collect(),
            cycle_ns: report.cycle.as_nanos() as u64,
            counters,
        }
    }
}
