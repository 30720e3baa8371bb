//! What waits to be written to one connection, bounded in bytes.

use super::{Budget, Flag, Gauge, Reservation};
use atomic_waker::AtomicWaker;
use crossbeam_queue::SegQueue;
use std::sync::Arc;
use std::task::Poll;

/// What an item costs besides its contents.
const ITEM_BYTES: usize = 256;

/// Sending never waits. A connection that falls too far behind is closed instead, so it slows no
/// other; whoever reconnects is sent what it needs from state.
#[derive(Debug)]
pub(crate) struct Outbound<T> {
    items: SegQueue<(T, Reservation)>,
    budget: Arc<Budget>,
    writer: AtomicWaker,
    closed: Flag,
}

impl<T> Outbound<T> {
    pub(crate) fn new(bytes_max: usize) -> Arc<Self> {
        Arc::new(Self {
            items: SegQueue::new(),
            budget: Budget::new(bytes_max),
            writer: AtomicWaker::new(),
            closed: Flag::default(),
        })
    }

    pub(crate) fn send(&self, item: T, bytes: usize) {
        match self.budget.try_acquire(bytes + ITEM_BYTES) {
            _ if self.is_closed() => {}
            Some(reservation) => {
                self.items.push((item, reservation));
                self.writer.wake();
            }
            None => self.close(),
        }
    }

    pub(crate) fn try_receive(&self) -> Option<(T, Reservation)> {
        self.items.pop()
    }

    /// The next item, or `None` once the queue is closed and empty.
    pub(crate) async fn receive(&self) -> Option<(T, Reservation)> {
        std::future::poll_fn(|context| {
            self.writer.register(context.waker());
            let closed = self.is_closed();
            match self.items.pop() {
                None if !closed => Poll::Pending,
                item => Poll::Ready(item),
            }
        })
        .await
    }

    /// Whether all that was sent has been written.
    pub(crate) fn is_empty(&self) -> bool {
        self.budget.is_below(1)
    }

    /// Waits until less than `bytes` are queued.
    pub(crate) async fn below(&self, bytes: usize) {
        self.budget.below(bytes).await;
    }

    /// Tells whether less than `bytes` are queued.
    pub(crate) fn gauge(&self, bytes: usize) -> Gauge<'_> {
        self.budget.gauge(bytes)
    }

    pub(crate) fn close(&self) {
        self.closed.raise();
        self.writer.wake();
    }

    /// Closes the queue and frees what is in it.
    pub(crate) fn abandon(&self) {
        self.close();
        while self.items.pop().is_some() {}
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.is_raised()
    }

    pub(crate) async fn closed(&self) {
        self.closed.wait().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_that_falls_behind_is_closed_and_nothing_is_skipped() {
        let outbound = Outbound::new(10_000);
        (0..100).for_each(|n| outbound.send(n, 4_000));
        assert!(outbound.is_closed());
        assert_eq!(outbound.try_receive().map(|item| item.0), Some(0));
        outbound.send(100, 1);
        let rest: Vec<_> = std::iter::from_fn(|| Some(outbound.try_receive()?.0)).collect();
        assert_eq!(rest, [1, 2]);
    }
}
