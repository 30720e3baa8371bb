//! Making connections: listening, dialling, and the handshakes.

mod accept;
mod dial;
mod hello;
mod inquire;
mod probe;

use super::connection::Connection;
use super::{Established, Link, Party};
use crate::admission::{Clients, Pool};
use crate::channels::agreement::{ConnectionId, STRIPES};
use crate::channels::{Receiver, Sender, Started};
use crate::error::Error;
use crate::reconfig::{DkgCommand, Members};
use crate::runtime::Tasks;
use crate::shared::acquaintances::Acquaintances;
use crate::shared::{Counter, Health, Stop};
use alea_config::ReplicaConfig;
use alea_wire::ReplicaId;
use alea_wire::peer::Channel;
use futures_lite::FutureExt;
use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::watch;

/// How long connecting, the TLS handshake and the hello may take together.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Listeners {
    pub(crate) peers: TcpListener,
    pub(crate) clients: TcpListener,
}

impl Listeners {
    /// The same ports, for one epoch. Whoever connects between two waits in their backlogs.
    pub(crate) fn share(&self) -> Result<Self, Error> {
        let share = |listener: &TcpListener| {
            let shared = listener.try_clone();
            shared.map_err(|cause| Error::failure(format!("cannot go on listening: {cause}")))
        };
        Ok(Self {
            peers: share(&self.peers)?,
            clients: share(&self.clients)?,
        })
    }
}

pub(crate) struct Ports {
    pub(crate) started: Receiver<Started>,
    /// To each shard.
    pub(crate) connections: Vec<Sender<Established>>,
    pub(crate) dkg_commands: Sender<DkgCommand>,

    pub(crate) members: Arc<Members>,
    pub(crate) peer_strangers: Arc<Pool>,
    pub(crate) client_strangers: Arc<Pool>,
    pub(crate) clients: Arc<Clients>,
    pub(crate) acquaintances: Arc<Mutex<Acquaintances>>,
    pub(crate) health: Arc<Health>,
    pub(crate) cpu: Arc<Counter>,
    pub(crate) stop: Arc<Stop>,
}

struct Connector {
    config: Arc<ReplicaConfig>,
    ports: Ports,
    protocol: &'static str,
    /// The random number by which peers tell this process from others with its key.
    run: u64,
    is_forgetful: bool,
}

pub(crate) async fn run(
    config: Arc<ReplicaConfig>,
    protocol: &'static str,
    listeners: Listeners,
    ports: Ports,
) {
    // A hello tells how far the log is.
    let Started { is_forgetful } = ports.started.receive().await;
    let connector = Rc::new(Connector {
        config,
        ports,
        protocol,
        run: rand::random(),
        is_forgetful,
    });
    let mut tasks = Tasks::new(&connector, &connector.ports.cpu);
    // Of each pair, the replica with the higher seat dials. So a non-member dials all.
    for peer in (0..connector.config.id.0).map(ReplicaId) {
        let (answers, _) = watch::channel(false);
        for connection_id in (0..STRIPES)
            .map(ConnectionId::bulk)
            .chain([ConnectionId::VOTES])
        {
            let answers = answers.clone();
            tasks.spawn(async move |connector| {
                dial::keep_connected(connector, peer, connection_id, answers).await;
            });
        }
    }
    accept::peers(&connector, listeners.peers)
        .or(accept::clients(&connector, listeners.clients))
        .or(inquire::run(&connector))
        .or(probe::run(&connector))
        .await;
}

impl Connector {
    /// Gives a connection to its shard. `turn` spreads clients.
    async fn hand_over(&self, connection: Connection, party: Party, turn: usize) -> io::Result<()> {
        let shards = self.ports.connections.len();
        let shard = match party {
            Party::Peer(
                Link {
                    peer,
                    connection_id,
                    ..
                },
                _,
            ) => {
                connection.widen_window()?;
                let rank = peer.index() - usize::from(peer > self.config.id);
                shard_of(rank, connection_id, shards)
            }
            Party::Client(..) => shards - 1 - turn % shards,
        };
        let connection = connection.detach()?;
        self.ports.connections[shard]
            .send(Established { connection, party })
            .await;
        Ok(())
    }
}

/// The shard for a connection to the peer with this `rank` among all peers. One peer's stripes lie
/// on different shards, and so do the first stripes of different peers.
fn shard_of(rank: usize, connection_id: ConnectionId, shards: usize) -> usize {
    match connection_id.channel {
        Channel::Bulk => {
            let stride = (shards / STRIPES).max(1);
            (rank + connection_id.stripe * stride) % shards
        }
        // Votes count from the other end, where there is least bulk to wait behind.
        Channel::Votes => shards - 1 - rank % shards,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stripes_spread_one_peer_over_the_shards_and_three_peers_evenly() {
        for shards in 1..=16 {
            let load = |peers: std::ops::Range<usize>| {
                let mut load = vec![0; shards];
                for (rank, stripe) in peers.flat_map(|rank| (0..STRIPES).map(move |it| (rank, it)))
                {
                    load[shard_of(rank, ConnectionId::bulk(stripe), shards)] += 1;
                }
                load.into_iter().max().unwrap()
            };
            assert_eq!(load(2..3), STRIPES.div_ceil(shards), "{shards}");
            assert!(load(0..3) <= (3 * STRIPES).div_ceil(shards) + 1, "{shards}");
        }
    }
}
