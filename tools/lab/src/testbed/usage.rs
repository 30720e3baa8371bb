//! What processes have used, as /proc tells it.

use std::fs;

#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// Of all replicas together.
    pub cpu_seconds: f64,
    /// Of the largest.
    pub peak_rss_bytes: u64,
}

impl Usage {
    pub fn peak_rss_mib(self) -> f64 {
        self.peak_rss_bytes as f64 / f64::from(1 << 20)
    }

    pub fn of(pid: u32) -> Option<Self> {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        // User and system time are fields 14 and 15. The name, field 2, may hold spaces.
        let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
        let ticks: u64 = times
            .map(|ticks| ticks.parse::<u64>().ok())
            .sum::<Option<_>>()?;
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        let kibibytes: u64 = status
            .split_once("VmHWM:")?
            .1
            .split_whitespace()
            .next()?
            .parse()
            .ok()?;
        Some(Self {
            cpu_seconds: ticks as f64 / rustix::param::clock_ticks_per_second() as f64,
            peak_rss_bytes: kibibytes << 10,
        })
    }
}
