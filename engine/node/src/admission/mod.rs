//! Who gets a connection.
//!
//! Each port keeps its connections in up to three rosters, which never borrow from each other: the
//! strangers who have not shown a key or token yet, the clients who have, and the readers who
//! follow the log. All of them together leave the descriptors that the log and the peers need.

mod clients;
mod limits;
mod roster;
mod tenancy;

pub(crate) use clients::{Allowance, Clients};
pub(crate) use limits::Limits;
pub use roster::{Place, Roster};
pub use tenancy::Tenancy;

use std::sync::Arc;

/// The rosters of the client port or the HTTP port.
#[derive(Clone)]
pub struct Door {
    /// Connections that have not shown a key or token.
    pub strangers: Arc<Roster>,
    /// Connections that have.
    pub clients: Arc<Roster>,
    /// Connections that follow the log.
    pub readers: Arc<Roster>,
}

impl Door {
    /// Empty rosters of these sizes. `port` names them in logs.
    pub fn new(port: &'static str, strangers: usize, clients: usize, readers: usize) -> Self {
        Self {
            strangers: Roster::new(port, "strangers", strangers),
            clients: Roster::new(port, "clients", clients),
            readers: Roster::new(port, "readers", readers),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Admission {
    /// The strangers on the peer port. Peers themselves have places of their own.
    pub(crate) peer: Arc<Roster>,
    pub(crate) client: Door,
    pub(crate) http: Door,
}

impl Admission {
    pub(crate) fn new(limits: Limits) -> Self {
        let door = |port| Door::new(port, limits.strangers, limits.clients, limits.readers);
        Self {
            peer: Roster::new("peer", "strangers", limits.peer_strangers),
            client: door("client"),
            http: door("http"),
        }
    }

    pub(crate) fn counters(&self) -> impl Iterator<Item = (String, u64)> {
        let doors = [&self.client, &self.http].into_iter();
        let rosters = doors.flat_map(|door| [&door.strangers, &door.clients, &door.readers]);
        rosters
            .chain([&self.peer])
            .flat_map(|roster| roster.counters())
    }
}
