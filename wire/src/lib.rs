//! What Alea's replicas and clients say to each other, and the limits on it.
//!
//! Everything travels in a [`frame`]: a small control message and, for some messages, a
//! [`Batch`] of requests. Both are rkyv archives, validated before use. A batch is read in place
//! and never deserialised.

pub mod address;
mod batch;
pub mod block_range;
mod checkpoint;
pub mod client;
mod committee;
mod error;
pub mod frame;
mod hashing;
pub mod health;
mod ids;
pub mod inclusion;
pub mod limits;
pub mod link;
pub mod membership;
pub mod peer;
mod release;
mod request;
pub mod store;
mod subject;
pub mod supplement;
pub mod transfer;
pub mod tree;
mod version;
mod window;

pub use batch::{Batch, BatchBuffer, RequestSummary};
pub use checkpoint::{Checkpoint, Entry, LedgerState, Statement, chain};
pub use committee::{Committee, Parameters, Preset, ReplicaSet};
pub use error::WireError;
pub use ids::{ClusterId, Digest, IdPrefix, ReplicaId, RequestId, Round, Signature, Slot};
pub use release::Release;
pub use request::{Request, RequestBuilder};
pub use subject::Subject;
pub use version::Version;
pub use window::{WindowEnd, WindowGroup, WindowKind, WindowShape, Windows};
