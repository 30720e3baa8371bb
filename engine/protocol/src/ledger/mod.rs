//! The ordered log's state, and the rule that turns a delivered batch into a block.
//!
//! **Why an anchored request is ordered at most once.** It is ordered only while the number of
//! ordered requests lies between its anchor and W/2 past it. Two such moments are less than W
//! apart, so at the second its id is still in the window.
//!
//! **Why no other request can push a key out, in version 3.** A keyed request also enters a second
//! window, which only keyed requests move on. Replicas take those no faster than that window lasts.
//!
//! **Why a batch that comes late repeats no key.** A replica may go down with a keyed request, which
//! is then ordered elsewhere, and propose it days later. So its batch has a stamp: how many keyed
//! requests there were when it took that one. They are skipped if the window no longer reaches there.
//!
//! **Why a client's order holds from version 2 on.** A request that names a predecessor is ordered only
//! while that one is in the window, and so after it. The name is under the request's hash, so a
//! copy keeps it. A copy that comes too early is skipped and leaves no trace, so the request is still
//! ordered where its client's replica proposed it. Two requests with one anchor are ordered less
//! than W apart, so a predecessor cannot leave the window in time. The planted bug `no-predecessors`
//! breaks this.

mod delivery;
mod index;
mod window;

pub(crate) use delivery::Delivery;
pub use index::Index;

use crate::{Flaw, Settings};
use alea_wire::client::BlockHeader;
use alea_wire::peer::Certificate;
use alea_wire::store::{Block, Recovered};
use alea_wire::{
    Batch, Entry, IdPrefix, LedgerState, RequestId, Round, Statement, Version, WindowEnd,
    WindowGroup, WindowKind, Windows, chain,
};
use std::sync::Arc;
use window::Window;

/// How many cache misses to overlap.
const PREFETCH: usize = 32;

/// The state of the ordered log, with the deduplication windows.
#[derive(Debug)]
pub struct Ledger {
    state: LedgerState,
    window: Window,
    keyed: Window,
    keyed_end: WindowEnd,
    anchor_lifetime: u64,
    version: Version,
    flaw: Option<Flaw>,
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
    /// The ledger at `statement`, which has these windows.
    pub fn new(settings: &Settings, statement: &Statement, mut windows: Windows) -> Self {
        let [window, keyed] = WindowKind::ALL.map(|kind| {
            let (shape, count) = (
                settings.parameters.shape(kind),
                statement.window(kind).count,
            );
            Window::new(
                shape,
                settings.seed,
                count,
                std::mem::take(&mut windows[kind]),
            )
        });
        Self {
            state: statement.ledger,
            window,
            keyed,
            keyed_end: statement.window(WindowKind::Keyed),
            anchor_lifetime: settings.parameters.anchor_lifetime(),
            version: settings.version,
            flaw: settings.flaw,
        }
    }

    /// The ledger before the first block.
    pub fn empty(settings: &Settings) -> Self {
        let empty = Recovered::empty(settings.parameters.committee);
        Self::new(settings, &empty.statement, empty.windows)
    }

    /// How far the window of keyed requests has come.
    pub fn keyed_end(&self) -> WindowEnd {
        self.keyed_end
    }

    /// How far the log has come.
    pub fn state(&self) -> LedgerState {
        self.state
    }

    /// Looks up a request.
    pub fn standing(&self, id: &RequestId, anchor: Option<u64>) -> Standing {
        match (self.position_of(id, anchor), anchor) {
            (Some(position), _) => Standing::Ordered(position),
            (None, Some(anchor)) if anchor < self.window.start() => Standing::TooOld,
            (None, Some(anchor)) if self.has_expired(anchor) => Standing::Expired,
            (None, _) => Standing::Open,
        }
    }

    fn position_of(&self, id: &RequestId, anchor: Option<u64>) -> Option<u64> {
        let may_be_keyed = anchor.is_none() && self.keyed_end.count > 0;
        let keyed = || may_be_keyed.then(|| self.keyed.position_of(id))?;
        self.window.position_of(id).or_else(keyed)
    }

    /// Makes the next lookups of `ids` quicker.
    pub fn prefetch<'a>(&self, ids: impl Iterator<Item = &'a RequestId>) {
        self.window.prefetch(ids);
    }

    /// Appends the batch that `round` decided on, less the requests that are repeated, out of
    /// time or ahead of their predecessors.
    pub fn append(&mut self, round: Round, cert: Certificate, batch: &Batch) -> Block {
        let before = self.state;
        let mut entries = Vec::with_capacity(batch.summaries().len());
        let (mut skipped, mut keyed) = (Vec::new(), Vec::new());
        let mut stamp = u64::MAX;
        let mut predecessors = [None; PREFETCH];
        for (index, request) in batch.summaries().iter().enumerate() {
            if index % PREFETCH == 0 {
                let next = batch.summaries()[index..].iter().take(PREFETCH);
                self.window.prefetch_evictions(next.len());
                self.window.prefetch(next.map(|request| &request.id));
                for (named, at) in predecessors.iter_mut().zip(index..batch.summaries().len()) {
                    *named = batch.request(at).predecessor();
                }
            }
            let untimely = |anchor| anchor > self.state.requests || self.has_expired(anchor);
            let repeated = self.flaw != Some(Flaw::NoDeduplication)
                && self.position_of(&request.id, request.anchor).is_some();
            let early = predecessors[index % PREFETCH]
                .is_some_and(|it| !self.may_follow(it, entries.last()));
            let is_keyed = request.anchor.is_none()
                && self.version.has_keyed_window()
                && batch.request(index).is_keyed();
            let late = is_keyed && stamp < self.keyed.start();
            if repeated || early || late || request.anchor.is_some_and(untimely) {
                stamp = request.stamp().unwrap_or(stamp);
                skipped.push(index as u32);
                continue;
            }
            let entry = Entry {
                id: request.id,
                position: self.state.position,
            };
            self.window.push(entry);
            entries.push(entry);
            if is_keyed {
                self.keyed.push(entry);
                self.keyed_end.count += 1;
                keyed.push(entry);
            }
            self.state.requests += 1;
            self.state.position += u64::from(request.transactions);
        }
        if !keyed.is_empty() {
            self.keyed_end.hash = self.keyed.hash();
        }
        self.state.round = round + 1;
        self.state.log_hash = chain(before.log_hash, &entries);
        Block {
            cert,
            header: BlockHeader {
                position: before.position,
                previous: before.log_hash,
                ledger: self.state,
                skipped,
            },
            entries,
            window_hash: self.window.hash(),
            keyed,
        }
    }

    pub(crate) fn window_group(&self, kind: WindowKind, number: u64) -> Option<&WindowGroup> {
        [&self.window, &self.keyed][kind].group(number)
    }

    /// The groups that it holds, each with its number.
    pub(crate) fn window_groups(
        &self,
        kind: WindowKind,
    ) -> impl Iterator<Item = (u64, Arc<WindowGroup>)> {
        [&self.window, &self.keyed][kind].groups()
    }

    /// Most often the predecessor is the `last` request of the same batch, which needs no lookup.
    fn may_follow(&self, predecessor: IdPrefix, last: Option<&Entry>) -> bool {
        self.version.has_predecessors()
            && (last.is_some_and(|last| last.id.prefix() == predecessor)
                || self.window.holds(predecessor)
                || self.flaw == Some(Flaw::NoPredecessors))
    }

    fn has_expired(&self, anchor: u64) -> bool {
        self.state.requests.saturating_sub(anchor) > self.anchor_lifetime
    }
}
