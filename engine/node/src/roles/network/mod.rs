//! The network role: TLS, framing, validation and hashing.
//!
//! The connector, beside the first shard, makes all connections. Each is then served by one shard,
//! chosen so that each peer's bulk connections, and the clients, spread evenly. Strangers never
//! get past the connector.

mod connection;
pub(crate) mod connector;
pub(crate) mod shard;

use crate::admission::Place;
use crate::channels::Reservation;
use crate::channels::agreement::ConnectionId;
use alea_crypto::LinkPublicKey;
use alea_wire::ReplicaId;
use connection::Detached;
use std::sync::Arc;

/// An authenticated connection on its way to the shard that will serve it.
pub(crate) struct Established {
    connection: Detached,
    party: Party,
}

/// Who is at the other end, and the place that the connection takes until it ends.
enum Party {
    Peer(Link, Reservation),
    Client(LinkPublicKey, Arc<Place>),
}

/// What the hellos settled.
#[derive(Clone, Copy)]
struct Link {
    peer: ReplicaId,
    connection_id: ConnectionId,
    /// The peer's run, unless either side is a non-member. Only members heed each other's heartbeats.
    run: Option<u64>,
}
