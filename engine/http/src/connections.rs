//! Accepting connections, speaking TLS and HTTP/1.1 on them, and ending them in good order.

use crate::backend::Backend;
use crate::routes::{Service, Stage};
use crate::socket::{Progress, Socket};
use crate::visitor::Visitor;
use alea_engine::serving::{Limiter, Notice};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::{Request, Version};
use hyper_util::rt::{TokioIo, TokioTimer};
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, copy, sink};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

/// Load balancers keep an idle connection for up to 10 minutes, and fail a request that meets its
/// closing. A new connection displaces an idle connection anyway, if there is no room.
const IDLE_TIMEOUT: Duration = Duration::from_secs(620);

/// On a stop, how long requests get to finish, and then how long their answers get to leave.
/// Docker kills after 10 s.
const DRAIN: Duration = Duration::from_secs(8);
const FLUSH: Duration = Duration::from_secs(1);

/// The longest that a server takes to stop.
pub const STOP_TIMEOUT: Duration = DRAIN.saturating_add(FLUSH);

/// The largest head of a request.
const HEAD_BYTES_MAX: usize = 16 << 10;

/// How much may wait, encrypted, for a client that does not read.
const UNSENT_TLS_BYTES_MAX: usize = 24 << 10;

/// So much of a refused body is read and dropped. Many clients look for the answer only once all is
/// sent, and would otherwise see a broken connection in place of the cause.
const LINGER: Duration = Duration::from_secs(2);
const LINGER_BYTES: u64 = 64 << 20;

/// Serves until `stop` is ready, and then answers the requests under way.
pub(crate) async fn serve<B: Backend, T>(
    listener: std::net::TcpListener,
    address: &str,
    limiter: Limiter,
    service: Service<B>,
    stop: impl Future<Output = T>,
) -> std::io::Result<T> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    tracing::info!(address, tls = service.is_tls(), "serving HTTP");
    let (service, (open, mut all_closed)) = (Arc::new(service), mpsc::channel(1));
    let cause = tokio::select! {
        never = accept(listener, limiter, &service, open) => match never {},
        cause = stop => cause,
    };
    for (stage, patience) in [(Stage::Draining, DRAIN), (Stage::Closing, FLUSH)] {
        service.stage.send_replace(stage);
        let _ = timeout(patience, all_closed.recv()).await;
    }
    Ok(cause)
}

/// Each connection holds a clone of `open`.
async fn accept<B: Backend>(
    listener: TcpListener,
    limiter: Limiter,
    service: &Arc<Service<B>>,
    open: mpsc::Sender<Infallible>,
) -> Infallible {
    let mut failure = Notice::every(Duration::from_secs(60));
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
                sleep(Duration::from_millis(50)).await;
                continue;
            }
        };
        let Some(visitor) = Visitor::arrive(limiter.clone(), from.ip(), B::CROWDED) else {
            continue;
        };
        let (service, open) = (service.clone(), open.clone());
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = visitor.place.displaced() => {}
                ended = connect(stream, &service, &visitor) => {
                    ended.unwrap_or_else(|cause| tracing::debug!(%cause, "an HTTP connection ended"));
                }
            }
            drop(open);
        });
    }
}

async fn connect(
    stream: TcpStream,
    service: &Service<impl Backend>,
    visitor: &Visitor,
) -> std::io::Result<()> {
    let tls = service.credentials.borrow().tls.clone();
    let progress = Progress::default();
    let socket = Socket::new(stream, tls.is_some(), &progress)?;
    let Some(tls) = tls else {
        return Box::pin(converse(socket, &progress, service, visitor)).await;
    };
    let handshake = tls.accept_with(socket, |tls| {
        tls.set_buffer_limit(Some(UNSENT_TLS_BYTES_MAX))
    });
    let stream = tokio::select! {
        stream = Box::pin(timeout(IDLE_TIMEOUT, handshake)) => stream??,
        () = service.reaches(Stage::Draining) => return Ok(()),
    };
    progress.end_handshake();
    Box::pin(converse(stream, &progress, service, visitor)).await
}

async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    progress: &Progress,
    service: &Service<impl Backend>,
    visitor: &Visitor,
) -> std::io::Result<()> {
    let may_be_sending = &AtomicBool::new(false);
    let respond = hyper::service::service_fn(|request: Request<Incoming>| {
        progress.take_turn();
        async move {
            let (has_body, version) = (!request.body().is_end_stream(), request.version());
            let response = service.respond(visitor, request).await;
            may_be_sending.store(has_body && !response.status().is_success(), Relaxed);
            if version == Version::HTTP_10 && response.size_hint().exact().is_none() {
                progress.end_by_closing();
            }
            progress.take_turn();
            Ok::<_, Infallible>(response)
        }
    });
    let ended = {
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIMEOUT)
            .max_buf_size(HEAD_BYTES_MAX)
            .serve_connection(TokioIo::new(&mut stream), respond);
        let mut connection = pin!(connection);
        tokio::select! {
            biased;
            ended = &mut connection => ended,
            () = service.reaches(Stage::Draining) => {
                connection.as_mut().graceful_shutdown();
                // A stream has ended by now, so only a reader that does not read is left.
                let patience = if visitor.is_reader() { FLUSH } else { STOP_TIMEOUT };
                timeout(patience, connection).await?
            }
        }
    };
    if ended.is_ok() && may_be_sending.load(Relaxed) {
        let mut rest = stream.take(LINGER_BYTES);
        let _ = timeout(LINGER, copy(&mut rest, &mut sink())).await;
    }
    ended.map_err(std::io::Error::other)
}
