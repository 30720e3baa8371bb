//! The HTTP interface of one replica: submit, read, follow, checkpoints, status and metrics.
//!
//! It runs on the caller's tokio runtime, off the replica's pinned threads. Every answer is this
//! one replica's word. `openapi.json` describes the routes.

mod answer;
mod certificate;
mod log;
mod metrics;
mod routes;
mod submit;

use alea_config::ReplicaConfig;
use alea_engine::Handle;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use routes::Service;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

pub use alea_engine::Error;

/// The most connections served at once. As many again are answered 503, and more are closed.
const CONNECTIONS_MAX: usize = 512;

/// How long a TLS handshake, and each request's head, may take. An idle connection ends with it.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a client may leave an answer unread.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// The largest head of a request.
const HEAD_BYTES_MAX: usize = 16 << 10;

/// A bound port with its token and certificate, ready to serve.
pub struct Server {
    listener: std::net::TcpListener,
    tls: Option<TlsAcceptor>,
    token: Option<blake3::Hash>,
    config: ReplicaConfig,
}

impl Server {
    /// Binds `listen_http`. Off loopback it speaks TLS, with a certificate that it makes in the
    /// data directory unless one is configured.
    pub fn bind(config: &ReplicaConfig) -> Result<Self, Error> {
        let token = config
            .http_token
            .as_deref()
            .map(routes::read_token)
            .transpose()?;
        let listener = alea_engine::listen(&config.listen_http, "http")?;
        let on_loopback = listener
            .local_addr()
            .is_ok_and(|at| at.ip().to_canonical().is_loopback());
        let secured = !on_loopback || config.http_tls.is_some();
        let tls = secured.then(|| certificate::acceptor(config)).transpose()?;
        Ok(Self {
            listener,
            tls,
            token,
            config: config.clone(),
        })
    }

    /// Serves `replica` until the future is dropped.
    pub async fn serve(self, replica: Handle) -> std::io::Result<Infallible> {
        self.listener.set_nonblocking(true)?;
        let listener = tokio::net::TcpListener::from_std(self.listener)?;
        tracing::info!(
            address = self.config.listen_http,
            tls = self.tls.is_some(),
            "serving HTTP"
        );
        let service = Arc::new(Service::new(replica, &self.config, self.token));
        let [served, refused] = [(); 2].map(|()| Arc::new(Semaphore::new(CONNECTIONS_MAX)));
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                // Most likely out of descriptors, which only time can mend.
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let (service, place) = match served.clone().try_acquire_owned() {
                Ok(place) => (Some(service.clone()), Ok(place)),
                Err(_) => (None, refused.clone().try_acquire_owned()),
            };
            if let Ok(place) = place {
                let tls = self.tls.clone();
                tokio::spawn(async move {
                    if let Err(cause) = connect(stream, tls, service).await {
                        tracing::debug!(%cause, "an HTTP connection ended");
                    }
                    drop(place);
                });
            }
        }
    }
}

async fn connect(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    service: Option<Arc<Service>>,
) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(WRITE_TIMEOUT))?;
    match tls {
        None => converse(stream, service).await,
        Some(tls) => {
            converse(
                tokio::time::timeout(HEAD_TIMEOUT, tls.accept(stream)).await??,
                service,
            )
            .await
        }
    }
}

/// Without a service, answers one request with 503.
async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    service: Option<Arc<Service>>,
) -> std::io::Result<()> {
    let service = &service;
    let respond = hyper::service::service_fn(|request| async move {
        Ok::<_, Infallible>(match service {
            Some(service) => service.respond(request).await,
            None => answer::Refusal::unavailable(format!(
                "this replica serves {CONNECTIONS_MAX} connections at once"
            ))
            .into(),
        })
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT);
    builder
        .max_buf_size(HEAD_BYTES_MAX)
        .keep_alive(service.is_some());
    builder
        .serve_connection(TokioIo::new(stream), respond)
        .await
        .map_err(std::io::Error::other)
}
