//! The queues between roles. All are bounded, lock-free while they have room, and let a role sleep
//! when it has nothing to do. They work from any thread and any async runtime.

mod budget;
mod mailbox;
mod outbound;

pub(crate) use budget::{Budget, Permit};
pub use mailbox::Mailbox;
pub(crate) use mailbox::Outlet;
pub(crate) use outbound::Outbound;

use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

/// Tasks that wait for room. Waking costs one load unless there are any.
#[derive(Debug, Default)]
struct Waiters {
    any: AtomicBool,
    wakers: Mutex<Vec<Waker>>,
}

impl Waiters {
    /// Tries `attempt`, and if it fails arranges to be woken at the next [`Waiters::wake`].
    fn poll<T>(&self, context: &Context<'_>, mut attempt: impl FnMut() -> Option<T>) -> Poll<T> {
        if let Some(done) = attempt() {
            return Poll::Ready(done);
        }
        let mut wakers = self.lock();
        if !wakers.iter().any(|waker| waker.will_wake(context.waker())) {
            wakers.push(context.waker().clone());
        }
        self.any.store(true, Ordering::Relaxed);
        drop(wakers);
        // Pairs with the fence in `wake`: either that sees this waiter, or this sees the room.
        fence(Ordering::SeqCst);
        attempt().map_or(Poll::Pending, Poll::Ready)
    }

    fn wake(&self) {
        fence(Ordering::SeqCst);
        if self.any.load(Ordering::Relaxed) {
            let mut wakers = self.lock();
            self.any.store(false, Ordering::Relaxed);
            let woken = std::mem::take(&mut *wakers);
            drop(wakers);
            woken.into_iter().for_each(Waker::wake);
        }
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Waker>> {
        self.wakers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A flag that is raised once, and can be waited for.
#[derive(Debug, Default)]
pub(crate) struct Flag {
    raised: AtomicBool,
    waiters: Waiters,
}

impl Flag {
    pub(crate) fn raise(&self) {
        self.raised.store(true, Ordering::Release);
        self.waiters.wake();
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.raised.load(Ordering::Acquire)
    }

    /// The waker stays here until the flag is raised, so only tasks that live that long may wait.
    pub(crate) async fn wait(&self) {
        let raised = || self.is_raised().then_some(());
        std::future::poll_fn(|context| self.waiters.poll(context, raised)).await;
    }
}
