//! `alea bench --floor`: what this machine can do with a cluster's bytes, and no protocol.
//!
//! A sender per replica streams over loopback TLS. Each replica forwards that to all others over
//! TLS, and hashes and durably writes every byte that it receives, once. Nothing is signed, framed,
//! ordered or confirmed.
//!
//! To be as fast as it can, there is one thread per CPU that drives both ends of its connections,
//! so nothing waits for a wake-up. A piece is hashed while it is in the cache, and the disk is
//! written from other threads meanwhile.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread::Scope;
use std::time::{Duration, Instant};

use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{note, say};
use alea_log::{Pages, pages_of};
use rand::RngCore;
use serde_json::json;

use super::Arguments;
use crate::output::throughput;
use crate::testbed::loopback::{Link, PIECE_BYTES};
use crate::testbed::scratch::{Scratch, create_direct};
use crate::testbed::usage::Usage;

/// What one synced write holds.
const UNIT_BYTES: usize = 4 << 20;
/// How many units a replica's files hold together, before their space is reused.
const RING_UNITS: usize = 16;
/// Per replica and thread: one is filled while the other is written.
const BUFFERS: usize = 2;
/// Buffers grow with replicas times threads, and connections with the square of the replicas.
const REPLICAS_MAX: usize = 16;

#[derive(Default)]
struct Progress {
    /// Summed over the replicas.
    synced_bytes: AtomicU64,
    /// Threads that have yet to connect and prepare their files.
    preparing: AtomicU64,
    stop: AtomicBool,
}

pub fn execute(arguments: &Arguments) -> Outcome {
    let replicas = arguments.setup.replicas;
    if replicas > REPLICAS_MAX || arguments.setup.tx_size == 0 {
        return Err(Failure::usage(format!(
            "--floor takes at most {REPLICAS_MAX} replicas, and transactions of at least one byte"
        )));
    }
    let scratch = Scratch::new(arguments.setup.dir.as_deref())?;
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let progress = Progress {
        preparing: (threads as u64).into(),
        ..Progress::default()
    };
    note(format!(
        "the floor for {replicas} replicas on {threads} CPUs: TLS, one hash and one synced write each"
    ));

    let sample = || {
        let cpu = Usage::of(std::process::id()).map(|usage| usage.cpu_seconds);
        (Instant::now(), progress.synced_bytes.load(Relaxed), cpu)
    };
    let wait = |time: Duration| {
        let end = Instant::now() + time;
        while Instant::now() < end && !progress.stop.load(Relaxed) {
            std::thread::sleep(Duration::from_millis(20));
        }
    };
    let (before, after) = std::thread::scope(|scope| {
        let (directory, progress) = (&scratch.path, &progress);
        let worker = |thread| {
            scope.spawn(move || {
                let ended = work(scope, directory, replicas, (thread, threads), progress);
                progress.stop.store(true, Relaxed);
                ended
            })
        };
        let workers: Vec<_> = (0..threads).map(worker).collect();
        while progress.preparing.load(Relaxed) > 0 && !progress.stop.load(Relaxed) {
            wait(Duration::from_millis(1));
        }
        wait(arguments.warmup);
        let before = sample();
        wait(arguments.duration);
        let after = sample();
        progress.stop.store(true, Relaxed);
        // The scope waits for the others if one has failed.
        for worker in workers {
            worker.join().expect("it does not panic")?;
        }
        io::Result::Ok((before, after))
    })
    .context("cannot measure the floor")?;

    let seconds = (after.0 - before.0).as_secs_f64();
    let transactions = (after.1 - before.1) as f64 / (replicas * arguments.setup.tx_size) as f64;
    let rate = transactions / seconds;
    let cpu = after.2.zip(before.2).map(|(after, before)| after - before);
    if arguments.json {
        say(json!({
            "floor": true,
            "replicas": replicas,
            "tx_size": arguments.setup.tx_size,
            "duration_s": seconds,
            "tx_per_s": rate,
            "cpu_s_per_mtx": cpu.map(|cpu| cpu / transactions * 1e6),
            "cpus_busy": cpu.map(|cpu| cpu / seconds),
        }))
    } else {
        let busy = cpu.map_or(String::new(), |cpu| {
            format!(", with {:.1} of {threads} CPUs busy", cpu / seconds)
        });
        let figure = throughput(rate, arguments.setup.tx_size);
        say(format!("floor  {figure}{busy}"))
    }
}

