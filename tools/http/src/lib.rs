//! The HTTP interface of one replica: submit, read, follow, checkpoints, status and metrics.
//!
//! It runs on the caller's tokio runtime, off the replica's pinned threads. Every answer is this
//! one replica's word. `openapi.json` describes the routes.

mod answer;
mod body;
mod certificate;
mod credentials;
mod log;
mod metrics;
mod reports;
mod routes;
mod submit;
mod visitor;

use alea_config::ReplicaConfig;
use alea_engine::Handle;
use alea_engine::serving::{Notice, Port};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use routes::Service;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::watch;
use visitor::Visitor;

pub use alea_engine::Error;
pub use credentials::{Credentials, Reloader, check};

/// How long a TLS handshake, and each request's head, may take. An idle connection ends with it.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a client may leave an answer unread.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// The largest head of a request.
const HEAD_BYTES_MAX: usize = 16 << 10;

/// How much may wait, encrypted, for a client that does not read.
const UNSENT_TLS_BYTES_MAX: usize = 24 << 10;

/// A bound port with its token and certificate, ready to serve.
pub struct Server {
    listener: std::net::TcpListener,
    reloader: Reloader,
    config: ReplicaConfig,
}

impl Server {
    /// Binds `listen_http`. Off loopback it speaks TLS, with a certificate that it makes in the
    /// data directory unless one is configured.
    pub fn bind(config: &ReplicaConfig) -> Result<Self, Error> {
        let listener = Port::Http.listen(config)?;
        let on_loopback = listener
            .local_addr()
            .is_ok_and(|at| at.ip().to_canonical().is_loopback());
        let current = watch::Sender::new(Credentials::read(config, on_loopback)?);
        Ok(Self {
            listener,
            reloader: Reloader {
                on_loopback,
                current,
            },
            config: config.clone(),
        })
    }

    /// A way to replace the token and the certificate while it serves.
    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
    }

    /// Serves `replica` until the future is dropped.
    pub async fn serve(self, replica: Handle) -> std::io::Result<Infallible> {
        self.listener.set_nonblocking(true)?;
        let listener = tokio::net::TcpListener::from_std(self.listener)?;
        tracing::info!(
            address = self.config.listen_http,
            tls = self.reloader.current.borrow().tls.is_some(),
            "serving HTTP"
        );
        let (door, mut failure) = (replica.http_door(), Notice::every(Duration::from_secs(60)));
        let service = Service::new(replica, self.reloader.current);
        let service = Arc::new(service);
        loop {
            // Whoever was displaced closes before the next descriptor is taken.
            tokio::task::yield_now().await;
            let (stream, from) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(cause) if cause.kind() == std::io::ErrorKind::ConnectionAborted => continue,
                Err(cause) => {
                    // Most likely the machine is out of descriptors, which only time can mend.
                    if failure.is_due() {
                        tracing::warn!(%cause, "cannot accept HTTP connections");
                    }
                    tokio::time::sleep(Duration::from_millis(50)).await;
                    continue;
                }
            };
            let Some(visitor) = Visitor::arrive(door.clone(), from.ip()) else {
                continue;
            };
            let service = service.clone();
            tokio::spawn(async move {
                tokio::select! {
                    biased;
                    () = visitor.place.displaced() => {}
                    ended = connect(stream, &service, &visitor) => {
                        ended.unwrap_or_else(|cause| tracing::debug!(%cause, "an HTTP connection ended"));
                    }
                }
            });
        }
    }
}

async fn connect(stream: TcpStream, service: &Service, visitor: &Visitor) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(WRITE_TIMEOUT))?;
    let tls = service.credentials.borrow().tls.clone();
    let Some(tls) = tls else {
        return Box::pin(converse(stream, service, visitor)).await;
    };
    let handshake = tls.accept_with(stream, |tls| {
        tls.set_buffer_limit(Some(UNSENT_TLS_BYTES_MAX))
    });
    let stream = Box::pin(tokio::time::timeout(HEAD_TIMEOUT, handshake)).await??;
    Box::pin(converse(stream, service, visitor)).await
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    service: &Service,
    visitor: &Visitor,
) -> std::io::Result<()> {
    let respond = hyper::service::service_fn(|request| async move {
        Ok::<_, Infallible>(service.respond(visitor, request).await)
    });
    http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(HEAD_BYTES_MAX)
        .serve_connection(TokioIo::new(stream), respond)
        .await
        .map_err(std::io::Error::other)
}
