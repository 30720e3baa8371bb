//! The task that owns a client's state. After every event it settles, routes, packs and sends.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use alea_config::ClientConfig;
use alea_wire::client::Outcome;
use alea_wire::limits::WATCHES_PER_CONNECTION_MAX;
use alea_wire::{Parameters, ReplicaId, ReplicaSet};
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::anchors::Anchors;
use super::fitness::Fitness;
use super::flight::{Fate, Flight};
use super::intake::{Group, Intake};
use super::link::{self, Event, Link, Outlet};
use super::pace::Pace;
use super::packer::Packer;
use super::route::Route;
use super::search::search;
use crate::Options;
use crate::connection::Endpoint;
use crate::health::Monitor;

const QUEUED_EVENTS: usize = 64;
/// How often to ask for a status, while there is no fresh anchor or something seems wrong.
const ASK_INTERVAL: Duration = Duration::from_millis(400);
/// A request that has waited this long is a reason to ask.
const LATE: Duration = Duration::from_millis(200);

pub struct Driver {
    config: ClientConfig,
    parameters: Parameters,
    bytes_max: usize,
    requests_max: usize,
    intake: Intake,
    answered: Arc<AtomicU64>,
    packer: Packer,
    pace: Pace,
    /// Until when transactions that could be packed are held back.
    held: Option<Instant>,
    flight: Flight,
    anchors: Anchors,
    route: Route,
    fitness: Fitness,
    /// When to look next for replicas to ask about their troubles.
    next_inquiry: Instant,
    links: Vec<Option<Link>>,
    /// Replicas whose last attempt failed, unlike those that are still being dialled.
    failed: ReplicaSet,
    /// When replicas were last asked for an anchor, while waiting for one.
    asked: Option<Instant>,
    search: JoinSet<Vec<(u64, Fate)>>,
}

impl Driver {
    pub fn new(config: ClientConfig, options: &Options, answered: Arc<AtomicU64>) -> Self {
        let parameters = config.cluster.parameters();
        let committee = parameters.committee;
        // After a failover one connection may both watch and submit a request. And an anchor
        // must outlive its own age at sending plus all that is in flight.
        let requests_max =
            (WATCHES_PER_CONNECTION_MAX / 2).min((parameters.anchor_lifetime() / 2) as usize);
        Self {
            config,
            parameters,
            bytes_max: options.in_flight_bytes.max(1),
            requests_max: options.in_flight_requests.clamp(1, requests_max),
            intake: Intake::default(),
            answered,
            packer: Packer::new(options.bundle),
            pace: Pace::default(),
            held: None,
            flight: Flight::new(committee),
            anchors: Anchors::new(committee),
            route: Route::new(options.replica, committee),
            fitness: Fitness::new(committee.size()),
            next_inquiry: Instant::now(),
            links: committee.replicas().map(|_| None).collect(),
            failed: ReplicaSet::default(),
            asked: None,
            search: JoinSet::new(),
        }
    }

    pub async fn run(mut self, mut groups: mpsc::UnboundedReceiver<Group>, monitor: Monitor) {
        let (events, mut inbox) = mpsc::channel(QUEUED_EVENTS);
        let outlet = Outlet {
            events,
            room: Arc::new(Notify::new()),
            monitor,
        };
        let endpoints = Endpoint::all(&self.config).into_iter();
        let _links: JoinSet<()> = endpoints
            .map(|endpoint| link::maintain(endpoint, outlet.clone()))
            .collect();
        loop {
            let ask_again = self.asked.map(|asked| asked + ASK_INTERVAL);
            let wake = ask_again
                .into_iter()
                .chain(self.held.take())
                .chain([self.route.deadline()])
                .filter(|_| self.intake.is_busy())
                .fold(self.next_inquiry, Instant::min);
            tokio::select! {
                Some((replica, event)) = inbox.recv() => self.handle(replica, event),
                Some(group) = groups.recv() => self.accept(group),
                Some(Ok(fates)) = self.search.join_next() => {
                    fates.into_iter().for_each(|(ticket, fate)| self.flight.decide(ticket, fate));
                }
                () = outlet.room.notified() => {}
                () = sleep_until(wake) => {}
            }
            for (replica, event) in std::iter::from_fn(|| inbox.try_recv().ok()).take(QUEUED_EVENTS)
            {
                self.handle(replica, event);
            }
            while let Ok(group) = groups.try_recv() {
                self.accept(group);
            }
            let now = Instant::now();
            self.settle(now);
            self.inquire(now, &outlet.monitor);
            self.reroute(now);
            self.fill(now);
            for (link, replica) in self.links.iter_mut().zip(0..) {
                if let Some(link) = link {
                    link.transmit(&self.flight, self.route.current == ReplicaId(replica));
                }
            }
        }
    }

