//! Accepting connections, and dropping strangers.

use super::connection::Connection;
use super::hello::{self, Complaints};
use super::{HANDSHAKE_TIMEOUT, Party, Tasks, hand_over, within};
use crate::queue::Budget;
use crate::shared::Shared;
use alea_crypto::{LinkPublicKey, tls};
use alea_wire::client::{COMMAND_LIMITS, Reply};
use alea_wire::frame::FrameLimits;
use glommio::net::{TcpListener, TcpStream};
use rustls::{ServerConfig, ServerConnection};
use std::io;
use std::os::fd::{FromRawFd, IntoRawFd};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

/// The most handshakes under way on one port. A newcomer displaces the oldest, so strangers who
/// connect and say nothing keep nobody out, short of opening this many within one handshake.
const HANDSHAKES_MAX: usize = 256;

/// The most clients connected at once.
const CLIENTS_MAX: usize = 256;

/// The most connections of one peer at once: two in use, and two that are being replaced.
const CONNECTIONS_PER_PEER: usize = 4;

pub(super) async fn peers(shared: &Arc<Shared>, listener: std::net::TcpListener) {
    let (me, cluster) = (shared.config.id, &shared.config.cluster);
    let dialers = cluster.replicas.iter().filter(|replica| replica.id > me);
    let keys: Vec<_> = dialers.map(|replica| replica.link_key).collect();
    let tls = tls::server_config(
        &shared.config.link_key,
        Arc::new(move |key| keys.contains(key)),
    );
    let places: Rc<[_]> = cluster
        .replicas
        .iter()
        .map(|_| Budget::new(CONNECTIONS_PER_PEER))
        .collect();
    let complaints = Rc::new(Complaints::default());
    let greet = async move |shared: &Shared, connection: Connection, key: LinkPublicKey, _| {
        let replica = shared.config.cluster.replica_with_key(&key);
        let peer = replica.ok_or(io::ErrorKind::PermissionDenied)?.id;
        let answered = hello::answer(shared, &connection).await;
        let channel = complaints.note(peer, answered)?;
        let place = places[peer.index()].acquire(1).await;
        hand_over(shared, connection, Party::Peer(peer, channel), 0, place).await
    };
    accept(shared, listener, tls, hello::LIMITS, greet).await;
}

pub(super) async fn clients(shared: &Arc<Shared>, listener: std::net::TcpListener) {
    let replica = shared.clone();
    let tls = tls::server_config(
        &shared.config.link_key,
        Arc::new(move |key| replica.admits(key)),
    );
    let places = Budget::new(CLIENTS_MAX);
    let greet = async move |shared: &Shared, connection: Connection, key, turn| {
        if let Some(place) = places.try_acquire(1) {
            return hand_over(shared, connection, Party::Client(key), turn, place).await;
        }
        let reason = format!("this replica serves at most {CLIENTS_MAX} connections");
        connection.write(&Reply::Refused { reason }, &[]).await?;
        connection.flush().await
    };
    accept(shared, listener, tls, COMMAND_LIMITS, greet).await;
}

/// Runs `greet` for each connection whose handshake succeeds, with its key and its number.
async fn accept(
    shared: &Arc<Shared>,
    listener: std::net::TcpListener,
    tls: Arc<ServerConfig>,
    limits: FrameLimits,
    greet: impl AsyncFnOnce(&Shared, Connection, LinkPublicKey, usize) -> io::Result<()>
    + Clone
    + 'static,
) {
    // SAFETY: the descriptor is a listening TCP socket, and its ownership passes to the listener.
    let listener = unsafe { TcpListener::from_raw_fd(listener.into_raw_fd()) };
    let mut handshakes = Tasks::default();
    for turn in 0.. {
        let stream = next(&listener).await;
        let (tls, greet) = (tls.clone(), greet.clone());
        handshakes.spawn(shared, 0, async move |shared| {
            let from = stream.peer_addr().ok();
            let handshake = async {
                let tls = ServerConnection::new(tls).map_err(io::Error::other)?;
                let (connection, key) = Connection::secure(stream, tls.into(), limits).await?;
                greet(shared, connection, key, turn).await
            };
            if let Err(cause) = within(HANDSHAKE_TIMEOUT, handshake).await {
                tracing::debug!(?from, %cause, "dropped a connection");
            }
        });
        handshakes.keep_newest(HANDSHAKES_MAX);
        crate::fairness::yield_now().await;
    }
}

async fn next(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok(stream) => return stream,
            Err(cause) => {
                // Most likely out of descriptors, which only time can mend.
                tracing::debug!(%cause, "cannot accept");
                glommio::timer::sleep(Duration::from_millis(50)).await;
            }
        }
    }
}
