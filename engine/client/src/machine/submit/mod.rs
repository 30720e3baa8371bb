//! Submitting: transactions are packed into requests, which stay in [`flight`] until f+1 replicas
//! agree on an outcome. Each request goes to the one replica that the [`route`] names, and its id
//! to all others.
//!
//! In the gateway's mode the requests are ready-made and [`independent`], and take the same route.

mod allowance;
mod anchors;
mod fitness;
mod flight;
mod independent;
mod intake;
mod link;
mod pace;
mod packer;
mod route;
mod search;
mod tally;
mod tempo;
mod waits;

use std::time::Duration;

use alea_wire::client::{Command, Outcome, Receipt, Status};
use alea_wire::limits::WATCHES_PER_CONNECTION_MAX;
use alea_wire::{Batch, LedgerState, Parameters, ReplicaId, ReplicaSet, Version};

use super::Time;
use crate::{Error, Options, Transactions};
use allowance::Allowance;
use anchors::Anchors;
use fitness::Fitness;
use flight::Flight;
use independent::Independent;
use intake::Intake;
use link::Link;
use pace::Pace;
use packer::Packer;
use route::Route;
pub use search::Search;
use tempo::Tempo;

/// How often to ask for a status, while there is no fresh anchor or something seems wrong.
const ASK_INTERVAL: Duration = Duration::from_millis(400);
/// A request that has waited twice the usual latency, within these bounds, is a reason to ask.
const LATE_LEAST: Duration = Duration::from_millis(200);
const LATE_MOST: Duration = Duration::from_millis(1200);

/// What a connection to a replica has to tell.
#[derive(Debug)]
pub enum Event {
    /// It was made, and the replica has sent its welcome.
    Up {
        /// The replica's B, at least 1.
        batch_size: usize,
        /// Its log.
        ledger: LedgerState,
    },
    /// It ended, or could not be made.
    Down,
    /// The replica's account of itself.
    Status(Box<Status>),
    /// It did not take the keyed request with this ticket, but goes on watching it.
    Busy(u64),
    /// Outcomes of requests.
    Receipts {
        /// How many requests the replica has ordered.
        requests: u64,
        /// The outcomes.
        receipts: Vec<Receipt>,
    },
}

/// Something that the driver must do.
#[derive(Debug)]
pub enum Action {
    /// Tell the callers of the oldest so many transactions the first of their consecutive positions.
    Answer(usize, Result<u64, Error>),
    /// Tell the caller of the ready-made request with this ticket what f+1 replicas say of it.
    Settle(u64, Result<Outcome, Error>),
    /// End the connection to a replica, and make another.
    Close(ReplicaId),
    /// Read the vouched log into this, and hand it to [`Submitter::on_search`].
    Search(Search),
    /// The search is no longer needed.
    StopSearch,
}

/// One client's pipeline. Feed it, poll it, and take each replica's frames.
pub struct Submitter {
    parameters: Parameters,
    version: Version,
    allowance: Allowance,
    requests_max: usize,
    intake: Intake,
    /// How many transactions wait for their answer.
    unanswered: usize,
    packer: Packer,
    pace: Pace,
    /// Until when transactions that could be packed are held back.
    held: Option<Time>,
    flight: Flight,
    /// In the mode for ready-made requests these take the place of the flight, which stays empty.
    independent: Option<Independent>,
    anchors: Anchors,
    route: Route,
    fitness: Fitness,
    tempo: Tempo,
    /// When to look next for replicas to ask about their troubles.
    next_inquiry: Time,
    /// The replicas that named a trouble when last asked.
    troubled: ReplicaSet,
    links: Vec<Option<Link>>,
    /// Replicas whose last attempt failed, unlike those that are still being dialled.
    failed: ReplicaSet,
    /// When replicas were last asked for an anchor, while waiting for one.
    asked: Option<Time>,
    is_searching: bool,
    trusts_trickles: bool,
}

