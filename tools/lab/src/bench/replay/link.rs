//! A TLS connection to the replica, which one task may write while another reads.

use std::cell::RefCell;
use std::io::{self, BufRead, ErrorKind, IoSlice, Read, Write};
use std::os::fd::AsRawFd;

use alea_crypto::{LinkKey, LinkPublicKey, tls};
use alea_wire::frame::{self, Control, Decoder, Frame, FrameLimits};
use rustls::ClientConnection;
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::template::Pieces;
use crate::testbed::loopback::unless_blocked;

/// The most that is thrown away in one system call.
const DISCARD_BYTES: usize = 4 << 20;

pub struct Link {
    socket: TcpStream,
    tls: RefCell<ClientConnection>,
    decoder: RefCell<Decoder>,
}

impl Link {
    pub async fn dial(
        address: &str,
        key: &LinkKey,
        expected: LinkPublicKey,
        limits: FrameLimits,
    ) -> io::Result<Self> {
        let mut tls = ClientConnection::new(tls::client_config(key, expected), tls::server_name())
            .map_err(io::Error::other)?;
        // Each piece is flushed before the next, which bounds the buffer.
        tls.set_buffer_limit(None);
        let link = Self {
            socket: TcpStream::connect(address).await?,
            tls: tls.into(),
            decoder: Decoder::new(limits).into(),
        };
        link.socket.set_nodelay(true)?;
        link.flush().await?;
        while link.tls.borrow().is_handshaking() {
            link.fill().await?;
            link.flush().await?;
        }
        Ok(link)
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
        self.tls.borrow_mut().writer().write_all(&head)?;
        while let Some(piece) = batch.next_piece() {
            self.send_bytes(piece).await?;
            // The replica may be waiting for a vote, which must not queue behind a whole batch.
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn send_bytes(&self, bytes: &[u8]) -> io::Result<()> {
        self.tls.borrow_mut().writer().write_all(bytes)?;
        self.flush().await
    }

    pub async fn receive(&self) -> io::Result<Frame> {
        loop {
            match self.decode()? {
                Some(frame) => return Ok(frame),
                None => self.fill().await?,
            }
        }
    }

    /// Throws away all that comes, neither copied nor decrypted, until the connection fails.
    pub async fn discard(&self) -> io::Result<()> {
        let truncate = || {
            let (socket, nowhere) = (self.socket.as_raw_fd(), std::ptr::null_mut());
            // SAFETY: with MSG_TRUNC, TCP drops the bytes and writes to no buffer.
            match unsafe { libc::recv(socket, nowhere, DISCARD_BYTES, libc::MSG_TRUNC) } {
                0 => Err(closed()),
                1.. => Ok(()),
                _ => Err(io::Error::last_os_error()),
            }
        };
        loop {
            self.socket.async_io(Interest::READABLE, truncate).await?;
        }
    }

    /// A frame, if the bytes that are decrypted so far complete one.
    fn decode(&self) -> io::Result<Option<Frame>> {
        let (mut tls, mut decoder) = (self.tls.borrow_mut(), self.decoder.borrow_mut());
        let mut reader = tls.reader();
        while let Some(mut bytes) = unless_blocked(reader.fill_buf())? {
            let available = bytes.len();
            if available == 0 {
                return Err(closed());
            }
            let frame = decoder.feed(&mut bytes).map_err(io::Error::other)?;
            let taken = available - bytes.len();
            reader.consume(taken);
            if frame.is_some() {
                return Ok(frame);
            }
        }
        Ok(None)
    }

    async fn fill(&self) -> io::Result<()> {
        // Waiting for readiness never yields while bytes keep coming.
        tokio::task::consume_budget().await;
        self.socket.readable().await?;
        let mut tls = self.tls.borrow_mut();
        match unless_blocked(tls.read_tls(&mut Unblocking(&self.socket)))? {
            Some(0) => Err(closed()),
            _ => tls
                .process_new_packets()
                .map(drop)
                .map_err(io::Error::other),
        }
    }

    async fn flush(&self) -> io::Result<()> {
        while self.tls.borrow().wants_write() {
            self.socket.writable().await?;
            let mut tls = self.tls.borrow_mut();
            unless_blocked(tls.write_tls(&mut Unblocking(&self.socket)))?;
        }
        Ok(())
    }
}

fn closed() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the replica closed a connection")
}

/// The socket as rustls takes it.
struct Unblocking<'a>(&'a TcpStream);

impl Read for Unblocking<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.try_read(buffer)
    }
}

impl Write for Unblocking<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.try_write(bytes)
    }

    fn write_vectored(&mut self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.try_write_vectored(pieces)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
