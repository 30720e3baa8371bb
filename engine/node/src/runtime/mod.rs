//! What the roles run on: pinned glommio executors. No other module names glommio.
//!
//! Each of glommio's faults is worked around in one place, which gives the reason:
//!
//! | glommio 0.9 | Where |
//! |---|---|
//! | Leaks a waker at each poll of a one-shot operation | `sources` |
//! | Can fall asleep with runnable tasks | `fairness` |
//! | Registers buffers that count against memlock, and leaks a descriptor when it ends | `executor` |
//! | Shares ports, loses a connection when an accept is given up, has no vectored write, and lends no descriptors | `sockets` |
//! | Panics when it opens a file on some disks | Its files are not used; see [`blocking`] |

mod cores;
mod executor;
mod fairness;
pub(crate) mod host;
pub(crate) mod sockets;
mod sources;
mod tasks;

pub use cores::CoreMap;
pub(crate) use executor::{Executors, Roles, Running, spawn_thread};
pub(crate) use fairness::yield_now;
pub(crate) use glommio::net::TcpStream;
pub(crate) use glommio::timer::{Timer, sleep};
pub(crate) use sources::{blocking, connect};
pub(crate) use tasks::{Tasks, within};