    fn accept(&mut self, group: Group) {
        if !self.intake.is_busy() {
            self.route.start_waiting(Instant::now());
        }
        self.intake.push(group);
    }

    fn handle(&mut self, replica: ReplicaId, event: Event) {
        let link = &mut self.links[replica.index()];
        match event {
            Event::Up(new, ledger) => {
                new.ask_status();
                *link = Some(new);
                self.failed.remove(replica);
                self.anchors
                    .report(replica, ledger.requests, ledger.position);
            }
            Event::Down => {
                *link = None;
                self.failed.insert(replica);
                self.fitness.forget(replica);
            }
            Event::Status(status) => {
                self.fitness.report(replica, &status, Instant::now());
                self.anchors
                    .report(replica, status.ledger.requests, status.ledger.position);
            }
            Event::Receipts { requests, receipts } => {
                link.iter_mut()
                    .for_each(|link| link.received(receipts.len()));
                self.anchors.report(replica, requests, 0);
                let mut rejected = false;
                for receipt in receipts {
                    rejected |=
                        self.flight.count(replica, receipt) && receipt.outcome == Outcome::Rejected;
                }
                // Only a replica that is given a request can reject it, so ask for a second opinion.
                if rejected && replica == self.route.current {
                    self.move_on(Instant::now());
                }
            }
        }
    }

    /// Answers callers, and starts or ends a search of the log.
    fn settle(&mut self, now: Instant) {
        let sent = self.flight.oldest().map(|chunk| chunk.sent);
        let before = self.flight.requests();
        while let Some((transactions, first)) = self.flight.pop() {
            if let Ok(first) = first {
                self.anchors.confirm(first + transactions as u64);
            }
            self.answered
                .fetch_add(transactions as u64, Ordering::Relaxed);
            self.intake.answer(transactions, first);
        }
        if let Some(sent) = sent.filter(|_| self.flight.requests() < before) {
            self.route.progressed(sent, now);
        }
        if self.flight.is_decided() {
            self.search.abort_all();
            self.search.detach_all();
        } else if self.flight.needs_search && self.search.is_empty() {
            let floor = self.flight.oldest().map_or(0, |chunk| chunk.floor);
            self.search.spawn(search(
                self.config.clone(),
                self.flight.undecided(),
                self.flight.anchor,
                floor,
            ));
        }
    }

    /// Asks all replicas about their troubles while a request is kept waiting. One that has named
    /// a trouble is asked until it is over.
    fn inquire(&mut self, now: Instant, monitor: &Monitor) {
        if now < self.next_inquiry {
            return;
        }
        self.next_inquiry = now + ASK_INTERVAL;
        let is_late = (self.flight.oldest()).is_some_and(|chunk| now >= chunk.sent + LATE);
        let troubled: ReplicaSet = monitor.health().troubles().map(|(id, _)| id).collect();
        for (link, replica) in self.links.iter().zip(0..) {
            if is_late || troubled.contains(ReplicaId(replica)) {
                link.iter().for_each(Link::ask_status);
            }
        }
    }

