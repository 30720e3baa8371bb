//! Accepting connections, and speaking TLS and HTTP/1.1 on them.

use crate::backend::Backend;
use crate::routes::Service;
use crate::visitor::Visitor;
use alea_engine::serving::{Door, Notice};
use hyper::Request;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, copy, sink};
use tokio::net::TcpStream;

/// How long a TLS handshake, and each request's head, may take. An idle connection ends with it.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a client may leave an answer unread.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// The largest head of a request.
const HEAD_BYTES_MAX: usize = 16 << 10;

/// How much may wait, encrypted, for a client that does not read.
const UNSENT_TLS_BYTES_MAX: usize = 24 << 10;

/// Probes after this long in silence, so that a quiet stream notices a reader whose host vanished.
const KEEPALIVE: Duration = Duration::from_secs(15);

/// So much of a refused body is read and dropped. Many clients look for the answer only once all is
/// sent, and would otherwise see a broken connection in place of the cause.
const LINGER: Duration = Duration::from_secs(2);
const LINGER_BYTES: u64 = 64 << 20;

pub(crate) async fn serve<B: Backend>(
    listener: std::net::TcpListener,
    address: &str,
    door: Door,
    service: Service<B>,
) -> std::io::Result<Infallible> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let tls = service.credentials.borrow().tls.is_some();
    tracing::info!(address, tls, "serving HTTP");
    let (service, mut failure) = (Arc::new(service), Notice::every(Duration::from_secs(60)));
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
        let Some(visitor) = Visitor::arrive(door.clone(), from.ip(), B::CROWDED) else {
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

async fn connect(
    stream: TcpStream,
    service: &Service<impl Backend>,
    visitor: &Visitor,
) -> std::io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = socket2::SockRef::from(&stream);
    socket.set_tcp_user_timeout(Some(WRITE_TIMEOUT))?;
    socket.set_tcp_keepalive(
        &socket2::TcpKeepalive::new()
            .with_time(KEEPALIVE)
            .with_interval(KEEPALIVE),
    )?;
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
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    service: &Service<impl Backend>,
    visitor: &Visitor,
) -> std::io::Result<()> {
    let may_be_sending = &AtomicBool::new(false);
    let respond = hyper::service::service_fn(|request: Request<Incoming>| async move {
        let has_body = !request.body().is_end_stream();
        let response = service.respond(visitor, request).await;
        may_be_sending.store(has_body && !response.status().is_success(), Relaxed);
        Ok::<_, Infallible>(response)
    });
    let ended = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(HEAD_BYTES_MAX)
        .serve_connection(TokioIo::new(&mut stream), respond)
        .await;
    if ended.is_ok() && may_be_sending.load(Relaxed) {
        let mut rest = stream.take(LINGER_BYTES);
        let _ = tokio::time::timeout(LINGER, copy(&mut rest, &mut sink())).await;
    }
    ended.map_err(std::io::Error::other)
}
