//! Plain clients: the bulk of the load, handed straight to correct replicas, and the account of what
//! those owe them. The client library runs in `users`.

use crate::plan::Nature;
use crate::{Behaviour, Random, Simulation, Table, Workload};
use alea_protocol::{Event, Time};
use alea_wire::limits::REQUEST_BYTES_MAX;
use alea_wire::store::Block;
use alea_wire::{Batch, RequestBuilder, RequestId, RequestSummary};
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};
use std::{collections::VecDeque, ops::Range, time::Duration};

/// The simulated application refuses transactions that start with this byte.
pub(crate) const INVALID: u8 = 0xFF;

/// Heavier loads are bundled, as the client library does, into about this many requests a second.
const REQUESTS_PER_SECOND: f64 = 2000.0;

/// Clients shed what is offered while about this much waits for replicas to have room.
const WAITING_BYTES_MAX: usize = 256 << 20;

/// How long a cluster rests before the next lone transaction.
const REST: Duration = Duration::from_secs(3);

pub(crate) fn is_valid(transaction: &[u8]) -> bool {
    transaction.first() != Some(&INVALID)
}

pub(crate) fn is_invalid(batch: &Batch) -> bool {
    let mut transactions = batch.requests().flat_map(|request| request.transactions());
    !transactions.all(is_valid)
}

/// A batch of one new request that holds `count` copies of a transaction.
pub(crate) fn request(
    random: &mut Random,
    anchor: Option<u64>,
    bytes: &[u8],
    count: usize,
) -> Batch {
    let mut builder = match anchor.is_none() && random.random() {
        true => RequestBuilder::keyed(random.random()),
        false => RequestBuilder::new(random.random(), anchor),
    };
    for _ in 0..count {
        builder.push(bytes).expect("a bundle fits in a request");
    }
    Batch::new(builder.request())
}

struct Ticket {
    summary: RequestSummary,
    /// The request, while it may have to be sent again.
    batch: Option<Batch>,
    /// Who accepted it last, and when it was first accepted.
    accepted: Option<(usize, Time)>,
    /// Whether that replica has it on disk. From then on the client does not send it again.
    stored: bool,
    /// Whether it waits for a replica to have room.
    queued: bool,
    confirmed: Option<Time>,
}

#[derive(Default)]
pub(crate) struct Clients {
    tickets: Vec<Ticket>,
    by_id: Table<RequestId, usize>,
    /// All tickets before this one are settled.
    first_open: usize,
    /// The nodes that they use.
    entrances: Vec<usize>,
    /// Per node, the tickets that wait for it to have room.
    waiting: Vec<VecDeque<usize>>,
    /// The transactions that N-f replicas have delivered.
    pub confirmed: u64,
}

impl Clients {
    pub fn add_node(&mut self) {
        self.waiting.push(VecDeque::new());
    }

    /// How many requests there have been.
    pub fn count(&self) -> usize {
        self.tickets.len()
    }

    /// Grows as the first `count` requests are taken by replicas, and then found to be settled.
    pub fn headway(&self, count: usize) -> usize {
        let old = |queue: &VecDeque<usize>| queue.iter().take_while(|&&it| it < count).count();
        self.first_open + count - self.waiting.iter().map(old).sum::<usize>()
    }

    fn add(&mut self, batch: Batch) -> usize {
        let summary = batch.summaries()[0];
        self.by_id.insert(summary.id, self.tickets.len());
        self.tickets.push(Ticket {
            summary,
            batch: Some(batch),
            accepted: None,
            stored: false,
            queued: false,
            confirmed: None,
        });
        self.tickets.len() - 1
    }

    pub fn on_stored(&mut self, replica: usize, batch: &Batch) {
        for summary in batch.summaries() {
            if let Some(&ticket) = self.by_id.get(&summary.id) {
                let ticket = &mut self.tickets[ticket];
                ticket.stored |= ticket.accepted.is_some_and(|(by, _)| by == replica);
            }
        }
    }

    /// Any earlier request, for a replay.
    pub fn any_request(&self, random: &mut Random) -> Option<Batch> {
        self.tickets.choose(random)?.batch.clone()
    }

    /// Clients give up on the requests that no replica has accepted, and stop repeating themselves.
    pub fn stop(&mut self) {
        for queue in &mut self.waiting {
            queue.retain(|&ticket| {
                let ticket = &mut self.tickets[ticket];
                ticket.queued =
                    ticket.accepted.is_some() && !ticket.stored && ticket.confirmed.is_none();
                ticket.queued
            });
        }
    }

