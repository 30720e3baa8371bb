//! One replica of an Alea cluster, thread-per-core, to run as a server or inside a program.
//!
//! ```no_run
//! let config = alea_config::ReplicaConfig::load("cluster/replica-0/replica.toml")?;
//! alea_engine::Builder::new(config).start()?.wait()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Four roles run on pinned executors and talk through bounded queues: network, verify, agreement
//! and storage. `docs/architecture.md` has the picture.

mod admission;
mod agreement;
mod application;
#[doc(hidden)]
pub mod checks;
mod cores;
mod error;
mod executor;
mod fairness;
mod handle;
mod health;
mod host;
mod listening;
mod meter;
mod network;
mod notice;
mod queue;
mod reading;
mod replica;
mod shared;
mod sources;
mod storage;
mod verify;

pub use application::{Application, ApplicationError};
pub use cores::CoreMap;
pub use error::Error;
pub use handle::{Block, Handle, ReadError, Stopped};
pub use host::check_io_uring;
pub use listening::listen;
#[doc(hidden)]
pub use queue::Mailbox;
pub use replica::{Builder, Replica, Stopper};
pub use storage::create_data_directory;

/// What the HTTP interface and the `alea` command need besides. It may change in any release.
#[doc(hidden)]
pub mod serving {
    pub use crate::admission::{Door, Place, Roster, Tenancy};
    pub use crate::listening::{Port, Site};
    pub use crate::notice::Notice;
    pub use crate::reading::{Cursor, Interruption, Turn};
}
