//! What single operations cost on this machine. Nothing here runs a protocol.

use std::fs::OpenOptions;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::Instant;

use alea_baselines::{measure_costs, thread_time_of};
use alea_sim::CpuCosts;

use crate::bench::scratch::Scratch;
use crate::failure::{Context, Outcome};

const PAGE_BYTES: usize = 4096;
const WRITE_BYTES: usize = 4 << 20;
/// Small enough for a socket's buffer, so that one thread can send it and then receive it.
const PIECE_BYTES: usize = 32 << 10;

/// The CPU costs, and the disk's nanoseconds per byte, which depend on what else the machine does.
pub fn measure() -> Outcome<(CpuCosts, f64)> {
    let mut cpu = CpuCosts::ZEN_4;
    measure_costs(&mut cpu);
    measure_link(&mut cpu).context("cannot measure a loopback connection")?;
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
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let mut sender = TcpStream::connect(listener.local_addr()?)?;
    let mut receiver = listener.accept()?.0;
    sender.set_nodelay(true)?;
    let mut buffer = vec![7; WRITE_BYTES];
    let mut pass = |piece: &mut [u8]| {
        sender
            .write_all(piece)
            .and_then(|()| receiver.read_exact(piece))
    };
    let small = nanos_of(|| buffer.chunks_mut(128).take(100).try_for_each(&mut pass))?;
    let large = nanos_of(|| buffer.chunks_mut(PIECE_BYTES).try_for_each(&mut pass))?;
    // Each end does half of that, and encrypts or decrypts, and copies once more.
    cpu.message = std::time::Duration::from_nanos((small / 200.0) as u64);
    cpu.byte_nanos = large / 2.0 / WRITE_BYTES as f64 + cpu.cipher_nanos + cpu.copy_nanos;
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
    let disk_nanos = started.elapsed().as_nanos() as f64 / file.metadata()?.len() as f64;
    // The log's small writes go to space that the file has already.
    let small = nanos_of(|| {
        file.write_all_at(&aligned[..PAGE_BYTES], 0)
            .and_then(|()| file.sync_data())
    })?;
    cpu.commit = std::time::Duration::from_nanos(small as u64);
    cpu.store_nanos = large / WRITE_BYTES as f64 + cpu.copy_nanos;
    Ok(disk_nanos)
}
