//! A bound in bytes on what is in flight between roles.

use super::{Waiter, Waiters};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Context;

/// Grants permits while less than its limit is out, so it overshoots by at most one reservation and a
/// large request never starves behind small ones.
#[derive(Debug)]
pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
    waiters: Waiters,
}

/// Bytes that return to their budget when this is dropped.
#[derive(Debug)]
pub(crate) struct Reservation {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            used: AtomicUsize::new(0),
            waiters: Waiters::default(),
        })
    }

    pub(crate) fn try_acquire(self: &Arc<Self>, bytes: usize) -> Option<Reservation> {
        let add = |used: usize| (used < self.limit).then_some(used + bytes);
        self.used
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, add)
            .ok()?;
        Some(Reservation {
            budget: self.clone(),
            bytes,
        })
    }

    pub(crate) async fn acquire(self: &Arc<Self>, bytes: usize) -> Reservation {
        self.waiters.until(|| self.try_acquire(bytes)).await
    }

    /// Waits until less than `bytes` are out.
    pub(crate) async fn below(&self, bytes: usize) {
        let below = || self.is_below(bytes).then_some(());
        self.waiters.until(below).await;
    }

    pub(super) fn is_below(&self, bytes: usize) -> bool {
        self.used.load(Ordering::Acquire) < bytes
    }

    pub(super) fn gauge(&self, bytes: usize) -> Gauge<'_> {
        Gauge {
            budget: self,
            bytes,
            waiter: self.waiters.join(),
        }
    }
}

/// Watches whether less than some number of bytes are out, for a task that must not wait.
pub(crate) struct Gauge<'a> {
    budget: &'a Budget,
    bytes: usize,
    waiter: Waiter<'a>,
}

impl Gauge<'_> {
    pub(crate) fn is_low(&self) -> bool {
        self.budget.is_below(self.bytes)
    }

    /// Like [`Gauge::is_low`]. If not, the task is woken when that may have changed.
    pub(crate) fn poll_low(&mut self, context: &Context<'_>) -> bool {
        let low = || self.budget.is_below(self.bytes).then_some(());
        self.waiter.poll(context, low).is_ready()
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.bytes, Ordering::AcqRel);
        self.budget.waiters.wake();
    }
}
