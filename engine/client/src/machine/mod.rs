//! The client's rules, with no I/O, clock or randomness of their own. The tasks behind
//! [`Client`](crate::Client) and [`Reader`](crate::Reader) drive them, and so does the simulator.
//! This is not part of the stable API.

mod read;
mod submit;

pub use read::{Claim, Need, Voucher, block_in};
pub use submit::{Action, Event, Search, Submitter};

/// The time since any fixed moment. It never goes back.
pub type Time = std::time::Duration;
