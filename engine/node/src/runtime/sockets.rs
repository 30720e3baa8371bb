//! What glommio's sockets lack, or do wrongly.

use super::host::outwait_predecessor;
use futures_lite::{AsyncReadExt, AsyncWrite};
use glommio::net::TcpStream;
use socket2::{Domain, SockRef, Socket, Type};
use std::io::{self, ErrorKind, IoSlice, Write};
use std::net::{self, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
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

/// The next connection. It stays in the backlog if this is given up.
///
/// glommio's own accept may take a connection after it was given up, and then leaves that open and
/// unanswered. So this only waits for the listener to be readable. glommio has no call for that, but
/// a new stream's first read waits for just that, and on a listener it then fails.
pub(crate) async fn accept(listener: &net::TcpListener) -> io::Result<TcpStream> {
    listener.set_nonblocking(true)?;
    loop {
        match listener.accept() {
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => {}
            accepted => return Ok(adopt_stream(accepted?.0)),
        }
        let mut watcher = adopt_stream(OwnedFd::from(listener.try_clone()?).into());
        let _ = watcher.read(&mut [0]).await;
    }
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

/// Lets a connection's receive window grow to `bytes` as fast as the sender can fill it.
///
/// Left alone, Linux takes several round trips to widen a window past 64 KiB, and BBR takes that
/// pause for the link's limit. SO_RCVBUF would end all further tuning, and is capped by a setting
/// that is often 208 KiB. But asking for a large low-water mark makes Linux enlarge the buffer,
/// within `tcp_rmem`, and the buffer stays when the mark is put back.
pub(crate) fn widen_window(stream: &TcpStream, bytes: libc::c_int) -> io::Result<()> {
    for mark in [bytes, 1] {
        let (socket, length) = (stream.as_raw_fd(), size_of_val(&mark) as libc::socklen_t);
        let (level, name) = (libc::SOL_SOCKET, libc::SO_RCVLOWAT);
        // SAFETY: the option is one int, which the kernel only reads.
        if unsafe { libc::setsockopt(socket, level, name, (&raw const mark).cast(), length) } != 0 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::{sleep, within};
    use futures_lite::FutureExt;

    /// As when an epoch ends just as a client connects. If that were lost, it would wait for ever.
    #[test]
    fn a_connection_that_comes_as_the_wait_is_given_up_is_left_for_the_next() {
        let _watchdog = crate::watchdog::Watchdog::start();
        let listener = net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        crate::runtime::executor::make().unwrap().run(async {
            let waiting = async { panic!("nobody came: {:?}", accept(&listener).await.map(drop)) };
            let knock = async {
                sleep(Duration::from_millis(20)).await;
                let client = net::TcpStream::connect(address).unwrap();
                std::thread::sleep(Duration::from_millis(20));
                client
            };
            let client = waiting.or(knock).await;
            let served = within(Duration::from_secs(10), accept(&listener)).await;
            assert_eq!(served.unwrap().peer_addr().ok(), client.local_addr().ok());
        });
    }

    #[test]
    fn a_widened_window_has_a_larger_buffer_and_still_yields_single_bytes() {
        let _watchdog = crate::watchdog::Watchdog::start();
        let listener = net::TcpListener::bind("127.0.0.1:0").unwrap();
        let mut sender = net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (receiver, _) = listener.accept().unwrap();
        crate::runtime::executor::make().unwrap().run(async {
            let mut stream = adopt_stream(receiver);
            widen_window(&stream, 1 << 20).unwrap();
            let buffer = SockRef::from(&descriptor(&stream)).recv_buffer_size();
            assert!(buffer.unwrap() >= 1 << 20);
            let send = async {
                crate::runtime::sleep(Duration::from_millis(20)).await;
                sender.write_all(b"x").unwrap();
                std::future::pending().await
            };
            let mut byte = [0];
            let read = futures_lite::future::or(stream.read_exact(&mut byte), send);
            crate::runtime::within(Duration::from_secs(30), read)
                .await
                .unwrap();
        });
    }
}
