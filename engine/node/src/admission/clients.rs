//! The clients that are admitted, and how much they may have on its way to the agreement role.

use crate::channels::Budget;
use alea_config::Cluster;
use alea_crypto::LinkPublicKey;
use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};

/// The bytes of clients' requests that may be on their way, in all.
const INTAKE_BYTES: usize = 8 << 20;

/// The bytes of clients' other commands that may be on their way, in all.
const COMMAND_BYTES: usize = 4 << 20;

/// Two budgets, so that a replica full of requests still takes other commands.
#[derive(Clone)]
pub(crate) struct Allowance {
    pub(crate) intake: Arc<Budget>,
    pub(crate) commands: Arc<Budget>,
}

impl Allowance {
    /// For all clients together.
    pub(crate) fn whole() -> Self {
        Self::one_part_in(1)
    }

    /// What the connections of one key may hold while they send a frame. A client that is slow on
    /// purpose then holds up only itself.
    fn share() -> Self {
        Self::one_part_in(4)
    }

    fn one_part_in(parts: usize) -> Self {
        Self {
            intake: Budget::new(INTAKE_BYTES / parts),
            commands: Budget::new(COMMAND_BYTES / parts),
        }
    }
}

/// The keys of the admitted clients, each with its name and its share.
#[derive(Default)]
pub(crate) struct Clients(RwLock<HashMap<LinkPublicKey, (String, Allowance)>>);

impl Clients {
    /// Admits those that `file` lists and the `present` epoch has not dismissed, and no others.
    pub(crate) fn set(&self, file: &Cluster, present: &Cluster) {
        let listed = file
            .clients
            .iter()
            .filter(|it| !present.has_dismissed(&it.name));
        let share = |key| self.share_of(key).unwrap_or_else(Allowance::share);
        let clients = listed.map(|it| (it.link_key, (it.name.clone(), share(&it.link_key))));
        let clients = clients.collect();
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = clients;
    }

    /// Stops admitting the operators of the members that `cluster` has removed.
    pub(crate) fn dismiss_operators(&self, cluster: &Cluster) {
        let mut clients = self.0.write().unwrap_or_else(PoisonError::into_inner);
        clients.retain(|_, (name, _)| !cluster.has_dismissed(name));
    }

    pub(crate) fn admits(&self, client: &LinkPublicKey) -> bool {
        self.share_of(client).is_some()
    }

    /// None if the client is not admitted.
    pub(crate) fn share_of(&self, client: &LinkPublicKey) -> Option<Allowance> {
        let clients = self.0.read().unwrap_or_else(PoisonError::into_inner);
        clients.get(client).map(|(_, share)| share.clone())
    }
}
