//! Direct I/O, the speed of syncing, and free space.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{OFlags, fcntl_setfl, statfs, statvfs};

use super::{Finding, Verdict};
use crate::terminal::quoted;

const PAGE: usize = 4096;
const LARGE: usize = 4 << 20;
const LARGE_WRITES: usize = 16;
const SMALL_WRITES: usize = 51;

/// A confirmation waits for four syncs, one after another.
const SLOW_SYNC: Duration = Duration::from_millis(2);

pub fn check(directory: &Path, retention: Option<u64>) -> Vec<Finding> {
    let shown = quoted(directory);
    let file = match tempfile::tempfile_in(directory) {
        Ok(file) => file,
        Err(cause) => {
            let fix = "Check the path and its owner. If the disk was lost, start the replica with --rejoin.";
            return vec![Finding::failed(
                "data",
                format!("cannot write in {shown}: {cause}\n{fix}"),
            )];
        }
    };
    let elsewhere = "Put the data directory on a local ext4 or XFS file system.";
    if statfs(directory).is_ok_and(|system| system.f_type == libc::TMPFS_MAGIC) {
        return vec![Finding::failed(
            "direct I/O",
            format!("{shown} is in memory, where nothing is durable\n{elsewhere}"),
        )];
    }
    let mut findings = match time(&file) {
        Err(cause) => vec![Finding::failed(
            "direct I/O",
            format!("fails in {shown}: {cause}\n{elsewhere}"),
        )],
        Ok((sync, rate)) => vec![
            Finding::ok(
                "direct I/O",
                format!("works in {shown}, at {:.0} MB/s with syncs", rate / 1e6),
            ),
            Finding::ok(
                "sync",
                format!(
                    "{} µs for 4 KiB, the median of {SMALL_WRITES}",
                    sync.as_micros()
                ),
            )
            .but_if(
                sync > SLOW_SYNC,
                Verdict::Warn,
                "A confirmation takes four of these. Use an SSD with power-loss protection.",
            ),
        ],
    };
    findings.extend(retention.and_then(|retention| space(directory, retention)));
    findings
}

/// The median time of a small synced write, and the bytes per second of large ones.
fn time(file: &File) -> io::Result<(Duration, f64)> {
    fcntl_setfl(file, OFlags::DIRECT)?;
    let memory = vec![0xa5; LARGE + PAGE];
    let aligned = &memory[memory.as_ptr().align_offset(PAGE)..];
    let write = |size: usize, index: usize| {
        let start = Instant::now();
        file.write_all_at(&aligned[..size], (index * size) as u64)?;
        file.sync_data().map(|()| start.elapsed())
    };
    let large: Duration = (0..LARGE_WRITES)
        .map(|index| write(LARGE, index))
        .sum::<io::Result<_>>()?;
    let mut small = (0..SMALL_WRITES)
        .map(|index| write(PAGE, index))
        .collect::<io::Result<Vec<_>>>()?;
    small.sort_unstable();
    Ok((
        small[SMALL_WRITES / 2],
        (LARGE * LARGE_WRITES) as f64 / large.as_secs_f64(),
    ))
}

fn space(directory: &Path, retention: u64) -> Option<Finding> {
    let system = statvfs(directory).ok()?;
    let files = std::fs::read_dir(directory).ok()?.flatten();
    let used: u64 = files
        .filter_map(|file| Some(file.metadata().ok()?.blocks() * 512))
        .sum();
    let room = system.f_bavail.saturating_mul(system.f_frsize) + used;
    let found = format!(
        "room for {} MiB, and the log keeps {} MiB",
        room >> 20,
        retention >> 20
    );
    Some(Finding::ok("space", found).but_if(
        room < retention + retention / 4,
        Verdict::Warn,
        "Make room, or lower retention_bytes.",
    ))
}
