//! One replica of an Alea cluster, thread-per-core, to run as a server or inside a program.
//!
//! ```no_run
//! let config = alea_config::ReplicaConfig::load("cluster/replica-0/replica.toml")?;
//! alea_engine::Builder::new(config).start()?.wait()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Four roles run on pinned executors and talk through bounded queues: network, verify, agreement
//! and storage. `docs/internals/architecture.md` has the picture, and `replica.rs` makes it.

mod admission;
mod builder;
mod channels;
pub mod checks;
mod error;
mod handle;
mod listening;
mod notice;
mod reading;
mod reconfig;
mod replica;
mod roles;
mod runtime;
mod shared;
#[cfg(test)]
#[path = "../tests/watchdog/mod.rs"]
mod watchdog;

pub use builder::Builder;
pub use channels::Mailbox;
pub use channels::{Block, ReadError};
pub use error::Error;
pub use handle::{Handle, Stopped, SubmitError};
pub use reconfig::epoch_manager::{Replica, Stopper};
pub use roles::application::{Application, ApplicationError, LargeApplication, SnapshotWriter};
pub use roles::storage::create_data_directory;
pub use runtime::CoreMap;
pub use runtime::host::check_io_uring;

/// What the HTTP interface and the `alea` command need besides. It may change in any release.
pub mod serving {
    pub use crate::admission::{Limiter, Permit, Place, Pool};
    pub use crate::listening::{Port, Site};
    pub use crate::notice::Notice;
    pub use crate::reading::{Cursor, Interruption, Lease};
}
