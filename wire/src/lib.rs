//! What Alea's replicas and clients say to each other, and the limits on it.
//!
//! Everything travels in a [`frame`]: a small control message and, for some messages, a
//! [`Batch`] of requests. Both are rkyv archives, validated before use. A batch is read in place
//! and never deserialised.

pub mod address;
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
pub mod store;
mod stored;
pub mod transfer;
mod version;

pub use committee::{Committee, Parameters, Preset, ReplicaSet};
pub use error::WireError;
pub use ids::{
    ClusterId, Digest, IdPrefix, MemberId, ReplicaId, RequestId, Round, Signature, Slot,
};
pub use release::Release;
pub use stored::batch::{Batch, BatchBuffer, RequestSummary};
pub use stored::checkpoint::{Checkpoint, Entry, LedgerState, Statement, chain};
pub use stored::codec::Stored;
pub use stored::request::{Request, RequestBuilder};
pub use stored::subject::Subject;
pub use stored::window::{WindowEnd, WindowGroup, WindowKind, WindowShape, Windows};
pub use stored::{block_range, supplement, tree};
pub use version::Version;
