//! The ordered log's state, and the rule that turns a delivered batch into a block.
//!
//! **Why an anchored request is ordered at most once.** It is ordered only while the number of
//! ordered requests lies between its anchor and W/2 past it. Two such moments are less than W
//! apart, so at the second its id is still in the window.

mod delivery;
mod index;
mod window;

pub(crate) use delivery::Delivery;

use crate::{Flaw, Settings};
use alea_wire::client::BlockHeader;
use alea_wire::peer::Proof;
use alea_wire::store::Block;
use alea_wire::{Batch, Entry, LedgerState, RequestId, Round, WindowGroup, chain};
use std::sync::Arc;
use window::Window;

/// How many cache misses to overlap.
const PREFETCH: usize = 32;

/// The state of the ordered log, with the deduplication window.
#[derive(Debug)]
pub struct Ledger {
    state: LedgerState,
    window: Window,
    anchor_lifetime: u64,
    forgetful: bool,
}

/// What the ledger knows of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Its first transaction is at this position.
    Ordered(u64),
    /// It may yet be ordered.
    Open,
    /// It was not ordered and will not be.
    Expired,
    /// It will not be ordered, and the window no longer tells whether it was.
    TooOld,
}

impl Ledger {
    /// The ledger at `state`, whose window's groups are laid out like
    /// [`Recovered::window`](alea_wire::store::Recovered::window).
    pub fn new(settings: &Settings, state: LedgerState, groups: Vec<Arc<WindowGroup>>) -> Self {
        Self {
            state,
            window: Window::new(&settings.parameters, settings.seed, state.requests, groups),
            anchor_lifetime: settings.parameters.anchor_lifetime(),
            forgetful: settings.has(Flaw::NoDeduplication),
        }
    }

    /// How far the log has come.
    pub fn state(&self) -> LedgerState {
        self.state
    }

    /// Looks up a request.
    pub fn standing(&self, id: &RequestId, anchor: Option<u64>) -> Standing {
        match (self.window.position_of(id), anchor) {
            (Some(position), _) => Standing::Ordered(position),
            (None, Some(anchor)) if anchor < self.window.start() => Standing::TooOld,
            (None, Some(anchor)) if self.has_expired(anchor) => Standing::Expired,
            (None, _) => Standing::Open,
        }
    }

    /// Makes the next lookups of `ids` quicker.
    pub fn prefetch<'a>(&self, ids: impl Iterator<Item = &'a RequestId>) {
        self.window.prefetch(ids);
    }

    /// Appends the batch that `round` decided on, less duplicates and expired requests.
    pub fn append(&mut self, round: Round, proof: Proof, batch: &Batch) -> Block {
        let before = self.state;
        let mut entries = Vec::with_capacity(batch.summaries().len());
        let mut skipped = Vec::new();
        for (index, request) in batch.summaries().iter().enumerate() {
            if index % PREFETCH == 0 {
                let next = batch.summaries()[index..].iter().take(PREFETCH);
                self.window.prefetch_evictions(next.len());
                self.window.prefetch(next.map(|request| &request.id));
            }
            let untimely = |anchor| anchor > self.state.requests || self.has_expired(anchor);
            let repeated = !self.forgetful && self.window.position_of(&request.id).is_some();
            if repeated || request.anchor.is_some_and(untimely) {
                skipped.push(index as u32);
                continue;
            }
            let entry = Entry {
                id: request.id,
                position: self.state.position,
            };
            self.window.push(entry);
            entries.push(entry);
            self.state.requests += 1;
            self.state.position += u64::from(request.transactions);
        }
        self.state.round = round + 1;
        self.state.log_hash = chain(before.log_hash, &entries);
        Block {
            proof,
            header: BlockHeader {
                position: before.position,
                previous: before.log_hash,
                ledger: self.state,
                skipped,
            },
            entries,
            window_hash: self.window.hash(),
        }
    }

    pub(crate) fn window_group(&self, number: u64) -> Option<&WindowGroup> {
        self.window.group(number)
    }

    fn has_expired(&self, anchor: u64) -> bool {
        self.state.requests.saturating_sub(anchor) > self.anchor_lifetime
    }
}
