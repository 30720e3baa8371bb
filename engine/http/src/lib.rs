//! The HTTP interface: submit, read, follow, checkpoints, proofs, status and metrics.
//!
//! One set of routes runs over two backends. A [`Server`] answers with one replica's word, off that
//! replica's pinned threads. The gateway answers with what f+1 replicas vouch for. Both run on the
//! caller's tokio runtime. `openapi.json` describes the routes.

mod answer;
mod backend;
mod batch;
mod body;
mod certificate;
mod checkpoint;
mod connections;
mod credentials;
pub mod gateway;
mod idempotency;
mod log;
mod proof;
mod replica;
mod routes;
mod socket;
mod submit;
mod visitor;

pub use alea_engine::Error;
pub use connections::STOP_TIMEOUT;
pub use credentials::{Credentials, Reloader, check};
pub use replica::Server;

/// The manual's Rust snippets. They are compiled here, as this crate has all that they use.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../../../docs/client.md")]
    struct Client;

    #[doc = include_str!("../../../docs/embedding.md")]
    struct Embedding;
}