impl Submitter {
    /// A pipeline at time zero. No two may have one `seed`, or their requests would be the same.
    /// `first` is the seat of [`Options::replica`].
    pub fn new(
        parameters: Parameters,
        version: Version,
        options: &Options,
        first: Option<ReplicaId>,
        seed: u128,
    ) -> Self {
        let committee = parameters.committee;
        // After a failover one connection may both watch and submit a request. And an anchor
        // must outlive its own age at sending plus all that is in flight.
        let requests_max =
            (WATCHES_PER_CONNECTION_MAX / 2).min((parameters.anchor_lifetime() / 2) as usize);
        let any_replica = ReplicaId((seed % committee.size() as u128) as u16);
        Self {
            parameters,
            version,
            allowance: Allowance::new(options.in_flight_bytes),
            requests_max: options.in_flight_requests.clamp(1, requests_max),
            intake: Intake::default(),
            unanswered: 0,
            packer: Packer::new(options.bundle, version, seed),
            pace: Pace::default(),
            held: None,
            flight: Flight::new(committee, version),
            independent: None,
            anchors: Anchors::new(committee),
            route: Route::new(first.unwrap_or(any_replica), committee),
            fitness: Fitness::new(committee.size()),
            tempo: Tempo::new(committee),
            next_inquiry: Time::ZERO,
            troubled: ReplicaSet::default(),
            links: committee.replicas().map(|_| None).collect(),
            failed: ReplicaSet::default(),
            asked: None,
            is_searching: false,
            trusts_trickles: false,
        }
    }

    /// Goes on with the members of a later epoch, over new connections. `seat_of` gives the new seat
    /// of one that stays. What is in flight is sent again as it is, and so still ordered once.
    pub fn regroup(
        &mut self,
        now: Time,
        parameters: Parameters,
        version: Version,
        seat_of: impl Fn(ReplicaId) -> Option<ReplicaId>,
        seed: u16,
    ) {
        let committee = parameters.committee;
        let preferred =
            seat_of(self.route.preferred).unwrap_or(ReplicaId(seed % committee.size() as u16));
        let latency = self.route.latency;
        self.route = Route::new(preferred, committee);
        self.route.latency = latency;
        self.route.excuse(now);
        self.flight.regroup(committee);
        (self.independent.iter_mut()).for_each(|it| it.regroup(committee));
        // Chains begin once the requests without one have landed.
        self.flight.lapsed |= std::mem::replace(&mut self.version, version) != version;
        self.parameters = parameters;
        self.anchors = Anchors::new(committee);
        (self.fitness, self.tempo) = (Fitness::new(committee.size()), Tempo::new(committee));
        (self.troubled, self.failed, self.asked) = Default::default();
        self.links = committee.replicas().map(|_| None).collect();
    }

    /// Plants a bug, to show that the simulator finds it: only silence makes the client leave.
    pub fn trust_trickles(&mut self) {
        self.trusts_trickles = true;
    }

    /// Queues transactions after all earlier ones.
    pub fn submit(&mut self, now: Time, group: Transactions) {
        assert!(self.independent.is_none(), "the modes do not mix");
        if self.is_idle() {
            self.route.start_waiting(now);
        }
        self.unanswered += group.len();
        self.intake.push(group);
    }

    /// Has a batch of one ready-made request ordered as it is, and returns its ticket. A submitter
    /// takes either these or transactions.
    pub fn forward(&mut self, now: Time, request: Batch) -> u64 {
        assert_eq!(self.unanswered, 0, "the modes do not mix");
        if self.is_idle() {
            self.route.start_waiting(now);
        }
        let committee = self.parameters.committee;
        (self
            .independent
            .get_or_insert_with(|| Independent::new(committee)))
        .push(now, request)
    }

    /// Forgets a ready-made request. It may still be ordered.
    pub fn cancel(&mut self, ticket: u64) {
        (self.independent.iter_mut()).for_each(|it| it.cancel(ticket));
    }

    /// A number of requests that is certainly ordered.
    pub fn anchor(&self) -> u64 {
        self.anchors.requests()
    }

