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
use std::time::{Duration, Instant};

/// Tasks that wait for room. Waking costs one load unless there are any.
#[derive(Debug, Default)]
struct Waiters {
    any: AtomicBool,
    wakers: Mutex<Vec<Waker>>,
    last_purge: Mutex<Option<Instant>>,
}

/// Tasks that gave up leave their wakers behind. Past this many, all are woken, at most once a
/// second, and those that still wait come back.
const WAKERS_BEFORE_PURGE: usize = 1024;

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
        let crowded = wakers.len() > WAKERS_BEFORE_PURGE;
        drop(wakers);
        if crowded {
            self.purge();
        }
        // Pairs with the fence in `wake`: either that sees this waiter, or this sees the room.
        fence(Ordering::SeqCst);
        attempt().map_or(Poll::Pending, Poll::Ready)
    }

    fn purge(&self) {
        let mut last = self
            .last_purge
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if last.is_none_or(|last| last.elapsed() > Duration::from_secs(1)) {
            *last = Some(Instant::now());
            drop(last);
            self.wake();
        }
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

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::Arc;

    struct Task(AtomicBool);

    impl std::task::Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    #[test]
    fn tasks_that_gave_up_waiting_are_let_go_although_no_room_comes() {
        let waiters = Waiters::default();
        let tasks: Vec<_> = (0..=WAKERS_BEFORE_PURGE)
            .map(|_| Arc::new(Task(false.into())))
            .collect();
        for task in &tasks {
            let polled = waiters.poll(&Context::from_waker(&task.clone().into()), || None::<()>);
            assert!(polled.is_pending());
        }
        assert!(
            tasks
                .iter()
                .all(|task| Arc::strong_count(task) == 1 && task.0.load(Ordering::Relaxed))
        );
    }
}
