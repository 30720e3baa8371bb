//! Has ready-made requests ordered as they are, for `alea gateway`.
//!
//! A [`Client`](crate::Client) makes its own requests, and may split what it is given. A batch must
//! stay one request, and an idempotency key works only if the request is the same byte for byte
//! wherever it is made. So these requests have no predecessor, and those with a key no anchor.
//!
//! A request goes to one replica and its id to the others, and f+1 equal receipts settle it. It also
//! takes f+1 replicas to call the cluster busy. Tested by `tests/mock/carrying.rs`.

use std::collections::btree_map::{BTreeMap, Entry};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use alea_config::ClientConfig;
use alea_wire::client::{Command, Outcome, Receipt};
use alea_wire::{Batch, Committee, ReplicaId, ReplicaSet, Request};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, interval};

use super::link::{self, Frame, News, Outlet};
use crate::Error;
use crate::connection::Endpoint;
use crate::directory::Directory;
use crate::health::Monitor;
use crate::machine::{Event, Tally};

const QUEUED: usize = 64;
/// How often it looks for requests that are late, or whose callers have left.
const TICK: Duration = Duration::from_millis(100);
/// A replica gets four times the usual latency for a request, within these bounds.
const PATIENCE_LEAST: Duration = Duration::from_millis(500);
const PATIENCE_MOST: Duration = Duration::from_secs(4);
/// Only a new connection cancels watches. One is made when so many are for requests that are over.
const STALE_WATCHES_MAX: usize = 4096;

/// Carries whole requests to a cluster. Its callers bound how many are under way.
#[derive(Debug)]
pub struct Courier {
    orders: mpsc::Sender<Order>,
    anchor: Arc<AtomicU64>,
    _task: JoinSet<()>,
}

type Order = (Batch, oneshot::Sender<Result<Outcome, Error>>);

impl Courier {
    /// Starts connecting to every replica. It submits to `first`, or else to any, while that works.
    pub fn start(config: &ClientConfig, first: Option<ReplicaId>) -> Result<Self, Error> {
        let directory = Directory::new(config);
        let first = first.map(|id| directory.member(id)).transpose()?;
        let (orders, queue) = mpsc::channel(QUEUED);
        let (first, anchor) = (first.map(|it| it.seat), Arc::<AtomicU64>::default());
        Ok(Self {
            orders,
            _task: JoinSet::from_iter([run(directory, first, queue, anchor.clone())]),
            anchor,
        })
    }

    /// How many requests f+1 replicas had ordered, when they last sent receipts.
    pub fn anchor(&self) -> u64 {
        self.anchor.load(Relaxed)
    }

    /// What f+1 replicas say alike of the request. If the future is dropped, it may still be ordered.
    pub async fn order(&self, request: Request<'_>) -> Result<Outcome, Error> {
        let (reply, answer) = oneshot::channel();
        let sent = self.orders.send((Batch::new([request]), reply)).await;
        sent.map_err(|_| Error::Stopped)?;
        answer.await.map_err(|_| Error::Stopped)?
    }
}

/// Starts afresh with each epoch's members, so that no receipt of an earlier one counts.
async fn run(
    directory: Directory,
    mut first: Option<ReplicaId>,
    mut orders: mpsc::Receiver<Order>,
    anchor: Arc<AtomicU64>,
) {
    let mut unsettled = BTreeMap::new();
    loop {
        let (config, endpoints) = directory.members();
        let any = endpoints[rand::random_range(0..endpoints.len())].seat;
        let mut task = Task {
            committee: config.cluster.committee(),
            links: endpoints.iter().map(|_| None).collect(),
            failed: ReplicaSet::default(),
            errands: BTreeMap::new(),
            next_ticket: 0,
            current: first.take().unwrap_or(any),
            latency: Duration::ZERO,
            ordered: vec![0; endpoints.len()],
            anchor: anchor.clone(),
        };
        for Errand { batch, reply, .. } in unsettled.into_values() {
            task.accept((batch, reply));
        }
        tokio::select! {
            biased;
            () = directory.passed(config.cluster.epoch()) => {}
            () = task.serve(endpoints, &mut orders, Monitor::new(&config)) => {}
        }
        unsettled = task.errands;
    }
}

