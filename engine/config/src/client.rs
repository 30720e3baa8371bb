//! `client.toml`, and the key file that it names.

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use alea_crypto::LinkKey;
use alea_wire::membership::Handover;

use crate::document::Document;
use crate::error::printable;
use crate::{Cluster, ConfigError, is_replica_file, permissions};

/// Everything a client needs to connect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientConfig {
    /// The cluster.
    pub cluster: Cluster,
    /// The client's TLS key.
    pub link_key: LinkKey,
    /// The latest epoch that any clone has followed the cluster to, so that each handover is checked once.
    latest: Arc<Mutex<Option<Cluster>>>,
    /// The last file that any clone was given to reload.
    reloaded: Arc<Mutex<Option<Arc<Cluster>>>>,
}

impl ClientConfig {
    /// Reads a `client.toml` and the files it names, and checks that the cluster lists its key.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        if is_replica_file(path) {
            let message = "is a replica.toml, and a client.toml is needed here\nGive the one that `alea init` wrote beside cluster.toml, or make one with `alea client issue`.";
            return Err(ConfigError::in_file(path, message));
        }
        let file = Document::load(path, "a client.toml", &["version", "cluster", "secret_key"])?;
        let path_of = |key| file.required(key, file.path(key)?);
        let cluster_path = path_of("cluster")?;
        let cluster = Cluster::load(&cluster_path)?;
        let key_path = path_of("secret_key")?;
        let secret = Document::load(&key_path, "a client.key", &["version", "link_secret"])?;
        let link_key = LinkKey::from_bytes(&*secret.hex("link_secret")?);
        if cluster.client_with_key(&link_key.public()).is_none() {
            return Err(secret.error(format!(
                "this key is not among the clients in {}\nUse that cluster's client.key, or in every copy of that file: alea client admit --cluster cluster.toml --name NAME --key {}",
                printable(&cluster_path.to_string_lossy()),
                link_key.public()
            )));
        }
        permissions::tighten_if_public(&key_path);
        Ok(Self::new(cluster, link_key))
    }

    pub(crate) fn new(cluster: Cluster, link_key: LinkKey) -> Self {
        let (latest, reloaded) = Default::default();
        Self {
            cluster,
            link_key,
            latest,
            reloaded,
        }
    }

    /// Takes the members' addresses from a new copy of `cluster.toml`, and its epoch if that is
    /// later. Whatever was made from this or a clone goes by it from its next connection on.
    pub fn reload(&self, cluster: &Cluster) -> Result<(), ConfigError> {
        if !self.cluster.is_same(cluster) {
            let message = "cluster.toml is another cluster's now\nRestore it, or restart with it.";
            return Err(ConfigError::new(message));
        }
        *self.reloaded.lock().unwrap_or_else(PoisonError::into_inner) =
            Some(Arc::new(cluster.clone()));
        Ok(())
    }

    /// The last file that this or a clone was given to [reload](Self::reload).
    pub fn reloaded(&self) -> Option<Arc<Cluster>> {
        self.reloaded
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// Checks those of `run` that no clone has, and returns its cluster in the latest epoch that
    /// any has reached. It blocks while it or another checks.
    pub fn learn(&self, run: &[Arc<Handover>]) -> Result<Cluster, String> {
        let own = &self.cluster;
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        latest.take_if(|it| it.id != own.id || it.epoch() < own.epoch());
        let latest = latest.get_or_insert_with(|| own.clone());
        latest.follow_all(run)?;
        let mut cluster = latest.clone();
        cluster.take_edits(own);
        Ok(cluster)
    }
}
