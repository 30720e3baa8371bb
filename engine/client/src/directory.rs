//! The members of the cluster, as far as a client has followed its handovers.

use std::sync::Arc;

use alea_config::{ClientConfig, Cluster};
use alea_wire::ReplicaId;
use alea_wire::membership::Epoch;
use tokio::sync::watch;

use crate::Error;
use crate::connection::Endpoint;

/// Shared by all connections of one client. Whichever of them meets a later epoch moves it on.
#[derive(Clone)]
pub struct Directory(watch::Sender<Arc<ClientConfig>>);

impl Directory {
    pub fn new(config: &ClientConfig) -> Self {
        Self(watch::Sender::new(Arc::new(config.clone())))
    }

    pub fn config(&self) -> Arc<ClientConfig> {
        self.0.borrow().clone()
    }

    pub fn epoch(&self) -> Epoch {
        Epoch(self.0.borrow().cluster.epoch())
    }

    /// Waits until it is past `epoch`.
    pub async fn passed(&self, epoch: u32) {
        // It fails only once the sender is gone, and that is in `self`.
        let _ = (self.0.subscribe().wait_for(|it| it.cluster.epoch() > epoch)).await;
    }

    /// Moves on to the epoch of `later`, unless it is there already.
    pub fn advance(&self, later: Cluster) {
        self.0.send_if_modified(|config| {
            let is_news = later.epoch() > config.cluster.epoch();
            if is_news {
                Arc::make_mut(config).cluster = later;
            }
            is_news
        });
    }

    /// The present epoch, and its members by seat.
    pub fn members(&self) -> (Arc<ClientConfig>, Vec<Endpoint>) {
        let config = self.config();
        let endpoints = config
            .cluster
            .replicas
            .iter()
            .map(|it| Endpoint::new(self, it));
        (config.clone(), endpoints.collect())
    }

    pub fn member(&self, id: ReplicaId) -> Result<Endpoint, Error> {
        let config = self.config();
        let member = config
            .cluster
            .member(id)
            .ok_or_else(|| no_such_member(&config, id))?;
        Ok(Endpoint::new(self, member))
    }
}

/// The error for an id that no member of the cluster has.
#[doc(hidden)]
pub fn no_such_member(config: &ClientConfig, replica: ReplicaId) -> Error {
    match (config.cluster.epoch(), config.cluster.replicas.len()) {
        (0, replicas) => Error::NoSuchReplica { replica, replicas },
        (epoch, _) => Error::NotAMember { replica, epoch },
    }
}