/// One thread's share of the traffic of every replica.
fn work<'scope>(
    scope: &'scope Scope<'scope, '_>,
    directory: &Path,
    replicas: usize,
    (thread, threads): (usize, usize),
    progress: &'scope Progress,
) -> io::Result<()> {
    let mut stores = (0..replicas)
        .map(|replica| {
            let path = directory.join(format!("{replica}-{thread}"));
            Store::create(scope, &path, RING_UNITS.div_ceil(threads), progress)
        })
        .collect::<io::Result<Vec<_>>>()?;
    // Per origin, a link to each replica. The one to itself stands for its client's.
    let mut routes = (thread % replicas..replicas)
        .step_by(threads)
        .map(|origin| {
            let links: io::Result<Vec<_>> = (0..replicas).map(|_| Link::open()).collect();
            Ok((origin, links?))
        })
        .collect::<io::Result<Vec<_>>>()?;
    let mut load = vec![0; PIECE_BYTES];
    rand::rng().fill_bytes(&mut load);
    progress.preparing.fetch_sub(1, Relaxed);

    while !progress.stop.load(Relaxed) {
        for (origin, links) in &mut routes {
            let (before, rest) = stores.split_at_mut(*origin);
            let (own, after) = rest.split_first_mut().expect("the origin is a replica");
            links[0].carry(&load, own.piece())?;
            for (link, peer) in links[1..].iter_mut().zip(before.iter_mut().chain(after)) {
                link.carry(own.piece(), peer.piece())?;
                peer.keep()?;
            }
            own.keep()?;
        }
    }
    Ok(())
}

/// A replica's hashing and its disk.
struct Store {
    unit: Pages,
    filled: usize,
    full: mpsc::Sender<Pages>,
    written: mpsc::Receiver<io::Result<Pages>>,
}

impl Store {
    fn create<'scope>(
        scope: &'scope Scope<'scope, '_>,
        path: &Path,
        units: usize,
        progress: &'scope Progress,
    ) -> io::Result<Self> {
        let file = create_direct(path)?;
        let offsets = (0..units).map(|unit| (unit * UNIT_BYTES) as u64);
        let unit = pages_of(0, UNIT_BYTES);
        // Written once beforehand, so that no measured write allocates space.
        offsets
            .clone()
            .try_for_each(|offset| file.write_all_at(&unit, offset))?;
        file.sync_all()?;
        let ((full, to_write), (done, written)) = (mpsc::channel::<Pages>(), mpsc::channel());
        for _ in 1..BUFFERS {
            let _ = done.send(Ok(pages_of(0, UNIT_BYTES)));
        }
        scope.spawn(move || {
            for (unit, offset) in to_write.into_iter().zip(offsets.cycle()) {
                let synced = file
                    .write_all_at(&unit, offset)
                    .and_then(|()| file.sync_data());
                progress.synced_bytes.fetch_add(UNIT_BYTES as u64, Relaxed);
                let _ = done.send(synced.map(|()| unit));
            }
        });
        Ok(Self {
            unit,
            filled: 0,
            full,
            written,
        })
    }

    /// Where the next piece goes.
    fn piece(&mut self) -> &mut [u8] {
        &mut self.unit[self.filled..][..PIECE_BYTES]
    }

    /// Hashes that piece, and has the unit written once it is full.
    fn keep(&mut self) -> io::Result<()> {
        std::hint::black_box(blake3::hash(self.piece()));
        self.filled = (self.filled + PIECE_BYTES) % UNIT_BYTES;
        if self.filled == 0 {
            let free = self.written.recv().map_err(io::Error::other)??;
            let _ = self.full.send(std::mem::replace(&mut self.unit, free));
        }
        Ok(())
    }
}
