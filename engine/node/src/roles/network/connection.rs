//! Frames over TLS over TCP. One task reads and writes a connection at the same time.

use crate::runtime::sockets::{Sink, adopt_stream, descriptor, round_trip, widen_window};
use crate::runtime::{TcpStream, yield_now};
use alea_crypto::{LinkPublicKey, tls};
use alea_wire::frame::{self, Control, Decoder, Frame, FrameLimits};
use futures_lite::{AsyncRead, ready};
use socket2::{SockRef, TcpKeepalive};
use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, BufRead, ErrorKind, Write};
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

/// How much is encrypted for one write. It stays in the CPU's cache until the kernel has it.
const WRITE_BYTES: usize = 256 << 10;

/// A read buffer starts at the first size, and doubles up to the second while reads fill it.
const READ_BYTES: Range<usize> = 4 << 10..256 << 10;

/// What a sender with Linux's stock settings can have on its way.
const WINDOW_BYTES: i32 = 4 << 20;

/// How long the kernel tries to get bytes through before it gives a connection up. This also ends
/// one whose other side has stopped reading.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(30);

/// A connection that belongs to no executor.
pub(super) struct Detached {
    socket: std::net::TcpStream,
    state: State,
}

struct State {
    tls: rustls::Connection,
    /// Received bytes, of which `unread` have not been given to TLS.
    received: Vec<u8>,
    unread: Range<usize>,
    decoder: Decoder,
}

pub(super) struct Connection {
    stream: RefCell<TcpStream>,
    state: RefCell<State>,
    /// Set while the reader waits for the socket, cleared when bytes come.
    starved: Cell<bool>,
    /// How many reads brought bytes.
    reads: Cell<u64>,
}

impl Detached {
    pub(super) fn attach(self) -> Connection {
        Connection::assemble(adopt_stream(self.socket), self.state)
    }
}

