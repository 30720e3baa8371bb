//! What glommio's sockets lack, or do wrongly.

use super::host::outwait_predecessor;
use futures_lite::AsyncWrite;
use glommio::net::{TcpListener, TcpStream};
use socket2::{Domain, SockRef, Socket, Type};
use std::io::{self, ErrorKind, IoSlice, Write};
use std::net::{self, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

/// Room for the followers of a replica that has just restarted. The kernel may allow fewer.
const BACKLOG: i32 = 4096;

/// Binds without SO_REUSEPORT, which glommio's own listener sets: with it, a second replica would
/// share the port instead of failing.
pub(crate) fn bind(address: SocketAddr) -> io::Result<net::TcpListener> {
    outwait_predecessor(|| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    })
}

/// Gives a listener to this thread's executor.
pub(crate) fn adopt_listener(listener: net::TcpListener) -> TcpListener {
    // SAFETY: the descriptor is a listening TCP socket, and its ownership passes to the listener.
    unsafe { TcpListener::from_raw_fd(listener.into_raw_fd()) }
}

/// Gives a stream to this thread's executor.
pub(crate) fn adopt_stream(stream: net::TcpStream) -> TcpStream {
    // SAFETY: the descriptor is an open TCP socket, and its ownership passes to the stream.
    unsafe { TcpStream::from_raw_fd(stream.into_raw_fd()) }
}

pub(crate) fn descriptor(stream: &TcpStream) -> BorrowedFd<'_> {
    // SAFETY: the stream keeps its descriptor open for as long as it is borrowed.
    unsafe { BorrowedFd::borrow_raw(stream.as_raw_fd()) }
}

/// The kernel's running mean of a connection's round trip.
pub(crate) fn round_trip(stream: &TcpStream) -> Option<Duration> {
    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: `tcp_info` is plain numbers, so all zeros is one, and the kernel writes at most
    // `length` bytes of it.
    let (result, info) = unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let (socket, place) = (stream.as_raw_fd(), (&raw mut info).cast());
        (
            libc::getsockopt(
                socket,
                libc::IPPROTO_TCP,
                libc::TCP_INFO,
                place,
                &raw mut length,
            ),
            info,
        )
    };
    (result == 0).then(|| Duration::from_micros(info.tcpi_rtt.into()))
}

/// Lets TLS write its records straight to the socket, many in one call.
pub(crate) struct Sink<'a, 'b> {
    pub(crate) stream: &'a mut TcpStream,
    pub(crate) context: &'a mut Context<'b>,
}

impl Write for Sink<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match Pin::new(&mut *self.stream).poll_write(self.context, bytes) {
            Poll::Ready(written) => written,
            Poll::Pending => Err(ErrorKind::WouldBlock.into()),
        }
    }

    /// glommio has no vectored write. When the socket is full, its plain one arranges the wake-up.
    fn write_vectored(&mut self, records: &[IoSlice<'_>]) -> io::Result<usize> {
        let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
        match SockRef::from(&descriptor(self.stream)).send_vectored_with_flags(records, flags) {
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => self.write(&records[0]),
            written => written,
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
