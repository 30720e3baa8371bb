//! Dialling a peer, again and again.

use super::hello::{self, Complaints};
use super::{Connection, Connector, HANDSHAKE_TIMEOUT, Party};
use crate::channels::agreement::ConnectionId;
use crate::channels::{Budget, Mailbox, after};
use crate::runtime::{self, TcpStream, within};
use alea_config::Cluster;
use alea_crypto::{LinkKey, LinkPublicKey, tls};
use alea_wire::ReplicaId;
use alea_wire::frame::FrameLimits;
use futures_lite::FutureExt;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::watch;

/// The pause between attempts doubles from the first of these to the second.
const BACK_OFF_FIRST: Duration = Duration::from_millis(20);
const BACK_OFF_MAX: Duration = Duration::from_secs(1);

/// How long one of a name's addresses gets to answer.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// `answers` is whether the peer took the last connection. Further stripes wait for that, so that a
/// peer that is down is dialled less.
pub(super) async fn keep_connected(
    connector: &Connector,
    peer: ReplicaId,
    connection_id: ConnectionId,
    answers: watch::Sender<bool>,
) {
    let replica = &connector.config.cluster.replicas[peer.index()];
    let mut clusters = connector.ports.members.cluster.subscribe();
    let address_in = |cluster: &Cluster| cluster.replicas[peer.index()].peer_address.clone();
    let is_member = connector
        .config
        .cluster
        .committee()
        .contains(connector.config.id);
    let (complaints, mut back_off) = (Complaints::default(), BACK_OFF_FIRST);
    loop {
        if connection_id.stripe > 0 {
            let _ = answers.subscribe().wait_for(|it| *it).await;
        }
        let (address, only_place) = (address_in(&clusters.borrow()), Budget::new(1));
        let attempt = async {
            let own = &connector.config.link_key;
            let connection = secure(own, replica.link_key, &address, hello::LIMITS).await?;
            let link = hello::open(connector, &connection, peer, connection_id).await?;
            answers.send_replace(true);
            let place = only_place.acquire(1).await;
            connector
                .hand_over(connection, Party::Peer(link, place), 0)
                .await
        };
        let mut outcome = within(HANDSHAKE_TIMEOUT, attempt).await;
        // All connections fail for the same reasons, so one of them speaks for the peer.
        if connection_id == ConnectionId::VOTES {
            if outcome.is_err() {
                answers.send_replace(false);
            }
            let located = |cause| io::Error::other(format!("{address}: {cause}"));
            // A non-member expects to be refused, until it is voted in or once it is no longer needed.
            if is_member {
                outcome = complaints.note(replica.member, outcome.map_err(located));
            }
        }
        let connected = Instant::now();
        // A connection to the old address serves until one to the new address replaces it.
        let moved = after(clusters.wait_for(|now| address_in(now) != address), ());
        only_place.below(1).or(moved).await;
        if outcome.is_ok() && connected.elapsed() > BACK_OFF_MAX {
            back_off = BACK_OFF_FIRST;
        }
        runtime::sleep(back_off.mul_f64(rand::random_range(0.5..1.0))).await;
        back_off = (2 * back_off).min(BACK_OFF_MAX);
    }
}

/// A connection to `address`, where the other side has proved that it holds `key`.
pub(super) async fn secure(
    own: &LinkKey,
    key: LinkPublicKey,
    address: &str,
    limits: FrameLimits,
) -> io::Result<Connection> {
    let stream = connect(address).await?;
    let secured = Connection::secure(stream, tls::client(own, key).into(), limits);
    Ok(secured.await?.0)
}

async fn connect(address: &str) -> io::Result<TcpStream> {
    let mut failure = io::Error::other("the name has no address");
    for address in resolve(address).await? {
        match within(CONNECT_TIMEOUT, runtime::connect(address)).await {
            // A port in the ephemeral range that nobody listens on can be connected to itself.
            Ok(stream) if stream.local_addr().ok() == Some(address) => {
                failure = io::Error::from_raw_os_error(libc::ECONNREFUSED);
            }
            Ok(stream) => return Ok(stream),
            Err(cause) => failure = cause,
        }
    }
    Err(failure)
}

/// Names are looked up afresh each time, on a thread of their own: the resolver blocks.
async fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    if let Ok(literal) = address.parse() {
        return Ok(vec![literal]);
    }
    let answer = Arc::new(Mailbox::new(1));
    let (address, sender) = (address.to_owned(), answer.clone());
    std::thread::Builder::new()
        .name("alea-resolve".into())
        .spawn(move || {
            let _ = sender.try_send(address.to_socket_addrs().map(Vec::from_iter));
        })?;
    answer.receive().await
}
