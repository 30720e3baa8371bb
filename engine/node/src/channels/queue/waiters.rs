//! Waiting for a condition that another task or thread brings about.

use super::lock;
use slab::Slab;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::task::{Context, Poll, Waker};

/// Tasks that wait for one thing. Waking costs one load unless there are any.
#[derive(Debug, Default)]
pub(super) struct Waiters {
    any: AtomicBool,
    wakers: Mutex<Slab<Option<Waker>>>,
}

/// One task's place among [`Waiters`]. It holds one waker however often it is polled, and none
/// once it is dropped.
#[derive(Debug)]
pub(super) struct Waiter<'a> {
    waiters: &'a Waiters,
    key: Option<usize>,
}

impl Waiters {
    pub(super) fn join(&self) -> Waiter<'_> {
        Waiter {
            waiters: self,
            key: None,
        }
    }

    /// Tries `attempt` now and after each [`Waiters::wake`], until it succeeds.
    pub(super) async fn until<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        let mut waiter = self.join();
        std::future::poll_fn(|context| waiter.poll(context, &mut attempt)).await
    }

    pub(super) fn wake(&self) {
        fence(Ordering::SeqCst);
        if self.any.load(Ordering::Relaxed) {
            let mut wakers = lock(&self.wakers);
            self.any.store(false, Ordering::Relaxed);
            let woken = Vec::from_iter(wakers.iter_mut().filter_map(|(_, waker)| waker.take()));
            drop(wakers);
            woken.into_iter().for_each(Waker::wake);
        }
    }
}

impl Waiter<'_> {
    /// Tries `attempt`, and if it fails arranges to be woken at the next [`Waiters::wake`].
    pub(super) fn poll<T>(
        &mut self,
        context: &Context<'_>,
        mut attempt: impl FnMut() -> Option<T>,
    ) -> Poll<T> {
        if let Some(done) = attempt() {
            return Poll::Ready(done);
        }
        let mut wakers = lock(&self.waiters.wakers);
        let key = *self.key.get_or_insert_with(|| wakers.insert(None));
        match &mut wakers[key] {
            Some(waker) => waker.clone_from(context.waker()),
            vacant => *vacant = Some(context.waker().clone()),
        }
        self.waiters.any.store(true, Ordering::Relaxed);
        drop(wakers);
        // Pairs with the fence in `wake`: either that sees this waiter, or this sees the change.
        fence(Ordering::SeqCst);
        attempt().map_or(Poll::Pending, Poll::Ready)
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        // The waker is dropped after the lock is.
        drop(self.key.map(|key| lock(&self.waiters.wakers).remove(key)));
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

    pub(crate) async fn wait(&self) {
        self.waiters.until(|| self.is_raised().then_some(())).await;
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
    fn a_waiter_keeps_only_its_latest_waker_and_none_once_it_gives_up() {
        let waiters = Waiters::default();
        let tasks = [(); 3].map(|()| Arc::new(Task(false.into())));
        let poll = |waiter: &mut Waiter<'_>, task: &Arc<Task>| {
            let polled = waiter.poll(&Context::from_waker(&task.clone().into()), || None::<()>);
            assert!(polled.is_pending());
        };
        let mut patient = waiters.join();
        for _ in 0..1000 {
            poll(&mut patient, &tasks[0]);
            poll(&mut patient, &tasks[1]);
            poll(&mut waiters.join(), &tasks[2]);
        }
        assert_eq!(tasks.each_ref().map(Arc::strong_count), [1, 2, 1]);
        assert_eq!(lock(&waiters.wakers).len(), 1);
        waiters.wake();
        let woken = tasks.map(|task| task.0.load(Ordering::Relaxed));
        assert_eq!(woken, [false, true, false]);
    }
}