    /// When the oldest unanswered request left.
    fn oldest(&self) -> Option<Time> {
        match &self.independent {
            Some(independent) => independent.oldest(),
            None => self.flight.oldest().map(|chunk| chunk.sent),
        }
    }

    fn is_idle(&self) -> bool {
        self.unanswered == 0 && self.oldest().is_none()
    }

    /// How many of the newest groups are not wholly packed. The caller bounds them.
    pub fn queued_groups(&self) -> usize {
        self.intake.groups()
    }

    /// Takes in what happened on the connection to `replica`.
    pub fn handle(&mut self, now: Time, replica: ReplicaId, event: Event) {
        let link = &mut self.links[replica.index()];
        match event {
            Event::Up { batch_size, ledger } => {
                *link = Some(Link::new(batch_size));
                self.failed.remove(replica);
                (self.independent.iter_mut()).for_each(|it| it.connected(replica));
                (self.anchors).report(now, replica, ledger.requests, ledger.position);
            }
            Event::Down => {
                *link = None;
                self.failed.insert(replica);
                self.troubled.remove(replica);
                self.fitness.forget(replica);
                self.tempo.forget(replica);
            }
            Event::Status(status) => {
                match status.troubles.is_empty() {
                    true => self.troubled.remove(replica),
                    false => self.troubled.insert(replica),
                };
                self.fitness.report(replica, &status, now);
                self.tempo.report(replica, &status);
                let ledger = status.ledger;
                (self.anchors).report(now, replica, ledger.requests, ledger.position);
            }
            Event::Busy(ticket) => {
                (self.independent.iter_mut()).for_each(|it| it.count_busy(replica, ticket));
            }
            Event::Receipts { requests, receipts } => {
                (link.iter_mut()).for_each(|link| link.received(receipts.len()));
                self.anchors.report(now, replica, requests, 0);
                if let Some(independent) = &mut self.independent {
                    return (receipts.into_iter()).for_each(|it| independent.count(replica, it));
                }
                let mut rejected = false;
                for receipt in receipts {
                    rejected |=
                        self.flight.count(replica, receipt) && receipt.outcome == Outcome::Rejected;
                }
                // Only a replica that is given a request can reject it, so ask for a second opinion.
                if rejected && replica == self.route.current {
                    self.move_on(now);
                }
            }
        }
    }

    /// Takes back a search that is over, or that pruning cut short.
    pub fn on_search(&mut self, search: Search) {
        self.is_searching = false;
        (search.fates()).for_each(|(ticket, fate)| self.flight.decide(ticket, fate));
    }

    /// Settles, routes and packs, and appends what must be done to `actions`.
    pub fn poll(&mut self, now: Time, actions: &mut Vec<Action>) {
        if self.flight.void_followers(now, self.route.latency) {
            // No receipt will come for those, and only a new connection cancels watches.
            self.close(Link::is_deep_in_debt, actions);
        }
        self.settle(now, actions);
        self.inquire(now);
        self.held = None;
        if !self.is_idle() {
            self.reroute(now, actions);
        }
        if self.independent.is_some() {
            self.steer_independent(now, actions);
        } else if self.unanswered > 0 {
            self.fill(now);
            // With nothing else awaited there is no company to wait for.
            let first = self.flight.oldest().map(|chunk| chunk.first_ticket);
            let urgent = first >= Some(self.pace.announced());
            (self.pace).announce(self.flight.next_ticket(), urgent, self.route.latency, now);
        }
    }

    /// When to poll again even if nothing happens.
    pub fn deadline(&self) -> Option<Time> {
        if self.is_idle() {
            return (!self.troubled.is_empty()).then_some(self.next_inquiry);
        }
        let ask_again = self.asked.map(|asked| asked + ASK_INTERVAL);
        let announcement = self.pace.announces_at(self.flight.next_ticket());
        let waits = [ask_again, self.held, announcement, self.flight.voids_at()];
        let always = [self.next_inquiry, self.route.deadline()];
        waits.into_iter().flatten().chain(always).min()
    }