impl Connection {
    /// Does the TLS handshake. Returns the key that the other side proved it holds.
    pub(super) async fn secure(
        stream: TcpStream,
        mut tls: rustls::Connection,
        limits: FrameLimits,
    ) -> io::Result<(Self, LinkPublicKey)> {
        let descriptor = descriptor(&stream);
        let socket = SockRef::from(&descriptor);
        socket.set_cloexec(true)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_user_timeout(Some(DELIVERY_TIMEOUT))?;
        let probe = DELIVERY_TIMEOUT / 3;
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(probe).with_interval(probe))?;
        tls.set_buffer_limit(Some(WRITE_BYTES));
        let (received, decoder) = (vec![0; READ_BYTES.start], Decoder::new(limits));
        let connection = Self::assemble(
            stream,
            State {
                tls,
                received,
                unread: 0..0,
                decoder,
            },
        );
        loop {
            connection.flush().await?;
            let key = tls::peer_key(&connection.state.borrow().tls);
            if let Some(key) = key {
                return Ok((connection, key));
            }
            if let Err(refusal) = connection.advance().await {
                // The alert tells the other side why.
                let _ = connection.flush().await;
                return Err(refusal);
            }
        }
    }

    fn assemble(stream: TcpStream, state: State) -> Self {
        Self {
            stream: stream.into(),
            state: state.into(),
            starved: false.into(),
            reads: 0.into(),
        }
    }

    /// Frees the connection from this executor, to move it to another.
    pub(super) fn detach(self) -> io::Result<Detached> {
        let socket = descriptor(&self.stream.borrow())
            .try_clone_to_owned()?
            .into();
        Ok(Detached {
            socket,
            state: self.state.into_inner(),
        })
    }

    pub(super) fn set_limits(&self, limits: FrameLimits) {
        self.state.borrow_mut().decoder.set_limits(limits);
    }

    /// Readies it for a long link.
    pub(super) fn widen_window(&self) -> io::Result<()> {
        widen_window(&self.stream.borrow(), WINDOW_BYTES)
    }

    pub(super) fn round_trip(&self) -> Option<Duration> {
        round_trip(&self.stream.borrow())
    }

    /// A number that stays the same for as long as the reader waits in vain.
    pub(super) fn silence(&self) -> Option<u64> {
        self.starved.get().then_some(self.reads.get())
    }

    /// Reads a frame. Once its size is known, nothing more of it is read until `admit` is done.
    pub(super) async fn read<T>(
        &self,
        admit: impl AsyncFnOnce(FrameLimits) -> T,
    ) -> io::Result<(Frame, T)> {
        let mut frame = self
            .decode_until(|decoder| decoder.in_progress().is_some())
            .await?;
        let size = match &frame {
            Some(frame) => FrameLimits {
                control: frame.control.len(),
                payload: frame.payload.len(),
            },
            None => self
                .state
                .borrow()
                .decoder
                .in_progress()
                .unwrap_or_default(),
        };
        let admitted = admit(size).await;
        loop {
            match frame {
                Some(frame) => return Ok((frame, admitted)),
                None => frame = self.decode_until(|_| false).await?,
            }
        }
    }

    async fn decode_until(&self, enough: impl Fn(&Decoder) -> bool) -> io::Result<Option<Frame>> {
        loop {
            let progress = {
                let State { tls, decoder, .. } = &mut *self.state.borrow_mut();
                let mut reader = tls.reader();
                match reader.fill_buf() {
                    Ok([]) => return Err(ErrorKind::UnexpectedEof.into()),
                    Ok(mut plain) => {
                        let before = plain.len();
                        let frame = decoder.feed(&mut plain).map_err(io::Error::other)?;
                        let taken = before - plain.len();
                        reader.consume(taken);
                        if frame.is_some() || enough(decoder) {
                            return Ok(frame);
                        }
                        true
                    }
                    Err(cause) if cause.kind() == ErrorKind::WouldBlock => false,
                    Err(cause) => return Err(cause),
                }
            };
            if !progress {
                self.advance().await?;
            }
        }
    }

    /// Gives TLS some more bytes, from the socket if none are left.
    async fn advance(&self) -> io::Result<()> {
        if self.state.borrow().unread.is_empty() {
            // A busy sender must not keep the executor's other tasks waiting.
            yield_now().await;
            poll_fn(|context| self.poll_receive(context)).await?;
        }
        let State {
            tls,
            received,
            unread,
            ..
        } = &mut *self.state.borrow_mut();
        unread.start += match tls.read_tls(&mut &received[unread.clone()])? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            taken => taken,
        };
        tls.process_new_packets()
            .map(drop)
            .map_err(io::Error::other)
    }

    fn poll_receive(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let State {
            received, unread, ..
        } = &mut *self.state.borrow_mut();
        if unread.end == received.len() && received.len() < READ_BYTES.end {
            received.resize(2 * received.len(), 0);
        }
        self.starved.set(true);
        let count = ready!(Pin::new(&mut *self.stream.borrow_mut()).poll_read(context, received))?;
        self.starved.set(false);
        self.reads.set(self.reads.get() + 1);
        *unread = 0..count;
        Poll::Ready(if count == 0 {
            Err(ErrorKind::UnexpectedEof.into())
        } else {
            Ok(())
        })
    }

    /// Queues a frame. Only [`Connection::flush`] makes sure that all of it leaves.
    pub(super) async fn write(&self, message: &impl Control, payload: &[u8]) -> io::Result<()> {
        self.write_bytes(&frame::encode(message, payload.len()))
            .await?;
        self.write_bytes(payload).await
    }

    /// Sends a message that has no payload.
    pub(super) async fn send(&self, message: &impl Control) -> io::Result<()> {
        self.write(message, &[]).await?;
        self.flush().await
    }

    /// The next message, where the connection's limits are all the bound that it needs.
    pub(super) async fn receive<T: Control>(&self) -> io::Result<T> {
        let (frame, ()) = self.read(async |_| ()).await?;
        frame.message().map_err(io::Error::other)
    }

    /// Queues as much of `bytes` as there is room for, and returns how much that was.
    pub(super) fn offer(&self, bytes: &[u8]) -> io::Result<usize> {
        self.state.borrow_mut().tls.writer().write(bytes)
    }

    async fn write_bytes(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let offered = frame::next_write(bytes);
            let taken = self.offer(offered)?;
            bytes = &bytes[taken..];
            if taken < offered.len() {
                self.flush().await?;
                yield_now().await;
            }
        }
        Ok(())
    }

    pub(super) async fn flush(&self) -> io::Result<()> {
        poll_fn(|context| {
            let tls = &mut self.state.borrow_mut().tls;
            let stream = &mut *self.stream.borrow_mut();
            while tls.wants_write() {
                match tls.write_tls(&mut Sink { stream, context }) {
                    Err(cause) if cause.kind() == ErrorKind::WouldBlock => return Poll::Pending,
                    written => written?,
                };
            }
            Poll::Ready(Ok(()))
        })
        .await
    }
}
