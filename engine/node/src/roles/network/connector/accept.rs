//! Accepting connections, and dropping strangers.

use super::hello::{self, Complaints};
use super::{Connection, Connector, HANDSHAKE_TIMEOUT, Party};
use crate::admission::{Place, Pool};
use crate::channels::agreement::CONNECTIONS_PER_PEER;
use crate::channels::{Budget, after};
use crate::notice::Notice;
use crate::runtime::{self, Tasks, TcpStream, sockets, within};
use alea_crypto::{LinkPublicKey, tls};
use alea_wire::client::COMMAND_LIMITS;
use alea_wire::frame::FrameLimits;
use alea_wire::limits::REPLICAS_MAX;
use futures_lite::FutureExt;
use rustls::{ServerConfig, ServerConnection};
use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

pub(super) async fn peers(connector: &Rc<Connector>, listener: TcpListener) {
    let (me, members) = (connector.config.id, connector.ports.members.clone());
    let tls = tls::server_config(
        &connector.config.link_key,
        Arc::new(move |key| members.seat_of(key).is_some_and(|seat| seat > me)),
    );
    let places: Rc<[_]> = (0..REPLICAS_MAX)
        .map(|_| Budget::new(CONNECTIONS_PER_PEER))
        .collect();
    let complaints = Rc::new(Complaints::default());
    let greet =
        async move |connector: &Connector, connection: Connection, key: LinkPublicKey, _, _| {
            let members = &connector.ports.members;
            let peer = members
                .seat_of(&key)
                .ok_or(io::ErrorKind::PermissionDenied)?;
            let answered = hello::answer(connector, &connection, peer).await;
            let link = complaints.note(members.name(peer), answered)?;
            let place = places[peer.index()].acquire(1).await;
            connector
                .hand_over(connection, Party::Peer(link, place), 0)
                .await
        };
    let strangers = &connector.ports.peer_strangers;
    accept(connector, listener, strangers, tls, hello::LIMITS, greet).await;
}

pub(super) async fn clients(connector: &Rc<Connector>, listener: TcpListener) {
    let clients = connector.ports.clients.clone();
    let members = connector.ports.members.clone();
    let tls = tls::server_config(
        &connector.config.link_key,
        Arc::new(move |key| clients.admits(key) || members.knows(key)),
    );
    let greet = async move |connector: &Connector, connection: Connection, key, place, turn| {
        connector
            .hand_over(connection, Party::Client(key, place), turn)
            .await
    };
    let strangers = &connector.ports.client_strangers;
    accept(connector, listener, strangers, tls, COMMAND_LIMITS, greet).await;
}

/// Runs `greet` for each connection whose handshake succeeds, with its key, its place among the
/// strangers, and its number.
async fn accept(
    connector: &Rc<Connector>,
    listener: TcpListener,
    strangers: &Arc<Pool>,
    tls: Arc<ServerConfig>,
    limits: FrameLimits,
    greet: impl AsyncFnOnce(&Connector, Connection, LinkPublicKey, Arc<Place>, usize) -> io::Result<()>
    + Clone
    + 'static,
) {
    let mut handshakes = Tasks::new(connector, &connector.ports.cpu);
    let mut failure = Notice::every(Duration::from_secs(60));
    for turn in 0.. {
        runtime::yield_now().await;
        let stream = next(&listener, &mut failure).await;
        let from = stream.peer_addr().ok();
        let Ok(place) = strangers.admit(from.map(|from| from.ip())).map(Arc::new) else {
            continue;
        };
        let (tls, greet) = (tls.clone(), greet.clone());
        handshakes.spawn(async move |connector| {
            let handshake = async {
                let tls = ServerConnection::new(tls).map_err(io::Error::other)?;
                let (connection, key) = Connection::secure(stream, tls.into(), limits).await?;
                greet(connector, connection, key, place.clone(), turn).await
            };
            let cause = io::Error::other("a newer connection took its place");
            let displaced = after(place.displaced(), Err(cause));
            if let Err(cause) = within(HANDSHAKE_TIMEOUT, handshake.or(displaced)).await {
                tracing::debug!(?from, %cause, "dropped a connection");
            }
        });
    }
}

async fn next(listener: &TcpListener, failure: &mut Notice) -> TcpStream {
    loop {
        match sockets::accept(listener).await {
            Ok(stream) => return stream,
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(cause) => {
                // Most likely the machine is out of descriptors, which only time can mend.
                if failure.is_due() {
                    tracing::warn!(%cause, "cannot accept connections");
                }
                runtime::sleep(Duration::from_millis(50)).await;
            }
        }
    }
}
