//! The tree of files that a new cluster gets.

use std::path::{Path, PathBuf};

use alea_wire::MemberId;

/// Where [`Deal::write`](crate::Deal::write) puts each file.
#[derive(Clone, Debug)]
pub struct Layout(PathBuf);

impl Layout {
    /// The tree under `directory`.
    pub fn new(directory: impl Into<PathBuf>) -> Self {
        Self(directory.into())
    }

    /// The path of `cluster.toml`.
    pub fn cluster(&self) -> PathBuf {
        self.0.join("cluster.toml")
    }

    /// The path of `client.toml`.
    pub fn client(&self) -> PathBuf {
        self.0.join("client.toml")
    }

    /// The path of `http.token`.
    pub fn token(&self) -> PathBuf {
        self.0.join("http.token")
    }

    /// The path of a replica's data directory.
    pub fn data(&self, id: MemberId) -> PathBuf {
        self.replica(id).with_file_name("data")
    }

    /// The path of a replica's `replica.toml`.
    pub fn replica(&self, id: MemberId) -> PathBuf {
        self.0.join(format!("replica-{id}")).join("replica.toml")
    }
}

/// Whether `path` is a `replica.toml`, for a command that takes a `client.toml` instead or as well.
pub fn is_replica_file(path: &Path) -> bool {
    let is_data = |line: &str| line.split('=').next().map(str::trim) == Some("data");
    path.is_file() && crate::read_text(path).is_ok_and(|text| text.lines().any(is_data))
}
