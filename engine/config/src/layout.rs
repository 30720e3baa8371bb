//! The tree of files that a new cluster gets.

use std::path::PathBuf;

use alea_wire::ReplicaId;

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

    /// The path of a replica's `replica.toml`.
    pub fn replica(&self, id: ReplicaId) -> PathBuf {
        self.0.join(format!("replica-{id}")).join("replica.toml")
    }
}
