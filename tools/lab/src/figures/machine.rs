//! What single operations cost on this machine. Nothing here runs a protocol.

use std::fs::OpenOptions;
use std::hint::black_box;
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use alea_baselines::{measure_costs, thread_time_of};
use alea_command::failure::{Context, Outcome};
use alea_sim::CpuCosts;
use alea_wire::frame;

use crate::testbed::loopback::{End, connect, unless_blocked};
use crate::testbed::scratch::Scratch;

const PAGE_BYTES: usize = 4096;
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

/// Fills the socket, then empties it, as the two ends of a saturated link do.
fn pass(
    [sender, receiver]: &mut [End; 2],
    ciphertext: &mut [u8],
    mut from: &[u8],
    mut to: &mut [u8],
) -> io::Result<()> {
    while !to.is_empty() {
        while !from.is_empty() || sender.0.wants_write() {
            from = &from[sender.0.writer().write(frame::next_write(from))?..];
            if unless_blocked(sender.0.write_tls(&mut sender.1))?.unwrap_or(0) == 0 {
                break;
            }
        }
        while !to.is_empty()
            && let Some(count @ 1..) = unless_blocked(receiver.1.read(ciphertext))?
        {
            let mut unread = &ciphertext[..count];
            while !unread.is_empty() {
                receiver.0.read_tls(&mut unread)?;
                receiver.0.process_new_packets().map_err(io::Error::other)?;
                let count = unless_blocked(receiver.0.reader().read(to))?.unwrap_or(0);
                to = &mut to[count..];
            }
        }
    }
    Ok(())
}

fn measure_link(cpu: &mut CpuCosts) -> io::Result<()> {
    let (ends, scratch) = (&mut connect()?, &mut vec![0; 64 << 10]);
    let (from, mut to) = (vec![7; COLD_BYTES], vec![8; COLD_BYTES]);
    let mut places = (0..COLD_BYTES).step_by(WRITE_BYTES).cycle();
    let mut next = || {
        places
            .next()
            .map_or(0..0, |start| start..start + WRITE_BYTES)
    };
    let small =
        nanos_of(|| (0..100).try_for_each(|_| pass(ends, scratch, &from[..128], &mut to[..128])))?;
    let large = nanos_of(|| pass(ends, scratch, &from[next()], &mut to[next()]))?;
    let copy = thread_time_of(|| black_box(&mut to[next()]).copy_from_slice(&from[next()]));
    // A request is hashed once all its batch has come, and so from memory.
    let hash = thread_time_of(|| {
        let requests = to[next()].chunks(REQUEST_BYTES);
        requests.map(blake3::hash).collect::<Vec<_>>()
    });
    cpu.hash_nanos = hash.as_nanos() as f64 / WRITE_BYTES as f64;
    // Each end does half of a pass.
    cpu.message = Duration::from_nanos((small / 200.0) as u64);
    cpu.byte_nanos = large / 2.0 / WRITE_BYTES as f64;
    cpu.copy_nanos = copy.as_nanos() as f64 / WRITE_BYTES as f64;
    Ok(())
}

fn measure_disk(cpu: &mut CpuCosts, directory: &Path) -> io::Result<f64> {
    let mut options = OpenOptions::new();
    let file = options
        .write(true)
        .create_new(true)
        .custom_flags(libc::O_DIRECT)
        .open(directory.join("probe"))?;
    let buffer = vec![7; WRITE_BYTES + PAGE_BYTES];
    let aligned = &buffer[buffer.as_ptr().align_offset(PAGE_BYTES)..];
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
