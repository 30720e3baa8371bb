//! The requests that are sent and not yet answered: a ring indexed by ticket.
//!
//! All of them share one anchor. So once one expires every later one does too, and sending them
//! again keeps their order. The anchor changes only when the outcome of each is known.
//!
//! In a chain, where each names the one before, a request that is never ordered takes all later
//! ones with it. They are *void*, and are sent again like expired ones.
//!
//! A rejection does not say which transaction was refused. So a rejected request of several is
//! *split*: they are sent again in smaller requests, until each refused one is alone. That is safe
//! because a rejected request is never ordered. It keeps their order unless a later request has
//! overtaken them, which a chain rules out. Without a chain, those that were overtaken stay rejected.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use alea_wire::client::{Outcome, Receipt};
use alea_wire::{Batch, Committee, ReplicaId, RequestId, Version};

use crate::machine::Time;

use super::packer::Packer;
use super::tally::Tally;
use crate::Error;

/// Rejections come in a row. Waiting one latency for the next, within these bounds, spares sending
/// the whole chain again for each.
const VOID_AFTER_LEAST: Duration = Duration::from_millis(20);
const VOID_AFTER_MOST: Duration = Duration::from_millis(400);

/// Requests with consecutive tickets, which travel in one frame.
pub struct Chunk {
    pub first_ticket: u64,
    pub batch: Batch,
    /// The log was at least this long before these requests existed.
    pub floor: u64,
    pub sent: Time,
}

impl Chunk {
    pub fn end(&self) -> u64 {
        self.first_ticket + self.batch.summaries().len() as u64
    }
}

/// What is known of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Ordered(u64),
    Expired,
    Rejected,
    /// The log that would tell is gone.
    Unknown,
}

struct Slot {
    transactions: usize,
    tally: Tally,
    fate: Option<Fate>,
}

pub struct Flight {
    committee: Committee,
    is_chained: bool,
    /// The first request of the chain that will never be ordered.
    broken_at: Option<u64>,
    /// When those after it are given up, unless another is rejected first.
    voids_at: Option<Time>,
    /// The latest request that may have been ordered ahead of earlier ones.
    overtaken_until: u64,
    pub anchor: u64,
    /// The ticket of `slots[0]`.
    first_ticket: u64,
    slots: VecDeque<Slot>,
    chunks: VecDeque<Chunk>,
    bytes: usize,
    undecided: usize,
    /// Whether nothing more may be sent until the flight is reanchored.
    pub lapsed: bool,
    /// Whether only the log can tell the fate of some request.
    pub needs_search: bool,
}

impl Flight {
    pub fn new(committee: Committee, version: Version) -> Self {
        Self::starting_at(committee, version.has_predecessors(), 0, 0)
    }

    fn starting_at(committee: Committee, is_chained: bool, first_ticket: u64, anchor: u64) -> Self {
        let (slots, chunks) = Default::default();
        Self {
            committee,
            is_chained,
            broken_at: None,
            voids_at: None,
            overtaken_until: 0,
            anchor,
            first_ticket,
            slots,
            chunks,
            bytes: 0,
            undecided: 0,
            lapsed: false,
            needs_search: false,
        }
    }

    /// Receipts of another epoch's members do not add up with those of this one's.
    pub fn regroup(&mut self, committee: Committee) {
        self.committee = committee;
        (self.slots.iter_mut()).for_each(|slot| slot.tally = Tally::default());
    }

