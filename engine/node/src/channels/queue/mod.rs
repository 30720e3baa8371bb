//! The queues between roles. All are bounded, lock-free while they have room, and let a role sleep
//! when it has nothing to do. They work from any thread and any async runtime.

mod budget;
mod ends;
mod mailbox;
mod outbound;
mod waiters;

pub(crate) use budget::{Budget, Gauge, Reservation};
pub(crate) use ends::{Queues, Receiver, Sender};
pub use mailbox::Mailbox;
pub(crate) use mailbox::Outlet;
pub(crate) use outbound::Outbound;
pub(crate) use waiters::Flag;
use waiters::{Waiter, Waiters};

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Waits for `event`, and then gives `outcome`: for racing an event against work that has one.
pub(crate) async fn after<T>(event: impl Future, outcome: T) -> T {
    event.await;
    outcome
}

/// Locks even after a panic, which stops the whole replica anyway.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
