//! Direct I/O, the speed of syncing, and free space.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, Instant};

use alea_command::terminal::quoted;
use alea_log::{PAGE_BYTES, pages_of};
use rustix::fs::{OFlags, fcntl_setfl, statvfs};

use super::{Finding, Verdict};

const LARGE: usize = 4 << 20;
const LARGE_WRITES: u64 = 16;
const SMALL_WRITES: usize = 51;

/// A confirmation waits for four syncs, one after another.
const SLOW_SYNC: Duration = Duration::from_millis(2);

const MEND_PATH: &str =
    "Check the path and its owner. If the disk was lost, start the replica with --rejoin.";

pub fn check(directory: &Path, retention: Option<u64>) -> Vec<Finding> {
    let shown = quoted(directory);
    let elsewhere = "Put the data directory on a local ext4 or XFS file system.";
    if alea_engine::checks::is_in_memory(directory) {
        return vec![Finding::failed(
            "direct I/O",
            format!("{shown} is in memory, where nothing is durable\n{elsewhere}"),
        )];
    }
    let system = statvfs(directory).ok().filter(|system| system.f_blocks > 0);
    let free = system.map(|system| system.f_bavail.saturating_mul(system.f_frsize));
    // The timing must not be what fills the disk under a running replica.
    let large_writes = free.map_or(u64::MAX, |free| free / 4 / LARGE as u64);
    let full = || {
        let free = free.unwrap_or(0) >> 20;
        let found = format!("the disk of {shown} is nearly full: {free} MiB are free");
        Finding::failed(
            "space",
            format!("{found}\nMake room, or lower retention_bytes."),
        )
    };
    let unwritable = |cause: io::Error, fix| {
        Finding::failed("data", format!("cannot write in {shown}: {cause}\n{fix}"))
    };
    if large_writes == 0 {
        return vec![full()];
    }
    let timed = tempfile::tempfile_in(directory)
        .and_then(|file| time(&file, large_writes.min(LARGE_WRITES) as usize));
    let mut findings = match timed {
        Err(cause) => vec![match cause.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => full(),
            ErrorKind::InvalidInput | ErrorKind::Unsupported => Finding::failed(
                "direct I/O",
                format!("the file system of {shown} has none (O_DIRECT)\n{elsewhere}"),
            ),
            ErrorKind::NotFound | ErrorKind::PermissionDenied => unwritable(cause, MEND_PATH),
            _ => unwritable(cause, "Check the disk, its mount and the kernel's log."),
        }],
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
    findings.extend(
        free.zip(retention)
            .and_then(|(free, retention)| space(directory, free, retention)),
    );
    findings
}

/// The median time of a small synced write, and the bytes per second of large ones.
fn time(file: &File, large_writes: usize) -> io::Result<(Duration, f64)> {
    fcntl_setfl(file, OFlags::DIRECT)?;
    let aligned = pages_of(0xa5, LARGE);
    let write = |size: usize, index: usize| {
        let start = Instant::now();
        file.write_all_at(&aligned[..size], (index * size) as u64)?;
        file.sync_data().map(|()| start.elapsed())
    };
    let large: Duration = (0..large_writes)
        .map(|index| write(LARGE, index))
        .sum::<io::Result<_>>()?;
    let mut small = (0..SMALL_WRITES)
        .map(|index| write(PAGE_BYTES, index))
        .collect::<io::Result<Vec<_>>>()?;
    small.sort_unstable();
    Ok((
        small[SMALL_WRITES / 2],
        (LARGE * large_writes) as f64 / large.as_secs_f64(),
    ))
}

fn space(directory: &Path, free: u64, retention: u64) -> Option<Finding> {
    let files = std::fs::read_dir(directory).ok()?.flatten();
    let used: u64 = files
        .filter_map(|file| Some(file.metadata().ok()?.blocks() * 512))
        .sum();
    let room = free.saturating_add(used);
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
