//! The files that describe an Alea cluster, a replica and a client.
//!
//! Each is versioned TOML. Loading checks every value, so what it returns is ready to use.
//! Relative paths start from the directory of the file that names them, and `~` is the home
//! directory.

pub mod ceremony;
mod chain;
mod client;
mod cluster;
mod cluster_file;
pub mod credentials;
mod deal;
mod defaults;
mod document;
mod encoding;
mod epochs;
mod error;
mod files;
mod keys;
mod layout;
pub mod learner;
pub mod permissions;
mod replica;
mod secrets;
mod stored;
mod text;
mod token;
pub mod tokens;
mod typed;

use alea_wire::address;

pub use client::ClientConfig;
pub use cluster::{ClientInfo, Cluster, ReplicaInfo};
pub use deal::{BASE_PORT_DEFAULT, Deal};
pub use defaults::{
    BATCH_SIZE_DEFAULT, PIPELINE_DEFAULT, RETENTION_BYTES_DEFAULT, SEGMENT_BYTES_DEFAULT,
};
pub use encoding::Decoder;
pub use epochs::signing_domain;
pub use error::{ConfigError, printable};
pub use layout::{Layout, is_replica_file};
pub use replica::ReplicaConfig;
pub use text::read_text;
pub use typed::{expand_home, format_size, parse_count, parse_size, parse_switch, parse_time};
