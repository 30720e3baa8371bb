//! What a replica needs of its host, checked before anything can fail obscurely.

use crate::Error;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};
use std::io::{self, ErrorKind};
use std::net::{TcpListener, ToSocketAddrs};
use std::time::{Duration, Instant};

/// glommio refuses to start with less.
const MEMLOCK_BYTES_MIN: u64 = 512 << 10;

/// The kernel frees a killed process's io_uring, and the sockets in it, a moment after it is gone.
const PREDECESSOR_WAIT: Duration = Duration::from_secs(2);

/// Checks that this process may use io_uring and lock enough memory for it.
pub fn check_io_uring() -> Result<(), Error> {
    let mut parameters = rustix::io_uring::io_uring_params::default();
    // SAFETY: zeroed parameters name no other ring, and the ring is closed unused.
    let ring = unsafe { rustix::io_uring::io_uring_setup(2, &mut parameters) };
    let memlock = getrlimit(Resource::Memlock).current;
    match ring {
        _ if memlock.is_some_and(|bytes| bytes < MEMLOCK_BYTES_MIN) => Err(low_memlock()),
        Ok(_) => Ok(()),
        Err(rustix::io::Errno::NOMEM) => Err(low_memlock()),
        Err(cause) => Err(Error::failure(format!(
            "cannot start: io_uring is blocked here ({cause})\n\
             It needs Linux 5.8 and sysctl kernel.io_uring_disabled=0. In Docker, pass \
             --security-opt seccomp=tools/deploy/seccomp.json."
        ))),
    }
}

pub(crate) fn low_memlock() -> Error {
    let limit = getrlimit(Resource::Memlock).current;
    let limit = limit.map_or("unlimited".into(), |bytes| format!("{} KiB", bytes >> 10));
    Error::failure(format!(
        "cannot start: too little memory may be locked for io_uring (memlock is {limit}, for all of this user's processes)\n\
         Raise it with `ulimit -l 8192` or more (LimitMEMLOCK= in systemd), or map fewer cores."
    ))
}

/// Lifts the soft limits on open files and locked memory to the hard ones.
pub(crate) fn raise_limits() {
    for resource in [Resource::Nofile, Resource::Memlock] {
        let maximum = getrlimit(resource).maximum;
        // The limits in force may well be enough, and say so themselves if not.
        let _ = setrlimit(
            resource,
            Rlimit {
                current: maximum,
                maximum,
            },
        );
    }
}

/// Tries again, briefly, while `attempt` finds something still held.
pub(crate) fn outwait_predecessor<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + PREDECESSOR_WAIT;
    loop {
        match attempt() {
            Err(held)
                if matches!(held.kind(), ErrorKind::AddrInUse | ErrorKind::WouldBlock)
                    && Instant::now() < deadline =>
            {
                std::thread::sleep(Duration::from_millis(20));
            }
            other => return other,
        }
    }
}

/// Binds without SO_REUSEPORT, which glommio's own listener sets: with it, a second replica would
/// share the port instead of failing.
#[doc(hidden)]
pub fn listen(address: &str, whom: &str) -> Result<TcpListener, Error> {
    let bind = || {
        let resolved = address
            .to_socket_addrs()?
            .next()
            .ok_or(ErrorKind::NotFound)?;
        let socket = Socket::new(Domain::for_address(resolved), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&resolved.into())?;
        socket.listen(1024)?;
        Ok(socket.into())
    };
    outwait_predecessor(bind).map_err(|cause| {
        let problem = format!("cannot listen for {whom} connections on {address}: {cause}");
        if cause.kind() == ErrorKind::AddrInUse {
            Error::failure(format!(
                "{problem}\nStop what holds that port, or give this replica another."
            ))
        } else {
            Error::configuration(format!(
                "{problem}\nSet listen_{whom} in replica.toml to an address of this machine."
            ))
        }
    })
}