    fn reroute(&mut self, now: Instant) {
        if !self.intake.is_busy() {
            return;
        }
        if self.failed.contains(self.route.current) {
            self.move_on(now);
        }
        let current = self.route.current;
        if self.fitness.is_troubled(current) && !self.fitness.any_fit(now) {
            self.route.excuse(now);
        } else if self.fitness.is_unfit(current, now) || self.route.is_slow(now) {
            self.move_to_fit(now);
        }
        if now >= self.route.deadline() {
            // A new connection is the only way to cancel the watches that fill an old one.
            self.links
                .iter_mut()
                .for_each(|link| drop(link.take_if(|link| link.saturated)));
            self.route.timed_out(now);
            self.move_to_fit(now);
        }
    }

    /// Moves to a replica that says that it can order. Returns whether there is one.
    fn move_to_fit(&mut self, now: Instant) -> bool {
        let is_fit = |replica: ReplicaId| {
            self.links[replica.index()].is_some() && self.fitness.is_fit(replica, now)
        };
        self.route.move_on(is_fit, now)
    }

    /// Leaves a replica that is of no use, if need be for one that is merely connected.
    fn move_on(&mut self, now: Instant) {
        if !self.move_to_fit(now) {
            self.route
                .move_on(|replica| self.links[replica.index()].is_some(), now);
        }
    }

    /// Packs what waits, as far as the pipeline has room.
    fn fill(&mut self, now: Instant) {
        let preferred = self.route.preferred;
        let returning = self.route.may_return(now)
            && self.links[preferred.index()].is_some()
            && self.fitness.is_fit(preferred, now)
            && self.anchors.is_fresh(preferred, now);
        if self.flight.is_decided() {
            if !self.intake.is_busy() || !self.await_fresh_anchor(now) {
                return;
            }
            self.flight.reanchor(
                self.anchors.requests(),
                self.anchors.position(),
                &mut self.packer,
            );
            if returning {
                self.route.move_to(preferred, now);
            }
        } else {
            // Changing the anchor or the replica keeps the order only if the flight lands first.
            let aged = self.anchors.requests().saturating_sub(self.flight.anchor)
                > self.parameters.anchor_lifetime() / 2;
            if aged || returning || self.flight.lapsed {
                return;
            }
            self.held = self.intake.peek().and_then(|_| self.pace.held_until(now));
            if self.held.is_some() {
                return;
            }
        }
        let Some(link) = &self.links[self.route.current.index()] else {
            return;
        };
        let before = self.flight.bytes();
        while self.intake.peek().is_some()
            && self.flight.bytes() < self.bytes_max
            && self.flight.requests() < self.requests_max
        {
            let room = self.requests_max - self.flight.requests();
            let batch =
                self.packer
                    .pack(&mut self.intake, self.flight.anchor, link.batch_size, room);
            self.flight.push(batch, self.anchors.position());
        }
        if let bytes @ 1.. = self.flight.bytes() - before {
            self.pace.sent(bytes, self.route.latency, now);
        }
    }

    /// Whether enough replicas have reported lately. If not, asks them.
    ///
    /// Liars cannot hold down an anchor taken from 2f+1 reports. If so many do not come in time,
    /// f+1 will do: the worst a low anchor does is expire.
    fn await_fresh_anchor(&mut self, now: Instant) -> bool {
        let committee = self.parameters.committee;
        let overdue = self.asked.is_some_and(|asked| now >= asked + ASK_INTERVAL);
        let needed = if overdue {
            committee.one_correct()
        } else {
            committee.mostly_correct()
        };
        if self.anchors.fresh(now) >= needed {
            if self.asked.take().is_some() {
                self.route.start_waiting(now);
            }
            return true;
        }
        if overdue || self.asked.is_none() {
            self.links.iter().flatten().for_each(Link::ask_status);
            self.asked = Some(now);
        }
        false
    }
}