    /// The next frame for a connection that has room for one. Take them after each poll.
    pub fn next_frame(&mut self, replica: ReplicaId) -> Option<(Command, Option<Batch>)> {
        let link = self.links[replica.index()].as_mut()?;
        if std::mem::take(&mut link.wants_status) {
            return Some((Command::Status, None));
        }
        if let Some(independent) = &mut self.independent {
            return independent.next_frame(replica, link);
        }
        let submit = self.route.current == replica;
        link.next_frame(&self.flight, submit, self.pace.announced())
    }

    fn close(&mut self, is_spent: impl Fn(&Link) -> bool, actions: &mut Vec<Action>) {
        for (link, replica) in self.links.iter_mut().zip(0..) {
            let spent = link.take_if(|link| is_spent(link));
            actions.extend(spent.map(|_| Action::Close(ReplicaId(replica))));
        }
    }

    /// Answers callers, and starts or ends a search of the log.
    fn settle(&mut self, now: Time, actions: &mut Vec<Action>) {
        if let Some(sent) = self.independent.as_mut().and_then(|it| it.answer(actions)) {
            self.route.progressed(sent, now);
        }
        let (sent, before) = (self.oldest(), self.flight.requests());
        while let Some((transactions, first)) = self.flight.pop() {
            if let Ok(first) = first {
                self.anchors.confirm(first + transactions as u64);
            }
            self.unanswered -= transactions;
            actions.push(Action::Answer(transactions, first));
        }
        if let Some(sent) = sent.filter(|_| self.flight.requests() < before) {
            self.route.progressed(sent, now);
            self.allowance.confirmed(sent, now);
        }
        if self.flight.is_decided() {
            actions.extend(std::mem::take(&mut self.is_searching).then_some(Action::StopSearch));
        } else if self.flight.needs_search && !std::mem::replace(&mut self.is_searching, true) {
            let search = Search::new(&self.flight, self.parameters.anchor_lifetime());
            actions.push(Action::Search(search));
        }
    }

    /// Asks all replicas about their troubles while a request is kept waiting. One that has named
    /// a trouble is asked until it is over.
    fn inquire(&mut self, now: Time) {
        if now < self.next_inquiry {
            return;
        }
        let late = (self.route.latency * 2).clamp(LATE_LEAST, LATE_MOST);
        let late_at = self.oldest().unwrap_or(now) + late;
        let is_late = now >= late_at;
        // The answers should be here before its patience ends.
        self.next_inquiry = match is_late || !self.troubled.is_empty() {
            true => now + ASK_INTERVAL,
            false => late_at,
        };
        for (link, replica) in self.links.iter_mut().zip(0..) {
            let replica = ReplicaId(replica);
            if let Some(link) = link
                .as_mut()
                .filter(|_| is_late || self.troubled.contains(replica))
            {
                link.wants_status = true;
                self.tempo.ask(replica);
            }
        }
    }

    fn reroute(&mut self, now: Time, actions: &mut Vec<Action>) {
        self.route.allow(self.tempo.allowed());
        if self.failed.contains(self.route.current) {
            self.move_on(now);
        }
        let current = self.route.current;
        let is_slow = self.route.is_slow(now) && !self.trusts_trickles;
        if self.fitness.is_troubled(current) && !self.fitness.any_fit(now) {
            self.route.excuse(now);
        } else if self.fitness.is_unfit(current, now) || is_slow {
            self.move_to_fit(now);
        }
        if now >= self.route.deadline() {
            // A new connection is the only way to cancel the watches that fill an old one.
            self.close(|link| link.saturated, actions);
            self.route.timed_out(now);
            self.move_to_fit(now);
        }
    }

