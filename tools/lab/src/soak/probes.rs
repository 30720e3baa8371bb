//! Short connections of every kind, at a steady pace, to one port.
//!
//! The kernel completes a connection before the replica accepts it, so one counts only when the
//! replica has answered or closed it.

use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use alea_crypto::{LinkKey, tls};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use super::events::Event;
use super::target::{PATIENCE, Target, connect, until_closed};

/// Connections that are due are made together, this often.
const TICK: Duration = Duration::from_millis(47);
/// Well under the number of unauthenticated connections at which a port drops the oldest.
const AT_ONCE: usize = 32;
/// Each of the costly kinds comes once in this many connections.
pub const CYCLE: u64 = 256;
/// A kind of TLS record that carries a handshake.
const HANDSHAKE_RECORD: u8 = 22;

const PAGES: [&str; 3] = ["GET /v1/status", "GET /metrics", "GET /openapi.json"];

/// Probes the `port`th port of `target`, `rate` times a second, until the soak ends or the port
/// has accepted `enough`.
pub async fn run(target: Rc<Target>, port: usize, rate: f64, enough: u64) {
    let key = target.config.cluster.replicas[usize::from(target.id.0)].link_key;
    let stranger = tls::client_config(&LinkKey::generate(&mut rand::rng()), key);
    let (started, mut probes, mut turn) = (Instant::now(), JoinSet::new(), 0);
    while target.open.get() && target.tally.get(Event::PORTS[port]) < enough {
        while probes.try_join_next().is_some() {}
        if probes.len() >= AT_ONCE {
            probes.join_next().await;
        } else if turn as f64 >= started.elapsed().as_secs_f64() * rate {
            sleep(TICK).await;
        } else {
            let stranger = TlsConnector::from(stranger.clone());
            probes.spawn_local(count(target.clone(), port, turn, stranger));
            turn += 1;
        }
    }
    probes.join_all().await;
}

async fn count(target: Rc<Target>, port: usize, turn: u64, stranger: TlsConnector) {
    let kind = kind(Event::PORTS[port], turn);
    let address = &target.addresses[port];
    let outcome = timeout(PATIENCE, probe(&target, address, kind, turn, stranger)).await;
    match outcome.unwrap_or_else(|late| Err(late.into())) {
        Ok(()) => {
            target.tally.add(kind);
            if kind != Event::Resets {
                target.tally.add(Event::PORTS[port]);
            }
        }
        Err(cause) => (target.tally).mishap(format!("{kind:?} at {address}: {cause}")),
    }
}

fn kind(port: Event, turn: u64) -> Event {
    match (port, turn % CYCLE) {
        (Event::HttpPortConnections, 0) => Event::HttpSubmissions,
        (Event::HttpPortConnections, 1..=6) => Event::HttpRequests,
        (Event::ClientPortConnections, 0..=3) => Event::StatusCalls,
        (_, 4) => Event::RefusedHandshakes,
        (_, 5 | 6) => Event::HalfHandshakes,
        (_, 8..12) => Event::Resets,
        // These alone hold their port for a minute afterwards.
        (_, 12..28) => Event::Silences,
        _ => Event::Garbage,
    }
}

async fn probe(
    target: &Target,
    address: &str,
    kind: Event,
    turn: u64,
    stranger: TlsConnector,
) -> io::Result<()> {
    match kind {
        Event::StatusCalls => {
            let status = alea_client::replica_status(&target.config, target.id, PATIENCE).await;
            status.map(drop).map_err(io::Error::other)
        }
        Event::HttpRequests => {
            let page = PAGES[turn as usize % PAGES.len()];
            until_closed(&mut target.http(page, "").await?).await
        }
        Event::HttpSubmissions => {
            let body = format!("{address} {turn}");
            until_closed(&mut target.http("POST /v1/transactions", &body).await?).await
        }
        Event::RefusedHandshakes => {
            // In TLS 1.3 a client is done before the server has judged its key.
            let stream = connect(address).await?;
            let mut stream = stranger.connect(tls::server_name(), stream).await?;
            match stream.read(&mut [0]).await {
                Ok(1) => Err(io::Error::other("a stranger was let in")),
                _ => Ok(()),
            }
        }
        Event::HalfHandshakes => {
            let tls = rustls::ClientConnection::new(stranger.config().clone(), tls::server_name());
            let mut hello = Vec::new();
            tls.map_err(io::Error::other)?.write_tls(&mut hello)?;
            let mut stream = connect(address).await?;
            stream.write_all(&hello).await?;
            match stream.read_u8().await? {
                HANDSHAKE_RECORD => Ok(()),
                _ => Err(io::Error::other("the answer is no handshake")),
            }
        }
        Event::Resets => connect(address).await.map(drop),
        Event::Silences => {
            let mut stream = connect(address).await?;
            stream.shutdown().await?;
            until_closed(&mut stream).await
        }
        _ => {
            // No TLS record and no HTTP request starts with a zero, so no more is waited for.
            let mut garbage: [u8; 32] = rand::random();
            garbage[0] = 0;
            let mut stream = connect(address).await?;
            stream.write_all(&garbage).await?;
            until_closed(&mut stream).await
        }
    }
}