    /// For each confirmed request: the time from its acceptance until then, and its transactions.
    pub fn spans(&self) -> impl Iterator<Item = (Range<Time>, u32)> {
        let span = |it: &Ticket| Some((it.accepted?.1..it.confirmed?, it.summary.transactions));
        self.tickets.iter().filter_map(span)
    }

    /// The transactions confirmed between two times, and the latencies of those accepted then.
    pub fn measure(&self, from: Time, until: Time) -> (u64, Vec<(Duration, u32)>) {
        let confirmed = self.spans().filter(|it| (from..=until).contains(&it.0.end));
        // If all were accepted during the warm-up, their latencies are all there is.
        let is_warm = self.spans().any(|it| it.0.start >= from);
        let timed = self.spans().filter(|it| it.0.start >= from || !is_warm);
        let count = confirmed.map(|it| u64::from(it.1)).sum();
        (count, timed.map(latency).collect())
    }
}

pub(crate) fn latency((span, transactions): (Range<Time>, u32)) -> (Duration, u32) {
    (span.end.saturating_sub(span.start), transactions)
}

impl Simulation {
    /// Picks members of the latest epoch. An epoch's end voids the batches that it has not ordered,
    /// so all that is open goes to those again.
    pub(crate) fn choose_entrances(&mut self) {
        let (epoch, mut members) = (self.last_epoch(), self.present().nodes.clone());
        let is_refused = |node| epoch == 0 && self.plan.refused == Some(node);
        members.retain(|&node| match self.nodes[node].nature {
            Nature::Correct => !is_refused(node),
            // Other faulty replicas can stall the queue of one that lost its disk.
            Nature::Forgetful => !self.config.changes && self.can_rejoin(node),
            _ => false,
        });
        members.shuffle(&mut self.random);
        members.truncate(self.plan.entrances);
        self.clients.entrances = members;
        self.clients.waiting.iter_mut().for_each(VecDeque::clear);
        for index in 0..self.clients.tickets.len() {
            let ticket = &mut self.clients.tickets[index];
            let is_open = std::mem::take(&mut ticket.queued) || ticket.accepted.is_some();
            if is_open && !self.checker.is_ordered(&ticket.summary.id) {
                ticket.stored = false;
                self.enqueue(index);
            }
        }
    }

    fn entrance(&mut self, ticket: usize) -> usize {
        if let Some(turn) = ticket.checked_rem(self.config.entrances.len()) {
            return self.config.entrances[turn].index();
        }
        crate::pick(&mut self.random, &self.clients.entrances)
    }

    fn bundle(&self) -> usize {
        let wanted = match self.plan.workload {
            Workload::Steady(rate) => (rate / REQUESTS_PER_SECOND) as usize,
            Workload::Saturate => self.plan.batch_size,
            Workload::Idle | Workload::Lone => 1,
        };
        let fitting = (REQUEST_BYTES_MAX - 24) / (self.config.transaction_bytes + 4);
        let proposal = match self.config.protocol.foreign {
            Some(_) => self.plan.batch_size.div_ceil(self.config.replicas),
            None => self.plan.batch_size,
        };
        // A whole number of the largest bundles fills a proposal.
        wanted.clamp(1, proposal / proposal.div_ceil(fitting))
    }

    fn new_ticket(&mut self) -> usize {
        let ordered = self.checker.ledger().requests;
        let (mut anchor, mut count) = (Some(ordered), self.bundle());
        if self.plan.unruly_clients {
            let stale = ordered.saturating_sub(self.random.random_range(0..24));
            anchor = [None, None, anchor, Some(stale)][self.random.random_range(0..4)];
            count = self.random.random_range(1..=count.max(2));
            count = count.min((REQUEST_BYTES_MAX - 24) / (self.config.transaction_bytes + 4));
        }
        self.work += (count * self.config.transaction_bytes / 1024) as u64;
        let transaction = vec![1; self.config.transaction_bytes];
        self.clients
            .add(request(&mut self.random, anchor, &transaction, count))
    }

    fn enqueue(&mut self, ticket: usize) {
        if std::mem::replace(&mut self.clients.tickets[ticket].queued, true) {
            return;
        }
        let node = self.entrance(ticket);
        self.clients.waiting[node].push_back(ticket);
        if self.nodes[node].has_room() {
            self.poll_soon(node);
        }
    }

    pub(crate) fn offer_one(&mut self) -> usize {
        let ticket = self.new_ticket();
        self.enqueue(ticket);
        ticket
    }

