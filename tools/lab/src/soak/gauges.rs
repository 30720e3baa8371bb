//! What a replica holds and does, read from outside it.

use std::fs;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use serde::Serialize;

use crate::testbed::usage::Usage;

#[derive(Clone, Copy)]
pub struct Sample {
    /// Since the load began.
    pub at: Duration,
    pub rss_bytes: u64,
    pub descriptors: usize,
    pub cpu_seconds: f64,
    pub position: u64,
}

/// Averages over a part of the run.
#[derive(Clone, Copy, Serialize)]
pub struct Period {
    pub from_s: f64,
    pub to_s: f64,
    pub rss_mib: f64,
    pub descriptors: f64,
    pub tx_per_s: f64,
    pub cpu_percent: f64,
}

impl Sample {
    /// `None` if the process has ended.
    pub fn take(pid: u32, at: Duration, position: u64) -> Option<Self> {
        let sizes = fs::read_to_string(format!("/proc/{pid}/statm")).ok()?;
        let pages: u64 = sizes.split(' ').nth(1)?.parse().ok()?;
        Some(Self {
            at,
            rss_bytes: pages * rustix::param::page_size() as u64,
            descriptors: fs::read_dir(format!("/proc/{pid}/fd")).ok()?.count(),
            cpu_seconds: Usage::of(pid)?.cpu_seconds,
            position,
        })
    }
}

impl Period {
    /// `None` with fewer than two samples in `span`.
    pub fn over(samples: &[Sample], span: Range<Duration>) -> Option<Self> {
        let within = Vec::from_iter(samples.iter().filter(|sample| span.contains(&sample.at)));
        let [first, .., last] = within[..] else {
            return None;
        };
        let seconds = (last.at - first.at).as_secs_f64();
        let mean = |of: fn(&Sample) -> f64| {
            within.iter().map(|sample| of(sample)).sum::<f64>() / within.len() as f64
        };
        Some(Self {
            from_s: span.start.as_secs_f64(),
            to_s: span.end.as_secs_f64(),
            rss_mib: mean(|sample| sample.rss_bytes as f64) / f64::from(1 << 20),
            descriptors: mean(|sample| sample.descriptors as f64),
            tx_per_s: last.position.saturating_sub(first.position) as f64 / seconds,
            cpu_percent: 100.0 * (last.cpu_seconds - first.cpu_seconds) / seconds,
        })
    }
}

/// The descriptors of a process, but for the files that its log keeps, whose number the retention
/// bounds. A file that was pruned and is still open does count.
pub fn descriptors_besides_log(pid: u32, data: &Path) -> usize {
    let data = data.canonicalize().unwrap_or(data.into());
    let open = fs::read_dir(format!("/proc/{pid}/fd"))
        .into_iter()
        .flatten();
    open.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok())
        .filter(|file| !(file.starts_with(&data) && file.exists()))
        .count()
}

/// The numbers of the oldest and the newest segment in a data directory.
pub fn segments(data: &Path) -> Option<(u64, u64)> {
    let number = |entry: std::io::Result<fs::DirEntry>| {
        let name = entry.ok()?.file_name();
        name.to_str()?.strip_suffix(".segment")?.parse().ok()
    };
    let numbers: Vec<u64> = fs::read_dir(data).ok()?.filter_map(number).collect();
    Some((*numbers.iter().min()?, *numbers.iter().max()?))
}
