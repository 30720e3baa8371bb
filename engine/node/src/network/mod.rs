//! The network role: TLS, framing, validation and hashing.
//!
//! The first shard makes all connections. Each is then served by one shard, chosen so that the
//! peers' bulk connections and the clients spread evenly. Strangers never get past the first.

mod accept;
mod acquaintance;
mod client;
mod connection;
mod dial;
mod follower;
mod hello;
mod peer;
mod pulse;

pub(crate) use acquaintance::Acquaintances;

use crate::admission::Place;
use crate::queue::Permit;
use crate::shared::Shared;
use alea_crypto::LinkPublicKey;
use alea_wire::ReplicaId;
use alea_wire::peer::Channel;
use connection::{Connection, Detached};
use futures_lite::FutureExt;
use glommio::Task;
use hello::Link;
use std::cell::Cell;
use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

/// How long connecting, the TLS handshake and the hello may take together.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Listeners {
    pub(crate) peers: TcpListener,
    pub(crate) clients: TcpListener,
}

/// An authenticated connection on its way to the shard that will serve it.
pub(crate) struct Established {
    connection: Detached,
    party: Party,
}

/// Who is at the other end, and the place that the connection takes until it ends.
enum Party {
    Peer(Link, Permit),
    Client(LinkPublicKey, Arc<Place>),
}

/// Listens and dials.
pub(crate) async fn connect(shared: &Arc<Shared>, listeners: Listeners) {
    // A hello tells how far the log is.
    shared.started.wait().await;
    let mut tasks = Tasks::default();
    // Of each pair, the replica with the higher id dials.
    for peer in (0..shared.config.id.0).map(ReplicaId) {
        for channel in [Channel::Votes, Channel::Bulk] {
            tasks.spawn(shared, 0, async move |shared| {
                dial::keep_connected(shared, peer, channel).await
            });
        }
    }
    accept::peers(shared, listeners.peers)
        .or(accept::clients(shared, listeners.clients))
        .await;
}

/// Serves the connections given to one shard.
pub(crate) async fn serve(shared: &Arc<Shared>, shard: usize) {
    let mut tasks = Tasks::default();
    loop {
        let Established { connection, party } = shared.connections[shard].receive().await;
        tasks.spawn(shared, shard, async move |shared| {
            let connection = connection.attach();
            match party {
                Party::Peer(link, _place) => peer::serve(shared, connection, link).await,
                Party::Client(key, place) => {
                    client::serve(shared, shard, connection, key, place).await
                }
            }
        });
    }
}

/// Gives a connection to its shard. `turn` spreads clients.
async fn hand_over(
    shared: &Shared,
    connection: Connection,
    party: Party,
    turn: usize,
) -> io::Result<()> {
    let shards = shared.connections.len();
    let shard = match party {
        Party::Peer(Link { peer, channel, .. }, _) => {
            let rank = peer.index() - usize::from(peer > shared.config.id);
            // Votes count from the other end, where there is least bulk to wait behind.
            if channel == Channel::Bulk {
                rank % shards
            } else {
                shards - 1 - rank % shards
            }
        }
        Party::Client(..) => shards - 1 - turn % shards,
    };
    let connection = connection.detach()?;
    shared.connections[shard]
        .send(Established { connection, party })
        .await;
    Ok(())
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let timeout = async {
        glommio::timer::sleep(limit).await;
        Err(io::ErrorKind::TimedOut.into())
    };
    work.or(timeout).await
}

/// Tasks that end, at the latest, when this is dropped.
#[derive(Default)]
struct Tasks {
    tasks: Vec<(Task<()>, Rc<Cell<bool>>)>,
    /// How many were running when the ended ones were last let go.
    running: usize,
}

impl Tasks {
    fn spawn(
        &mut self,
        shared: &Arc<Shared>,
        shard: usize,
        work: impl AsyncFnOnce(&Arc<Shared>) + 'static,
    ) {
        if self.tasks.len() > self.running + self.running / 8 {
            self.tasks.retain(|(_, ended)| !ended.get());
            self.running = self.tasks.len();
        }
        let (shared, ended) = (shared.clone(), Rc::new(Cell::new(false)));
        let end = ended.clone();
        let task = glommio::spawn_local(async move {
            shared.meters.network[shard].time(work(&shared)).await;
            end.set(true);
        });
        self.tasks.push((task, ended));
    }
}