/// One epoch's work. It knows replicas by their seats.
struct Task {
    committee: Committee,
    links: Vec<Option<Link>>,
    /// Replicas whose last attempt failed, unlike those that are still being dialled.
    failed: ReplicaSet,
    /// By ticket.
    errands: BTreeMap<u64, Errand>,
    next_ticket: u64,
    /// Where new requests go.
    current: ReplicaId,
    /// A running mean, over the requests that needed only one replica.
    latency: Duration,
    /// How many requests each replica has said that it ordered.
    ordered: Vec<u64>,
    anchor: Arc<AtomicU64>,
}

struct Link {
    frames: mpsc::Sender<Frame>,
    /// How many receipts the replica owes.
    owed: usize,
}

/// One request on its way.
struct Errand {
    batch: Batch,
    reply: oneshot::Sender<Result<Outcome, Error>>,
    tally: Tally,
    /// The replica that is to propose it, since when, and how many were tried before.
    carrier: ReplicaId,
    since: Instant,
    tries: u32,
    /// Who has the request, and who at least its id, over their present connections.
    submitted: ReplicaSet,
    watched: ReplicaSet,
    /// Who has rejected it or been too busy for it, and who the latter.
    declined: ReplicaSet,
    busy: ReplicaSet,
}

impl Task {
    /// It waits only between two steps, and so may be dropped.
    async fn serve(
        &mut self,
        all: Vec<Endpoint>,
        orders: &mut mpsc::Receiver<Order>,
        monitor: Monitor,
    ) {
        let (events, mut inbox) = mpsc::channel(QUEUED);
        let room = Arc::new(Notify::new());
        let outlet = Outlet {
            events,
            room,
            monitor,
        };
        let _links: JoinSet<()> = (all.into_iter())
            .map(|endpoint| link::maintain(endpoint, outlet.clone()))
            .collect();
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                Some(news) = inbox.recv() => self.handle(news),
                Some(order) = orders.recv() => self.accept(order),
                () = outlet.room.notified() => {}
                _ = ticks.tick(), if !self.errands.is_empty() => {}
            }
            for news in std::iter::from_fn(|| inbox.try_recv().ok()).take(QUEUED) {
                self.handle(news);
            }
            while let Ok(order) = orders.try_recv() {
                self.accept(order);
            }
            self.errands.retain(|_, errand| !errand.reply.is_closed());
            self.reroute();
            self.transmit();
        }
    }

    fn accept(&mut self, (batch, reply): Order) {
        let errand = Errand {
            batch,
            reply,
            tally: Tally::default(),
            carrier: self.current,
            since: Instant::now(),
            tries: 0,
            submitted: ReplicaSet::default(),
            watched: ReplicaSet::default(),
            declined: ReplicaSet::default(),
            busy: ReplicaSet::default(),
        };
        self.errands.insert(self.next_ticket, errand);
        self.next_ticket += 1;
    }

    fn handle(&mut self, (replica, event, frames): News) {
        match event {
            Event::Up { .. } | Event::Down => {
                match frames {
                    Some(_) => self.failed.remove(replica),
                    None => self.failed.insert(replica),
                };
                self.links[replica.index()] = frames.map(|frames| Link { frames, owed: 0 });
                for errand in self.errands.values_mut() {
                    errand.submitted.remove(replica);
                    errand.watched.remove(replica);
                }
            }
            Event::Receipts { requests, receipts } => {
                self.ordered[replica.index()] = requests;
                let vouched = self.committee.vouched(self.ordered.iter().copied());
                self.anchor.fetch_max(vouched.unwrap_or(0), Relaxed);
                if let Some(link) = &mut self.links[replica.index()] {
                    link.owed = link.owed.saturating_sub(receipts.len());
                }
                (receipts.into_iter()).for_each(|receipt| self.count(replica, receipt));
            }
            Event::Busy(ticket) => self.count_busy(replica, ticket),
            Event::Status(_) => {}
        }
    }

    fn count(&mut self, replica: ReplicaId, Receipt { ticket, outcome }: Receipt) {
        let Some(errand) = self.errands.get_mut(&ticket) else {
            return;
        };
        if outcome == Outcome::Rejected {
            errand.declined.insert(replica);
        }
        let Some(answer) = errand.tally.count(self.committee, replica, outcome) else {
            return;
        };
        let errand = self.errands.remove(&ticket).expect("it was just there");
        if errand.tries == 0 && matches!(answer, Outcome::Ordered { .. }) {
            self.latency = (self.latency * 7 + errand.since.elapsed()) / 8;
        }
        // The caller may have stopped waiting.
        let _ = errand.reply.send(Ok(answer));
    }

    fn count_busy(&mut self, replica: ReplicaId, ticket: u64) {
        let Entry::Occupied(mut entry) = self.errands.entry(ticket) else {
            return;
        };
        let errand = entry.get_mut();
        errand.declined.insert(replica);
        errand.busy.insert(replica);
        if errand.busy.len() >= self.committee.one_correct() {
            let _ = entry.remove().reply.send(Err(Error::Busy));
        }
    }

    /// Gives a request to the next replica if its own is down or late. Likewise if that declines it:
    /// only a replica that is given a request can, so a second opinion must be asked for.
    fn reroute(&mut self) {
        let (now, size) = (Instant::now(), self.committee.size());
        let patience = (self.latency * 4).clamp(PATIENCE_LEAST, PATIENCE_MOST);
        for errand in self.errands.values_mut() {
            // The wait doubles, so that a cluster that is slow everywhere is not flooded with copies.
            let is_late = now - errand.since > patience * (1 << errand.tries.min(3));
            let has_failed = is_late || self.failed.contains(errand.carrier);
            if !has_failed && !errand.declined.contains(errand.carrier) {
                continue;
            }
            let others = (1..size).map(|step| (errand.carrier.index() + step) % size);
            let mut others = others.map(|index| ReplicaId(index as u16));
            let is_of_use =
                |id: &ReplicaId| self.links[id.index()].is_some() && !errand.declined.contains(*id);
            let Some(next) = others.find(is_of_use) else {
                continue;
            };
            if has_failed && errand.carrier == self.current {
                self.current = next;
                // If all requests are late, none is measured, so the mean must rise by itself.
                self.latency = self.latency.max(if is_late {
                    patience / 2
                } else {
                    Duration::ZERO
                });
            }
            (errand.carrier, errand.since) = (next, now);
            errand.tries = errand.tries.saturating_add(1);
        }
    }

    fn transmit(&mut self) {
        for (slot, replica) in self.links.iter_mut().zip(self.committee.replicas()) {
            // Dropping a link closes its connection, which is then made again.
            slot.take_if(|link| link.owed > 2 * self.errands.len() + STALE_WATCHES_MAX);
            let Some(link) = slot else { continue };
            for (&first_ticket, errand) in &mut self.errands {
                let submit = errand.carrier == replica && !errand.submitted.contains(replica);
                if !submit && errand.watched.contains(replica) {
                    continue;
                }
                let Ok(room) = link.frames.try_reserve() else {
                    break;
                };
                room.send(if submit {
                    errand.submitted.insert(replica);
                    (Command::Submit { first_ticket }, Some(errand.batch.clone()))
                } else {
                    let anchor = errand.batch.request(0).anchor();
                    let ids = vec![errand.batch.summaries()[0].id];
                    (
                        Command::Watch {
                            first_ticket,
                            anchor,
                            ids,
                        },
                        None,
                    )
                });
                errand.watched.insert(replica);
                link.owed += 1;
            }
        }
    }
}
