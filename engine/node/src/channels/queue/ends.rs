//! The two ends of a mailbox, so that a role's ports say which way its messages go.

use super::{Mailbox, Outlet};
use std::sync::Arc;
use std::task::Context;

/// Makes the mailboxes of one replica, and closes them when it is dropped.
#[derive(Default)]
pub(crate) struct Queues {
    closers: Vec<Box<dyn Fn() + Send + Sync>>,
}

impl Queues {
    pub(crate) fn open<T: Send + 'static>(&mut self, capacity: usize) -> (Sender<T>, Receiver<T>) {
        let mailbox = Arc::new(Mailbox::new(capacity));
        let ends = (Sender(mailbox.clone()), Receiver(mailbox.clone()));
        self.closers.push(Box::new(move || mailbox.close()));
        ends
    }
}

impl Drop for Queues {
    /// Drops what waits for roles that have ended, which tells its senders.
    fn drop(&mut self) {
        self.closers.iter().for_each(|close| close());
    }
}

pub(crate) struct Sender<T>(Arc<Mailbox<T>>);

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Sender<T> {
    pub(crate) fn send(&self, item: T) -> impl Future<Output = ()> {
        self.0.send(item)
    }

    /// Drops the item if there is no room for it.
    pub(crate) fn offer(&self, item: T) {
        let _ = self.0.try_send(item);
    }

    pub(crate) fn outlet(&self) -> Outlet<'_, T> {
        Outlet::new(&self.0)
    }

    pub(crate) fn depth(&self) -> usize {
        self.0.depth()
    }
}

/// There is only one, since a mailbox wakes only one task.
pub(crate) struct Receiver<T>(Arc<Mailbox<T>>);

impl<T> Receiver<T> {
    /// The same end, for the role of a new epoch. That of the last must have ended.
    pub(crate) fn reissue(&self) -> Self {
        Self(self.0.clone())
    }

    /// Drops what waits.
    pub(crate) fn clear(&self) {
        (0..self.depth()).for_each(|_| drop(self.try_receive()));
    }

    pub(crate) fn receive(&self) -> impl Future<Output = T> {
        self.0.receive()
    }

    pub(crate) fn try_receive(&self) -> Option<T> {
        self.0.try_receive()
    }

    /// Whether there is an item. If not, the task is woken when there is.
    pub(crate) fn has_item(&self, context: &Context<'_>) -> bool {
        self.0.has_item(context)
    }

    pub(crate) fn depth(&self) -> usize {
        self.0.depth()
    }
}
