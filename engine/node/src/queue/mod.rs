//! The queues between roles. All are bounded, lock-free while they have room, and let a role sleep
//! when it has nothing to do. They work from any thread and any async runtime.

mod budget;
mod mailbox;
mod outbound;
mod waiters;

pub(crate) use budget::{Budget, Gauge, Permit};
pub use mailbox::Mailbox;
pub(crate) use mailbox::Outlet;
pub(crate) use outbound::Outbound;
pub(crate) use waiters::Flag;
use waiters::{Waiter, Waiters};
