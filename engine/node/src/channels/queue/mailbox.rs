//! A queue bounded in items, with many senders and one receiver.

use super::{Waiter, Waiters};
use atomic_waker::AtomicWaker;
use crossbeam_queue::ArrayQueue;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::task::{Context, Poll};

/// Public only so that a hop between roles can be benchmarked.
#[derive(Debug)]
pub struct Mailbox<T> {
    items: ArrayQueue<T>,
    receiver: AtomicWaker,
    senders: Waiters,
    closed: AtomicBool,
}

impl<T> Mailbox<T> {
    /// An empty mailbox for `capacity` items.
    pub fn new(capacity: usize) -> Self {
        Self {
            items: ArrayQueue::new(capacity),
            receiver: AtomicWaker::new(),
            senders: Waiters::default(),
            closed: AtomicBool::new(false),
        }
    }

    /// Gives the item back if the mailbox is full.
    pub(crate) fn try_send(&self, item: T) -> Result<(), T> {
        self.items.push(item)?;
        self.receiver.wake();
        fence(Ordering::SeqCst);
        if self.closed.load(Ordering::Relaxed) {
            while self.try_receive().is_some() {}
        }
        Ok(())
    }

    /// Sends `item` if there is room, leaving `None`.
    fn offer(&self, item: &mut Option<T>) -> Option<()> {
        *item = item.take().and_then(|item| self.try_send(item).err());
        item.is_none().then_some(())
    }

    /// Waits for room, and adds `item`.
    pub async fn send(&self, item: T) {
        let mut item = Some(item);
        self.senders.until(|| self.offer(&mut item)).await;
    }

    pub(crate) fn try_receive(&self) -> Option<T> {
        let item = self.items.pop()?;
        self.senders.wake();
        Some(item)
    }

    /// Whether there is an item. If not, the task is woken when there is.
    pub(crate) fn has_item(&self, context: &Context<'_>) -> bool {
        if self.items.is_empty() {
            self.receiver.register(context.waker());
        }
        !self.items.is_empty()
    }

    /// Waits for the next item.
    pub async fn receive(&self) -> T {
        poll_fn(|context| {
            let item = self.has_item(context).then(|| self.try_receive()).flatten();
            item.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    pub(crate) fn depth(&self) -> usize {
        self.items.len()
    }

    /// Drops all items, now and from now on. For when the receiver is gone.
    pub(crate) fn close(&self) {
        self.closed.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        while self.try_receive().is_some() {}
    }
}

/// A sender that never waits, for the role that others wait on. What does not fit stays here; its
/// owner bounds that by taking no new work meanwhile.
#[derive(Debug)]
pub(crate) struct Outlet<'a, T> {
    mailbox: &'a Mailbox<T>,
    backlog: VecDeque<T>,
    waiter: Waiter<'a>,
}

impl<'a, T> Outlet<'a, T> {
    pub(crate) fn new(mailbox: &'a Mailbox<T>) -> Self {
        Self {
            mailbox,
            backlog: VecDeque::new(),
            waiter: mailbox.senders.join(),
        }
    }

    pub(crate) fn send(&mut self, item: T) {
        if !self.backlog.is_empty() {
            self.backlog.push_back(item);
        } else if let Err(item) = self.mailbox.try_send(item) {
            self.backlog.push_back(item);
        }
    }

    /// Whether the backlog is gone. If not, the task is woken when more of it fits.
    pub(crate) fn flush(&mut self, context: &Context<'_>) -> bool {
        while let mut item @ Some(_) = self.backlog.pop_front() {
            let _ = self.waiter.poll(context, || self.mailbox.offer(&mut item));
            if let Some(item) = item {
                self.backlog.push_front(item);
                return false;
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_lite::future::block_on;

    #[test]
    fn a_tiny_mailbox_loses_nothing_and_keeps_each_senders_order() {
        let _watchdog = crate::watchdog::Watchdog::start();
        let mailbox = Mailbox::new(2);
        std::thread::scope(|scope| {
            for sender in 0..3 {
                let mailbox = &mailbox;
                scope.spawn(move || (0..2000).for_each(|n| block_on(mailbox.send((sender, n)))));
            }
            let mut next = [0; 3];
            for _ in 0..6000 {
                let (sender, n): (usize, u32) = block_on(mailbox.receive());
                assert_eq!(n, next[sender]);
                next[sender] += 1;
            }
        });
    }

    #[test]
    fn an_outlet_keeps_order_across_its_backlog() {
        let mailbox = Mailbox::new(2);
        let mut outlet = Outlet::new(&mailbox);
        let context = Context::from_waker(std::task::Waker::noop());
        (0..3).for_each(|n| outlet.send(n));
        assert!(!outlet.flush(&context));
        assert_eq!(mailbox.try_receive(), Some(0));
        outlet.send(3);
        assert_eq!(mailbox.try_receive(), Some(1));
        assert!(outlet.flush(&context));
        assert_eq!(
            [mailbox.try_receive(), mailbox.try_receive()],
            [Some(2), Some(3)]
        );
    }
}
