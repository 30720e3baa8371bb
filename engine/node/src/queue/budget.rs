//! A bound in bytes on what is in flight between roles.

use super::Waiters;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

/// Grants permits while less than its limit is out, so it overshoots by at most one permit and a
/// large request never starves behind small ones.
#[derive(Debug)]
pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
    waiters: Waiters,
}

/// Bytes that return to their budget when this is dropped.
#[derive(Debug)]
pub(crate) struct Permit {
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

    pub(crate) fn try_acquire(self: &Arc<Self>, bytes: usize) -> Option<Permit> {
        let add = |used: usize| (used < self.limit).then_some(used + bytes);
        self.used
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, add)
            .ok()?;
        Some(Permit {
            budget: self.clone(),
            bytes,
        })
    }

    pub(crate) async fn acquire(self: &Arc<Self>, bytes: usize) -> Permit {
        std::future::poll_fn(|context| self.waiters.poll(context, || self.try_acquire(bytes))).await
    }

    /// Waits until less than `bytes` are out.
    pub(crate) async fn below(&self, bytes: usize) {
        std::future::poll_fn(|context| self.poll_below(context, bytes)).await;
    }

    pub(super) fn poll_below(&self, context: &Context<'_>, bytes: usize) -> Poll<()> {
        self.waiters.poll(context, || {
            (self.used.load(Ordering::Acquire) < bytes).then_some(())
        })
    }
}

impl Permit {
    /// Returns all but `bytes` early.
    pub(crate) fn shrink_to(&mut self, bytes: usize) {
        let spare = self.bytes.saturating_sub(bytes);
        self.bytes -= spare;
        self.budget.used.fetch_sub(spare, Ordering::AcqRel);
        self.budget.waiters.wake();
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
