//! A connection's TCP socket, with two things that hyper does not do.
//!
//! It tells a slow head from an idle connection, by timing a head from its first byte.
//!
//! And it shows an HTTP/1.0 reader, which nginx is by default, that a stream was cut. That version
//! has no chunks, so closing the connection would be the body's proper end. The socket is reset
//! instead, also by the kernel if this process is killed.

use socket2::{SockRef, TcpKeepalive};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep_until};

/// How long a TLS handshake, and each request's head, may take.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a client may leave an answer unread.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// Probes after this long in silence, so that a quiet stream notices a reader whose host vanished.
const KEEPALIVE: Duration = Duration::from_secs(15);

/// Under TLS, nginx takes even a reset for a proper end, but not this record: a fatal alert.
const TLS_ALERT: [u8; 7] = [21, 3, 3, 0, 2, 2, 80];

/// What the layers above tell a socket.
#[derive(Default)]
pub(crate) struct Progress {
    /// Odd while a request is being served.
    turn: AtomicU64,
    ends_by_closing: AtomicBool,
}

impl Progress {
    /// A request's head has come, or its answer is ready.
    pub(crate) fn take_turn(&self) {
        self.turn.fetch_add(1, Relaxed);
    }

    /// The first head is timed apart from the handshake.
    pub(crate) fn end_handshake(&self) {
        self.turn.fetch_add(2, Relaxed);
    }

    /// Only the end of the connection marks the end of this answer.
    pub(crate) fn end_by_closing(&self) {
        self.ends_by_closing.store(true, Relaxed);
    }
}

pub(crate) struct Socket<'a> {
    stream: TcpStream,
    is_tls: bool,
    progress: &'a Progress,
    /// The turn in which a head last began to come, and when it is due.
    head: Option<(u64, Instant)>,
    /// Made only for a head that does not come at once.
    timer: Option<Pin<Box<Sleep>>>,
    resets: bool,
}

impl<'a> Socket<'a> {
    pub(crate) fn new(stream: TcpStream, is_tls: bool, progress: &'a Progress) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let socket = SockRef::from(&stream);
        socket.set_tcp_user_timeout(Some(WRITE_TIMEOUT))?;
        let keepalive = TcpKeepalive::new().with_time(KEEPALIVE);
        socket.set_tcp_keepalive(&keepalive.with_interval(KEEPALIVE))?;
        Ok(Self {
            stream,
            is_tls,
            progress,
            head: None,
            timer: None,
            resets: false,
        })
    }

    fn reset_on_close(&mut self, resets: bool) -> io::Result<()> {
        if std::mem::replace(&mut self.resets, resets) != resets {
            SockRef::from(&self.stream).set_linger(resets.then_some(Duration::ZERO))?;
        }
        Ok(())
    }
}

impl AsyncRead for Socket<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let turn = self.progress.turn.load(Relaxed);
        if self.head.take_if(|(began, _)| *began != turn).is_some() {
            self.timer = None;
        }
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        match self.head {
            None if read.is_ready() && turn.is_multiple_of(2) => {
                self.head = Some((turn, Instant::now() + HEAD_TIMEOUT));
            }
            Some((_, due)) if read.is_pending() => {
                let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(due)));
                let late = timer.as_mut().poll(context);
                return late.map(|()| Err(io::ErrorKind::TimedOut.into()));
            }
            _ => {}
        }
        read
    }
}

impl AsyncWrite for Socket<'_> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let resets = self.progress.ends_by_closing.load(Relaxed);
        self.reset_on_close(resets)?;
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    /// hyper shuts down only after an answer that is whole.
    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.reset_on_close(false)?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl Drop for Socket<'_> {
    fn drop(&mut self) {
        if self.resets && self.is_tls {
            // A reader that has no room for it is reset all the same.
            let _ = self.stream.try_write(&TLS_ALERT);
        }
    }
}
