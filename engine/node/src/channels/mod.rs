//! The messages between roles, and the queues that carry them. Each file of messages is named for
//! the role that receives them.

pub(crate) mod agreement;
pub(crate) mod application;
mod block;
mod queue;
pub(crate) mod session;
pub(crate) mod storage;

pub use block::{Block, ReadError};
pub use queue::Mailbox;
pub(crate) use queue::{Budget, Flag, Gauge, Outbound, Outlet, Reservation};
pub(crate) use queue::{Queues, Receiver, Sender, after, lock};

/// From the agreement role to the network role, once, when there is a log to tell peers of.
pub(crate) struct Started {
    /// Whether the replica starts without its past.
    pub(crate) is_forgetful: bool,
}
