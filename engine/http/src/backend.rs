//! What the routes need from whoever answers them: a replica, or a gateway.
//!
//! The routes own HTTP: parsing, tokens, limits and formats. A backend owns what is true. To add a
//! route, give it a row in `routes.rs`, a method here, and an entry in `openapi.json`.

use crate::answer::{Answer, Refusal};
use alea_client::Proof;
use alea_wire::client::Outcome;
use alea_wire::health::Trouble;
use alea_wire::{Checkpoint, ClusterId, Request};
use std::ops::Range;

pub(crate) trait Backend: Send + Sync + 'static {
    type Cursor: Cursor;

    /// The most bytes of transactions under way. Past it, the answer is 429.
    const SUBMITTING_BYTES: usize;
    /// A stream is written in pieces of about this size. Two wait for a reader that stops reading.
    const PIECE_BYTES: usize;
    /// What to tell a connection for which there is no room, if not the pool's own words.
    const CROWDED: Option<&str>;

    /// How many requests are ordered, lately. The log is known to have `least`.
    fn anchor(&self, least: u64) -> impl Future<Output = u64> + Send;

    /// Has `request` ordered, however long that takes. If it is anchored, it was never sent before.
    fn order(
        &self,
        request: Request<'_>,
    ) -> impl Future<Output = Result<Outcome, Undecided>> + Send;

    /// A 503 that says `effect`, and what is known of its cause.
    fn explain(&self, effect: &str) -> Refusal {
        Refusal::unavailable(effect)
    }

    /// A cursor, and the positions from `start` to the log's present end. The end may be an earlier
    /// one if that leaves `wanted` positions. It refuses a start that is no longer kept.
    fn open(
        &self,
        start: Start,
        wanted: u64,
    ) -> impl Future<Output = Result<(Self::Cursor, Range<u64>), Refusal>> + Send;

    /// The latest checkpoint, if there is one yet.
    fn checkpoint(
        &self,
    ) -> impl Future<Output = Result<Option<(ClusterId, Checkpoint)>, Refusal>> + Send;

    /// A true proof of what lies at `position`. It waits for a checkpoint to cover that.
    fn proof(&self, position: u64) -> impl Future<Output = Result<Proof, Refusal>> + Send;

    fn status(&self) -> impl Future<Output = Answer> + Send;

    /// Whether it can order now.
    fn health(&self) -> impl Future<Output = Result<(), Refusal>> + Send;

    /// Whether a restart would mend nothing.
    fn liveness(&self) -> impl Future<Output = Result<(), Refusal>> + Send;

    /// In Prometheus's text format.
    fn metrics(&self) -> impl Future<Output = Result<String, Refusal>> + Send;
}

/// Why a request has no outcome.
pub(crate) enum Undecided {
    /// The cluster takes no more new idempotency keys for now.
    Busy,
    Trouble(Trouble),
    Stopped,
}

/// Where a reader begins.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Start {
    Oldest,
    At(u64),
    End,
}

/// One reader's way through the log.
pub(crate) trait Cursor: Send + 'static {
    /// Waits for `position`. Then gives `take` the transactions from there on, until it returns
    /// false or the next would need a wait. Dropping the future loses nothing.
    ///
    /// `position` is the last one given, or the one after.
    fn read(
        &mut self,
        position: u64,
        take: impl FnMut(&[u8]) -> bool + Send,
    ) -> impl Future<Output = Result<(), Refusal>> + Send;
}
