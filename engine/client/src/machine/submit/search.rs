//! Finding out from the log what became of requests that replicas no longer remember.

use std::collections::HashMap;

use alea_wire::RequestId;

use super::flight::{Fate, Flight};
use crate::Block;

/// A search for the requests in flight. A correct replica has seen their anchor lapse, so the log
/// reaches the last place where one can be.
#[derive(Debug)]
pub struct Search {
    start: u64,
    /// The ticket of each request that is not found yet.
    tickets: HashMap<RequestId, u64>,
    /// The most requests that the log can hold before one of them.
    last_chance: u64,
    found: Vec<(u64, Fate)>,
    is_over: bool,
}

impl Search {
    pub(super) fn new(flight: &Flight, anchor_lifetime: u64) -> Self {
        Self {
            // One position early, so that there is a block to read even if the log ends there.
            start: (flight.oldest()).map_or(0, |chunk| chunk.floor.saturating_sub(1)),
            tickets: flight.undecided(),
            last_chance: flight.anchor + anchor_lifetime,
            found: Vec::new(),
            is_over: false,
        }
    }

    /// The position to read from.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// Takes the next vouched block. Returns whether the search is over.
    pub fn read(&mut self, block: &Block) -> bool {
        for entry in block.entries() {
            let ticket = self.tickets.remove(&entry.id);
            (self.found).extend(ticket.map(|ticket| (ticket, Fate::Ordered(entry.position))));
        }
        self.is_over = self.tickets.is_empty() || block.header().ledger.requests > self.last_chance;
        self.is_over
    }

    /// If pruning cut the search short, what was not found stays unknown.
    pub(super) fn fates(self) -> impl Iterator<Item = (u64, Fate)> {
        let rest = if self.is_over {
            Fate::Expired
        } else {
            Fate::Unknown
        };
        let missing = self.tickets.into_values().map(move |ticket| (ticket, rest));
        self.found.into_iter().chain(missing)
    }
}
