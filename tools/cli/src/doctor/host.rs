//! The kernel, its limits and the CPUs.

use alea_engine::CoreMap;
use rustix::process::{Resource, getrlimit};

use super::{Finding, Verdict};

/// About what one executor's three rings and buffers lock.
const MEMLOCK_PER_EXECUTOR: u64 = 256 << 10;

/// What Linux has long allowed by default.
const TCP_WINDOW_STOCK: u64 = 3 << 20;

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
    let found = alea_engine::check_io_uring().map(|()| "allowed");
    Finding::of("io_uring", found)
}

/// What the kernel lets the connections to a distant peer carry.
pub fn tcp() -> Finding {
    let path = |name: &str| format!("/proc/sys/net/ipv4/tcp_{name}");
    judge_tcp(|name| std::fs::read_to_string(path(name)).ok())
}

fn judge_tcp(setting: impl Fn(&str) -> Option<String>) -> Finding {
    let last_word = |name| Some(setting(name)?.split_whitespace().last()?.to_owned());
    let bytes = |name| last_word(name)?.parse::<u64>().ok();
    let (Some(send), Some(receive)) = (bytes("wmem"), bytes("rmem")) else {
        return Finding::ok("tcp", "its settings cannot be read here");
    };
    // The kernel keeps about half of a receive buffer for itself.
    let window = send.min(receive / 2);
    let mut found = format!(
        "net.ipv4.tcp_wmem and tcp_rmem allow {} KiB on its way per connection",
        window >> 10
    );
    let restarts = last_word("slow_start_after_idle").is_some_and(|it| it != "0");
    if restarts && last_word("congestion_control").is_some_and(|it| it != "bbr") {
        found += "; on long links, net.ipv4.tcp_slow_start_after_idle=0 helps";
    }
    Finding::ok("tcp", found).but_if(
        window < TCP_WINDOW_STOCK,
        Verdict::Warn,
        "If peers are far away, raise the last figure of both settings to 8388608 or more.",
    )
}

pub fn cores_and_memlock(map: &str) -> [Finding; 2] {
    let map = CoreMap::resolve(map);
    let executors = map.as_ref().map_or(1, |map| map.cpus().len() as u64);
    let cores = match map {
        Ok(map) if map.is_pinned() => Finding::ok("cores", map.to_string()),
        Ok(map) => Finding::ok("cores", format!("{map}; not pinned, under a CPU quota")),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_tcp_buffers_are_a_warning_and_slow_start_a_hint() {
        let judge = |receive: &str, control: &str| {
            judge_tcp(|name| match name {
                "wmem" => Some("4096\t16384\t4194304\n".into()),
                "rmem" => Some(format!("4096\t131072\t{receive}\n")),
                "congestion_control" => Some(control.into()),
                _ => Some("1\n".into()),
            })
        };
        let (stock, small) = (judge("6291456", "cubic\n"), judge("212992", "bbr\n"));
        assert!(stock.verdict == Verdict::Ok && stock.found.contains("3072 KiB"));
        assert!(small.verdict == Verdict::Warn && small.found.contains("104 KiB"));
        assert!(stock.found.contains("after_idle") && !small.found.contains("after_idle"));
        assert!(judge_tcp(|_| None).verdict == Verdict::Ok);
    }
}
