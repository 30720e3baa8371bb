//! The kernel, its limits and the CPUs.

use alea_engine::CoreMap;
use rustix::process::{Resource, getrlimit};

use super::{Finding, Verdict};

/// About what one executor's three rings and buffers lock.
const MEMLOCK_PER_EXECUTOR: u64 = 256 << 10;

pub fn kernel() -> Finding {
    let release = rustix::system::uname()
        .release()
        .to_string_lossy()
        .into_owned();
    let mut numbers = release
        .split(|c: char| !c.is_ascii_digit())
        .map(|part| part.parse().unwrap_or(0));
    let old = (numbers.next(), numbers.next()) < (Some(5), Some(8));
    Finding::ok("kernel", format!("Linux {release}")).but_if(
        old,
        Verdict::Fail,
        "Upgrade to Linux 5.8 or later.",
    )
}

pub fn io_uring() -> Finding {
    match alea_engine::check_io_uring() {
        Ok(()) => Finding::ok("io_uring", "allowed"),
        Err(error) => Finding::failed("io_uring", error),
    }
}

pub fn cores_and_memlock(map: &str) -> [Finding; 2] {
    let map = CoreMap::resolve(map);
    let executors = map.as_ref().map_or(1, |map| map.cpus().len() as u64);
    let cores = match map {
        Ok(map) => Finding::ok("cores", map.to_string()),
        Err(error) => Finding::failed("cores", error),
    };
    // A replica lifts its soft limit to the hard one.
    let limit = getrlimit(Resource::Memlock).maximum;
    let needed = (executors + 1) * MEMLOCK_PER_EXECUTOR;
    let found = limit.map_or("unlimited".into(), |bytes| format!("{} KiB", bytes >> 10));
    let memlock = Finding::ok("memlock", format!("{found}, and this core map needs about {} KiB", needed >> 10)).but_if(
        limit.is_some_and(|bytes| bytes < needed),
        Verdict::Fail,
        "Raise it: LimitMEMLOCK=64M in systemd, --ulimit memlock=67108864 in Docker, or memlock in /etc/security/limits.conf.",
    );
    [cores, memlock]
}
