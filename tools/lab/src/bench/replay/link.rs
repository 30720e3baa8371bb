//! A TLS connection to the replica, which one task may write while another reads.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::task::{Poll, ready};

use alea_crypto::{LinkKey, LinkPublicKey, tls};
use alea_wire::frame::{self, Control, Decoder, Frame, FrameLimits};
use tokio::io::{AsyncBufRead, AsyncWrite, Interest};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

use super::template::Pieces;
use crate::testbed::loopback::unless_blocked;

/// The most that is thrown away in one system call.
const DISCARD_BYTES: usize = 4 << 20;

pub struct Link {
    stream: RefCell<TlsStream<TcpStream>>,
    decoder: RefCell<Decoder>,
}

impl Link {
    pub async fn dial(
        address: &str,
        key: &LinkKey,
        expected: LinkPublicKey,
        limits: FrameLimits,
    ) -> io::Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let connector = TlsConnector::from(tls::client_config(key, expected));
        let mut stream = connector.connect(tls::server_name(), socket).await?;
        // Each piece is flushed before the next, which bounds the buffer.
        stream.get_mut().1.set_buffer_limit(None);
        Ok(Self {
            stream: stream.into(),
            decoder: Decoder::new(limits).into(),
        })
    }

    pub async fn send(&self, message: &impl Control) -> io::Result<()> {
        self.send_bytes(&frame::encode(message, 0)).await
    }

    pub async fn send_batch(
        &self,
        message: &impl Control,
        mut batch: Pieces<'_>,
    ) -> io::Result<()> {
        let head = frame::encode(message, batch.bytes());
        self.encrypt(&head)?;
        while let Some(piece) = batch.next_piece() {
            self.send_bytes(piece).await?;
            // The replica may be waiting for a vote, which must not queue behind a whole batch.
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    fn encrypt(&self, bytes: &[u8]) -> io::Result<()> {
        let mut stream = self.stream.borrow_mut();
        stream.get_mut().1.writer().write_all(bytes)
    }

    async fn send_bytes(&self, bytes: &[u8]) -> io::Result<()> {
        self.encrypt(bytes)?;
        poll_fn(|cx| Pin::new(&mut *self.stream.borrow_mut()).poll_flush(cx)).await
    }

    pub async fn receive(&self) -> io::Result<Frame> {
        poll_fn(|cx| {
            let (mut stream, mut decoder) = (self.stream.borrow_mut(), self.decoder.borrow_mut());
            loop {
                let mut bytes = ready!(Pin::new(&mut *stream).poll_fill_buf(cx))?;
                let available = bytes.len();
                if available == 0 {
                    return Poll::Ready(Err(closed()));
                }
                let frame = decoder.feed(&mut bytes).map_err(io::Error::other)?;
                let taken = available - bytes.len();
                Pin::new(&mut *stream).consume(taken);
                if let Some(frame) = frame {
                    return Poll::Ready(Ok(frame));
                }
            }
        })
        .await
    }

    /// Throws away all that comes, neither copied nor decrypted, until the connection fails.
    pub async fn discard(&self) -> io::Result<()> {
        poll_fn(|cx| {
            let stream = self.stream.borrow();
            let socket = stream.get_ref().0;
            loop {
                ready!(socket.poll_read_ready(cx))?;
                unless_blocked(socket.try_io(Interest::READABLE, || truncate(socket)))?;
            }
        })
        .await
    }
}

fn truncate(socket: &TcpStream) -> io::Result<()> {
    let (socket, nowhere) = (socket.as_raw_fd(), std::ptr::null_mut());
    // SAFETY: with MSG_TRUNC, TCP drops the bytes and writes to no buffer.
    match unsafe { libc::recv(socket, nowhere, DISCARD_BYTES, libc::MSG_TRUNC) } {
        0 => Err(closed()),
        1.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn closed() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the replica closed a connection")
}
