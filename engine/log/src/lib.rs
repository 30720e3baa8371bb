//! A replica's log: what it signed, voted and ordered, kept through any crash.
//!
//! The code is generic over a [`Disk`], so the server, the simulator and `alea verify` all run
//! it. `docs/internals/storage.md` gives the format.
//!
//! Why recovery is right:
//!
//! - A commit is written only after the one before it is synced. So only the last can be torn,
//!   and a bad commit that has a later one is damage.
//! - A commit's header holds its segment's secret salt. Neither a client's payload nor the old
//!   contents of a recycled file can pass for one.
//! - A segment gets its name only after its snapshot, and all that the snapshot refers to, is
//!   synced. Rolling, and jumping to a checkpoint, therefore happen whole or not at all.
//! - Nothing that is still needed is ever overwritten, except a payload under repair, which has
//!   its pages to itself.

mod audit;
mod block_ranges;
mod caches;
mod catalog;
mod commit;
mod disk;
mod error;
mod file;
mod filling;
mod frame;
pub mod fuzz;
mod log;
mod lookup;
mod memory;
mod mending;
mod opening;
mod proving;
mod reconfigs;
mod retention;
mod roll;
mod segment;
mod state;
mod std_disk;
mod subtree;
mod verify;
mod window;

pub use disk::{Disk, File, PAGE_BYTES, PIECE_BYTES_MAX, Pages, block_on, pages_of};
pub use error::Error;
pub use log::{Log, Options};
pub use lookup::{Answer, Read};
pub use memory::{MemoryDisk, MemoryFile};
pub use mending::Scrub;
pub use roll::Turn;
pub use segment::Identity;
pub use std_disk::{StdDisk, StdFile};
pub use verify::{Report, verify};
