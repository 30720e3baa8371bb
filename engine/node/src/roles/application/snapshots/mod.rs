//! The files and threads that snapshots take.

mod files;
mod server;
mod stored;

pub(super) use files::{Directory, read_range, write_chunk};
pub(super) use server::Server;