    pub fn requests(&self) -> usize {
        self.slots.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether the fate of every request is known.
    pub fn is_decided(&self) -> bool {
        self.undecided == 0
    }

    pub fn oldest(&self) -> Option<&Chunk> {
        self.chunks.front()
    }

    /// The chunks that hold tickets from `ticket` on.
    pub fn chunks_from(&self, ticket: u64) -> impl Iterator<Item = &Chunk> {
        self.chunks
            .range(self.chunks.partition_point(|chunk| chunk.end() <= ticket)..)
    }

    /// The ticket of each undecided request.
    pub fn undecided(&self) -> HashMap<RequestId, u64> {
        let requests = self
            .chunks
            .iter()
            .flat_map(|chunk| chunk.batch.summaries().iter().zip(chunk.first_ticket..));
        requests
            .filter(|(_, ticket)| self.open(*ticket).is_some())
            .map(|(summary, ticket)| (summary.id, ticket))
            .collect()
    }

    pub fn push(&mut self, now: Time, batch: Option<Batch>, floor: u64) {
        let Some(batch) = batch else { return };
        let first_ticket = self.next_ticket();
        self.slots
            .extend(batch.summaries().iter().map(|summary| Slot {
                transactions: summary.transactions as usize,
                tally: Tally::default(),
                fate: None,
            }));
        self.undecided += batch.summaries().len();
        self.bytes += batch.bytes().len();
        self.chunks.push_back(Chunk {
            first_ticket,
            batch,
            floor,
            sent: now,
        });
    }

    /// Counts a receipt. Returns whether its request is still undecided.
    pub fn count(&mut self, replica: ReplicaId, Receipt { ticket, outcome }: Receipt) -> bool {
        let Some(index) = self.open(ticket) else {
            return false;
        };
        match self.slots[index]
            .tally
            .count(self.committee, replica, outcome)
        {
            Some(Outcome::Ordered { position }) => self.decide(ticket, Fate::Ordered(position)),
            Some(Outcome::Expired) => self.decide(ticket, Fate::Expired),
            Some(Outcome::Rejected) => self.decide(ticket, Fate::Rejected),
            Some(Outcome::TooOld) => (self.lapsed, self.needs_search) = (true, true),
            None => {}
        }
        self.slots[index].fate.is_none()
    }

    pub fn decide(&mut self, ticket: u64, fate: Fate) {
        if let Some(index) = self.open(ticket) {
            self.slots[index].fate = Some(fate);
            self.undecided -= 1;
            if !self.is_chained && matches!(fate, Fate::Ordered(_) | Fate::Unknown) {
                self.overtaken_until = self.overtaken_until.max(ticket);
            }
            self.lapsed |= fate == Fate::Expired || self.is_to_split(&self.slots[index], ticket);
            if self.is_chained && matches!(fate, Fate::Expired | Fate::Rejected) {
                self.broken_at = Some(self.broken_at.map_or(ticket, |first| first.min(ticket)));
                (self.lapsed, self.voids_at) = (true, None);
            }
        }
    }

    fn is_to_split(&self, slot: &Slot, ticket: u64) -> bool {
        slot.fate == Some(Fate::Rejected) && slot.transactions > 1 && ticket >= self.overtaken_until
    }

    pub fn voids_at(&self) -> Option<Time> {
        self.voids_at
    }

    /// Gives up the requests after a break in the chain, when that is due. Returns whether it did.
    pub fn void_followers(&mut self, now: Time, latency: Duration) -> bool {
        let Some(broken_at) = self.broken_at else {
            return false;
        };
        let wait = latency.clamp(VOID_AFTER_LEAST, VOID_AFTER_MOST);
        if now < *self.voids_at.get_or_insert(now + wait) && !self.is_decided() {
            return false;
        }
        (broken_at..self.next_ticket()).for_each(|ticket| self.decide(ticket, Fate::Expired));
        (self.broken_at, self.voids_at) = (None, None);
        true
    }

    /// Removes the oldest request if it has a final answer: its size in transactions, and where.
    pub fn pop(&mut self) -> Option<(usize, Result<u64, Error>)> {
        let answer = match self.slots.front()?.fate? {
            Fate::Ordered(position) => Ok(position),
            Fate::Rejected if self.is_to_split(&self.slots[0], self.first_ticket) => return None,
            Fate::Rejected => Err(Error::Rejected),
            Fate::Unknown => Err(Error::Unknown),
            Fate::Expired => return None,
        };
        self.first_ticket += 1;
        if let Some(chunk) = self
            .chunks
            .pop_front_if(|chunk| chunk.end() <= self.first_ticket)
        {
            self.bytes -= chunk.batch.bytes().len();
        }
        Some((self.slots.pop_front()?.transactions, answer))
    }

    /// Moves a decided flight to a new anchor, packs its expired requests anew, and splits its
    /// rejected ones as far as `requests_max` allows. They get new tickets, so that late receipts
    /// for the old ones count for nothing.
    pub fn reanchor(
        &mut self,
        now: Time,
        anchor: u64,
        floor: u64,
        requests_max: usize,
        packer: &mut Packer,
    ) {
        assert!(self.is_decided());
        packer.start_chain();
        self.is_chained = packer.is_chained;
        if self.slots.is_empty() {
            (self.anchor, self.lapsed, self.needs_search) = (anchor, false, false);
            return;
        }
        let mut old = std::mem::replace(
            self,
            Self::starting_at(self.committee, self.is_chained, self.next_ticket(), anchor),
        );
        // Even a full flight halves one request, or it would never get further.
        let mut spare = requests_max.saturating_sub(old.requests()).max(1);
        for (slot, ticket) in std::mem::take(&mut old.slots)
            .into_iter()
            .zip(old.first_ticket..)
        {
            let more = if old.is_to_split(&slot, ticket) {
                spare.min(slot.transactions - 1)
            } else if slot.fate == Some(Fate::Expired) {
                0
            } else {
                self.push(now, packer.finish(), floor);
                self.slots.push_back(slot);
                continue;
            };
            spare -= more;
            let chunk = old.chunks_from(ticket).next().expect("it was sent");
            let request = chunk.batch.request((ticket - chunk.first_ticket) as usize);
            let mut transactions = request.transactions().peekable();
            let each = slot.transactions.div_ceil(1 + more);
            while transactions.peek().is_some() {
                if packer.is_full() {
                    self.push(now, packer.finish(), floor);
                }
                packer.repack(transactions.by_ref().take(each), anchor);
            }
        }
        self.push(now, packer.finish(), floor);
    }

    pub fn next_ticket(&self) -> u64 {
        self.first_ticket + self.slots.len() as u64
    }

    /// Where the request with `ticket` is, if it is undecided.
    fn open(&self, ticket: u64) -> Option<usize> {
        let index = usize::try_from(ticket.checked_sub(self.first_ticket)?).ok()?;
        self.slots.get(index)?.fate.is_none().then_some(index)
    }
}