    /// A client of the lone or steady workload acts.
    pub(crate) fn send_request(&mut self) {
        if !self.is_offering() || matches!(self.plan.workload, Workload::Idle | Workload::Saturate)
        {
            return;
        }
        let waiting: usize = self.clients.waiting.iter().map(VecDeque::len).sum();
        if waiting * self.bundle() * (self.config.transaction_bytes + 256) < WAITING_BYTES_MAX {
            let ticket = self.offer_one();
            if self.plan.unruly_clients && self.random.random_ratio(1, 6) {
                let impatient = ticket.saturating_sub(self.random.random_range(0..10));
                self.enqueue(impatient);
            }
        }
        if let Workload::Steady(rate) = self.plan.workload {
            let mean = (self.bundle() as f64 / rate).min(self.plan.duration.as_secs_f64());
            let at = self.now + self.up_to(Duration::from_secs_f64(2.0 * mean));
            self.agenda.call(at, Self::send_request);
        }
    }

    pub(crate) fn has_requests_for(&self, node: usize) -> bool {
        let saturates = self.loaded && self.plan.workload == Workload::Saturate;
        let has_some = !self.clients.waiting[node].is_empty()
            || (saturates && self.clients.entrances.contains(&node));
        has_some && self.nodes[node].data.epoch == self.last_epoch()
    }

    /// Gives a node requests for as long as it has room.
    pub(crate) fn offer_requests(&mut self, node: usize) {
        let liar = self.nodes[node].liar.as_ref();
        let spoils = self.loaded && liar.is_some_and(|liar| liar.does(Behaviour::InvalidLoad));
        let bundle = self.bundle();
        while spoils && self.nodes[node].has_room() {
            let transaction = vec![INVALID; self.config.transaction_bytes.max(1)];
            let batch = request(&mut self.random, None, &transaction, bundle);
            self.nodes[node].tell(self.now, Event::Submit(batch));
        }
        while self.has_requests_for(node) && self.nodes[node].has_room() {
            let waiting = self.clients.waiting[node].pop_front();
            let ticket = waiting.unwrap_or_else(|| self.new_ticket());
            self.charge_request(node, self.clients.tickets[ticket].summary.bytes as usize);
            let (ticket, state) = (&mut self.clients.tickets[ticket], &mut self.nodes[node]);
            ticket.queued = false;
            if !ticket.stored {
                ticket.accepted = Some((node, ticket.accepted.map_or(self.now, |first| first.1)));
            }
            if let Some(batch) = &ticket.batch {
                state.tell(self.now, Event::Submit(batch.clone()));
            }
            if !self.plan.logged {
                ticket.batch = None;
            }
        }
    }

    /// Sends again what a node took with it: what it had not stored, or with its disk all.
    pub(crate) fn resend_requests_of(&mut self, node: usize, lost_disk: bool) {
        for index in self.clients.first_open..self.clients.tickets.len() {
            let ticket = &mut self.clients.tickets[index];
            if ticket.accepted.is_some_and(|(by, _)| by == node)
                && (lost_disk || !ticket.stored)
                && !self.checker.is_ordered(&ticket.summary.id)
            {
                ticket.stored = false;
                self.enqueue(index);
            }
        }
    }

    /// N-f replicas have delivered a block.
    pub(crate) fn on_confirmed(&mut self, block: &Block) {
        for entry in &block.entries {
            let index = self.clients.by_id.get(&entry.id);
            let ticket = index.map(|&it| &mut self.clients.tickets[it]);
            let Some(ticket) = ticket.filter(|it| it.confirmed.is_none()) else {
                continue;
            };
            ticket.confirmed = Some(self.now);
            self.clients.confirmed += u64::from(ticket.summary.transactions);
            if self.plan.workload == Workload::Lone {
                self.agenda.call(self.now + REST, Self::send_request);
            }
        }
    }

    /// The first of `count` requests that was accepted, and is neither ordered nor expired.
    pub(crate) fn first_debt(&mut self, count: usize) -> Option<(RequestId, usize)> {
        let ordered = self.checker.ledger().requests;
        let lifetime = self.plan.parameters.anchor_lifetime();
        while let Some(ticket) = self.clients.tickets[..count].get(self.clients.first_open) {
            let RequestSummary { id, anchor, .. } = ticket.summary;
            if let Some((by, _)) = ticket.accepted
                && anchor.is_none_or(|anchor| ordered <= anchor + lifetime)
                && !self.checker.is_ordered(&id)
                && (anchor.is_some() || !self.checker.came_late(&id))
            {
                return Some((id, by));
            }
            self.clients.first_open += 1;
        }
        None
    }
}
