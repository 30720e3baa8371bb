//! `client.toml`, and the key file that it names.

use std::path::Path;

use alea_crypto::LinkKey;

use crate::document::Document;
use crate::error::printable;
use crate::{Cluster, ConfigError};

/// Everything a client needs to connect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientConfig {
    /// The cluster.
    pub cluster: Cluster,
    /// The client's TLS key.
    pub link_key: LinkKey,
}

impl ClientConfig {
    /// Reads a `client.toml` and the files it names, and checks that the cluster lists its key.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let file = Document::load(
            path.as_ref(),
            "a client.toml",
            &["version", "cluster", "secret_key"],
        )?;
        let path_of = |key| file.required(key, file.path(key)?);
        let cluster_path = path_of("cluster")?;
        let cluster = Cluster::load(&cluster_path)?;
        let secret = Document::load(
            &path_of("secret_key")?,
            "a client.key",
            &["version", "link_secret"],
        )?;
        let link_key = LinkKey::from_bytes(&*secret.hex("link_secret")?);
        if cluster.client_with_key(&link_key.public()).is_none() {
            return Err(secret.error(format!(
                "this key is not among the clients in {}\nUse that cluster's client.key, or in every copy of that file: alea client admit --cluster cluster.toml --name NAME --key {}",
                printable(&cluster_path.to_string_lossy()),
                link_key.public()
            )));
        }
        Ok(Self { cluster, link_key })
    }
}
