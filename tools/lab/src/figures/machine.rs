//! What single operations cost on this machine. Nothing here runs a protocol.

use std::hint::black_box;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use alea_baselines::{measure_costs, thread_time_of};
use alea_command::failure::{Context, Outcome};
use alea_log::{PAGE_BYTES, pages_of};
use alea_sim::CpuCosts;

use crate::testbed::loopback::{Link, PIECE_BYTES};
use crate::testbed::scratch::{Scratch, create_direct};

const WRITE_BYTES: usize = 4 << 20;
/// Batches are too large to stay in a cache, so the bytes measured come from a buffer this large.
const COLD_BYTES: usize = 64 << 20;
/// The largest request of 250-byte transactions that a client makes.
const REQUEST_BYTES: usize = 24 + 257 * 254;
/// A disk's speed swings within a second, so it is timed for this long, or this many bytes.
const DISK_TIME: Duration = Duration::from_secs(2);
const DISK_BYTES_MAX: u64 = 1 << 30;
const BUSY_CORES_MAX: usize = 8;

/// The CPU costs, and the disk's nanoseconds per byte, which depend on what else the machine does.
pub fn measure() -> Outcome<(CpuCosts, f64)> {
    let on_one_core = || {
        let mut cpu = CpuCosts::ZEN_4;
        measure_costs(&mut cpu);
        measure_link(&mut cpu).map(|()| cpu)
    };
    // Cores share caches, memory and often their arithmetic, so the others do the same meanwhile.
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let measured = std::thread::scope(|scope| {
        (1..cores.min(BUSY_CORES_MAX)).for_each(|_| drop(scope.spawn(on_one_core)));
        on_one_core()
    });
    let mut cpu = measured.context("cannot measure a loopback connection")?;
    let scratch = Scratch::new(None)?;
    let disk_nanos =
        measure_disk(&mut cpu, &scratch.path).context("cannot measure direct writes")?;
    Ok((cpu, disk_nanos))
}

/// The thread's time for `work`, in nanoseconds, unless it fails.
fn nanos_of(mut work: impl FnMut() -> io::Result<()>) -> io::Result<f64> {
    let mut failure = None;
    let time = thread_time_of(|| failure = work().err().or(failure.take()));
    failure.map_or(Ok(time.as_nanos() as f64), Err)
}

fn measure_link(cpu: &mut CpuCosts) -> io::Result<()> {
    let mut link = Link::open()?;
    let (from, mut to) = (vec![7; COLD_BYTES], vec![8; COLD_BYTES]);
    let mut places = (0..COLD_BYTES).step_by(WRITE_BYTES).cycle();
    let mut next = || {
        places
            .next()
            .map_or(0..0, |start| start..start + WRITE_BYTES)
    };
    let small = nanos_of(|| (0..100).try_for_each(|_| link.carry(&from[..128], &mut to[..128])))?;
    let large = nanos_of(|| {
        let mut pieces = (from[next()].chunks(PIECE_BYTES)).zip(to[next()].chunks_mut(PIECE_BYTES));
        pieces.try_for_each(|(from, to)| link.carry(from, to))
    })?;
    let copy = thread_time_of(|| black_box(&mut to[next()]).copy_from_slice(&from[next()]));
    // A request is hashed once all its batch has come, and so from memory.
    let hash = thread_time_of(|| {
        let requests = to[next()].chunks(REQUEST_BYTES);
        requests.map(blake3::hash).collect::<Vec<_>>()
    });
    cpu.hash_nanos = hash.as_nanos() as f64 / WRITE_BYTES as f64;
    // Each end does half of that.
    cpu.message = Duration::from_nanos((small / 200.0) as u64);
    cpu.byte_nanos = large / 2.0 / WRITE_BYTES as f64;
    cpu.copy_nanos = copy.as_nanos() as f64 / WRITE_BYTES as f64;
    Ok(())
}

fn measure_disk(cpu: &mut CpuCosts, directory: &Path) -> io::Result<f64> {
    let file = create_direct(&directory.join("probe"))?;
    let aligned = pages_of(7, WRITE_BYTES);
    let mut offset = 0;
    let mut append = |bytes: usize| {
        file.write_all_at(&aligned[..bytes], offset)?;
        offset += bytes as u64;
        file.sync_data()
    };
    let started = Instant::now();
    let large = nanos_of(|| append(WRITE_BYTES))?;
    while started.elapsed() < DISK_TIME && file.metadata()?.len() < DISK_BYTES_MAX {
        append(WRITE_BYTES)?;
    }
    let disk_nanos = started.elapsed().as_nanos() as f64 / file.metadata()?.len() as f64;
    // The log's small writes go to space that the file has already.
    let small = nanos_of(|| {
        file.write_all_at(&aligned[..PAGE_BYTES], 0)
            .and_then(|()| file.sync_data())
    })?;
    cpu.commit = Duration::from_nanos(small as u64);
    cpu.store_nanos = large / WRITE_BYTES as f64;
    Ok(disk_nanos)
}
