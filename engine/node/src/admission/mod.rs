//! Who gets a connection.
//!
//! Each port keeps its connections in up to three pools, which never borrow from each other: the
//! strangers who have not shown a key or token yet, the clients who have, and the readers who
//! follow the log. All of them together leave the descriptors that the log and the peers need.

mod clients;
mod limits;
mod permit;
mod pool;

pub(crate) use clients::{Allowance, Clients};
pub(crate) use limits::Limits;
pub use permit::Permit;
pub use pool::{Place, Pool};

use std::sync::Arc;

/// The pools of the client port or the HTTP port.
#[derive(Clone)]
pub struct Limiter {
    /// Connections that have not shown a key or token.
    pub strangers: Arc<Pool>,
    /// Connections that have.
    pub clients: Arc<Pool>,
    /// Connections that follow the log.
    pub readers: Arc<Pool>,
}

impl Limiter {
    /// Empty pools of these sizes. `port` names them in logs.
    pub fn new(port: &'static str, strangers: usize, clients: usize, readers: usize) -> Self {
        Self {
            strangers: Pool::new(port, "strangers", strangers),
            clients: Pool::new(port, "clients", clients),
            readers: Pool::new(port, "readers", readers),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Admission {
    /// The strangers on the peer port. Peers themselves have places of their own.
    pub(crate) peer: Arc<Pool>,
    pub(crate) client: Limiter,
    pub(crate) http: Limiter,
}

impl Admission {
    pub(crate) fn new(limits: Limits) -> Self {
        let limiter = |port| Limiter::new(port, limits.strangers, limits.clients, limits.readers);
        Self {
            peer: Pool::new("peer", "strangers", limits.peer_strangers),
            client: limiter("client"),
            http: limiter("http"),
        }
    }

    pub(crate) fn counters(&self) -> impl Iterator<Item = (String, u64)> {
        let limiters = [&self.client, &self.http].into_iter();
        let pools =
            limiters.flat_map(|limiter| [&limiter.strangers, &limiter.clients, &limiter.readers]);
        pools.chain([&self.peer]).flat_map(|pool| pool.counters())
    }
}