    /// Moves to a replica that says that it can order. Returns whether there is one.
    fn move_to_fit(&mut self, now: Time) -> bool {
        let decliners = self.independent.as_ref().map(Independent::decliners);
        let is_fit = |replica: ReplicaId| {
            let is_open = !decliners.is_some_and(|it| it.contains(replica));
            is_open && self.links[replica.index()].is_some() && self.fitness.is_fit(replica, now)
        };
        self.route.move_on(is_fit, now)
    }

    /// Leaves a replica that is of no use, if need be for one that is merely connected.
    fn move_on(&mut self, now: Time) {
        if !self.move_to_fit(now) {
            (self.route).move_on(|replica| self.links[replica.index()].is_some(), now);
        }
    }

    /// Whether it is time to go back to the preferred replica.
    fn is_returning(&self, now: Time) -> bool {
        let preferred = self.route.preferred;
        self.route.may_return(now)
            && self.links[preferred.index()].is_some()
            && self.fitness.is_fit(preferred, now)
            && self.anchors.is_fresh(preferred, now)
    }

    /// Tells the independent requests of the route. They keep no order, so it may change at any time.
    fn steer_independent(&mut self, now: Time, actions: &mut Vec<Action>) {
        // Going back with the oldest request would start its way through the replicas anew.
        let has_tried = |it: &Independent| it.has_tried(self.route.preferred);
        if self.is_returning(now) && !self.independent.as_ref().is_some_and(has_tried) {
            self.route.move_to(self.route.preferred, now);
        }
        // Only a new connection cancels the watches for requests that were declined or cancelled.
        let unsettled = self.independent.as_ref().map_or(0, Independent::len);
        self.close(|link| link.is_stale(unsettled), actions);
        let replicas = self.parameters.committee.replicas();
        let connected =
            ReplicaSet::from_iter(replicas.filter(|it| self.links[it.index()].is_some()));
        (self.independent.iter_mut()).for_each(|it| it.follow(self.route.current, connected));
    }

    /// Packs what waits, as far as the pipeline has room.
    fn fill(&mut self, now: Time) {
        let returning = self.is_returning(now);
        if self.flight.is_decided() {
            if !self.await_fresh_anchor(now) {
                return;
            }
            let (anchor, floor) = (self.anchors.requests(), self.anchors.position());
            self.packer.is_chained = self.version.has_predecessors();
            (self.flight).reanchor(now, anchor, floor, self.requests_max, &mut self.packer);
            if returning {
                self.route.move_to(self.route.preferred, now);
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
        let bytes_max = self.allowance.bytes(self.oldest(), now);
        while self.intake.peek().is_some()
            && self.flight.bytes() < bytes_max
            && self.flight.requests() < self.requests_max
        {
            let (anchor, room) = (
                self.flight.anchor,
                self.requests_max - self.flight.requests(),
            );
            let batch = (self.packer).pack(&mut self.intake, anchor, link.batch_size, room);
            self.flight.push(now, batch, self.anchors.position());
        }
        if let bytes @ 1.. = self.flight.bytes() - before {
            self.pace.sent(bytes, self.route.latency, now);
        }
    }

    /// Whether enough replicas have reported lately. If not, asks them.
    ///
    /// Liars cannot hold down an anchor taken from 2f+1 reports. If so many do not come in time,
    /// f+1 will do: the worst a low anchor does is expire.
    fn await_fresh_anchor(&mut self, now: Time) -> bool {
        let committee = self.parameters.committee;
        let overdue = self.asked.is_some_and(|asked| now >= asked + ASK_INTERVAL);
        let needed = match overdue {
            true => committee.one_correct(),
            false => committee.mostly_correct(),
        };
        if self.anchors.fresh(now) >= needed {
            // The wait for an anchor excuses only a replica that could have been sent something.
            if self.asked.take().is_some() && self.links[self.route.current.index()].is_some() {
                self.route.start_waiting(now);
            }
            return true;
        }
        if overdue || self.asked.is_none() {
            (self.links.iter_mut().flatten()).for_each(|link| link.wants_status = true);
            self.asked = Some(now);
        }
        false
    }
}
