//! What a replica needs of its host, checked before anything can fail obscurely.

use crate::error::Error;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::io::{self, ErrorKind};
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

/// The system calls that a replica first makes only once it has work, where a failure would look
/// like one of the disk or of a peer. Each takes a descriptor first.
const LATE_CALLS: &[(&str, libc::c_long)] = &[
    ("connect", libc::SYS_connect),
    ("fdatasync", libc::SYS_fdatasync),
    ("flock", libc::SYS_flock),
    ("fsync", libc::SYS_fsync),
    ("getdents64", libc::SYS_getdents64),
    ("io_uring_enter", libc::SYS_io_uring_enter),
    ("pread64", libc::SYS_pread64),
    ("pwrite64", libc::SYS_pwrite64),
    ("pwritev", libc::SYS_pwritev),
    ("recvfrom", libc::SYS_recvfrom),
    ("sendmsg", libc::SYS_sendmsg),
    ("sendto", libc::SYS_sendto),
    ("setsockopt", libc::SYS_setsockopt),
];

/// Checks that no filter blocks a system call that the replica will need.
pub fn check_system_calls() -> Result<(), Error> {
    let tried = LATE_CALLS.iter().map(|&(name, number)| {
        let (none, zero): (libc::c_long, libc::c_long) = (-1, 0);
        // SAFETY: -1 is no descriptor, so the call fails before it uses its null pointers.
        unsafe { libc::syscall(number, none, zero, zero, zero, zero, zero) };
        (name, Err(io::Error::last_os_error()))
    });
    // No file has the empty name.
    let by_name = [
        ("rename", std::fs::rename("", "")),
        ("unlink", std::fs::remove_file("")),
    ];
    let blocked = tried.chain(by_name).filter_map(|(name, outcome)| {
        let number = outcome.err()?.raw_os_error()?;
        [libc::ENOSYS, libc::EPERM, libc::EACCES]
            .contains(&number)
            .then_some(name)
    });
    match Vec::from_iter(blocked).join(", ") {
        names if names.is_empty() => Ok(()),
        names => Err(Error::failure(format!(
            "cannot start: a seccomp filter blocks system calls that a replica needs: {names}\n\
             Allow them, as this release's tools/deploy/seccomp.json and alea.service do."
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
pub fn raise_limits() {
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
