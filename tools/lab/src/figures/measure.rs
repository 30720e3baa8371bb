//! Single measurements in the simulator, and running many of them on all cores.

use std::cmp::Reverse;
use std::io::IsTerminal;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::note;
use alea_sim::{Config, Faults, Reading, Simulation, Workload};
use alea_wire::{Preset, ReplicaId};

const SEED: u64 = 1;
const STEP: Duration = Duration::from_micros(500);
const SIMULATED_MAX: Duration = Duration::from_secs(7200);
const BAR_WIDTH: usize = 30;

/// A run with 128 replicas holds over a gigabyte.
const THREADS_MAX: usize = 4;

#[derive(Clone, Copy, Default)]
pub struct Measured {
    /// Simulated transactions, each of which stands for `scale`.
    pub tx_per_s: f64,
    pub scale: f64,
    pub sigma: f64,
    pub messages_per_batch: f64,
    pub frames_per_batch: f64,
    pub p50_ms: f64,
}

/// How many batches to let pass, and how many to measure: whole epochs of a baseline, and whole
/// turns of `fast`. An epoch or a turn costs N^3 to simulate.
fn batches(config: &Config) -> (usize, usize) {
    let size = config.replicas;
    // A replica has at least this many batches in flight, and they are often delivered together.
    let depth = 2;
    let is_hostile = config.faults == Faults::Scheduler;
    let is_steady = matches!(config.workload, Some(Workload::Steady(_)));
    match (config.protocol.foreign, config.preset) {
        // Coins make epochs differ in length by a quarter, but far less in messages.
        (Some(_), _) if size > 64 => (1, 1),
        (Some(_), _) => (1 + usize::from(is_steady), (256 / size).min(60)),
        (None, Preset::Paper) if is_hostile => (1, (256 / size).min(32)),
        (None, Preset::Paper) if is_steady => (size, 2 * size),
        (None, Preset::Paper) => (4, (2048 / size).min(120)),
        (None, Preset::Fast) if is_hostile => (depth, depth * (384 / size).min(15)),
        (None, Preset::Fast) if size > 64 => (0, depth * size),
        (None, Preset::Fast) => (depth * size, 192usize.next_multiple_of(depth * size)),
    }
}

/// How many lone transactions to time: an odd number, so that one of them is the median.
fn lone_transactions(config: &Config) -> usize {
    (448 / config.replicas).min(31) | 1
}

/// Where they go. Alea `paper` runs an agreement for each queue from one entrance to the next, so
/// the median of a few random entrances would be mostly chance. These have evenly spread distances.
fn lone_entrances(config: &Config) -> Vec<ReplicaId> {
    /// A prime above every count, which mixes short and long distances.
    const STRIDE: usize = 37;
    let (size, count) = (config.replicas, lone_transactions(config));
    let mut entrance = size - 1;
    let next = |index: usize| {
        let rank = index * STRIDE % count;
        entrance = (entrance + (size * (2 * rank + 1)).div_ceil(2 * count)) % size;
        ReplicaId(entrance as u16)
    };
    (0..count).map(next).collect()
}

/// Roughly how much work a measurement is, to compare it with others.
fn cost(config: &Config) -> usize {
    let size = config.replicas;
    let is_lone = config.workload == Some(Workload::Lone);
    let agreements = match is_lone {
        true => lone_transactions(config) * size,
        false => {
            let (skipped, counted) = batches(config);
            let is_turn = config.protocol.foreign.is_some() || config.faults == Faults::Scheduler;
            (skipped + counted) * if is_turn { size } else { 1 }
        }
    };
    // Alea looks at all its queues in every poll.
    let per_message = match config.protocol.foreign {
        Some(_) => 16,
        None => 16 + size,
    };
    agreements * size * size * per_message
}

/// Runs until a confirmation finds `done` true, so that a measurement holds whole batches.
fn run_until(
    simulation: &mut Simulation,
    done: impl Fn(&Reading) -> bool,
) -> Result<Reading, String> {
    let mut reading = simulation.reading();
    let mut now = reading.now;
    while !done(&reading) {
        while simulation.confirmed() == reading.confirmed {
            simulation.run_for(STEP);
            now += STEP;
            if let Some((promise, detail)) = simulation.broken() {
                return Err(format!("{promise:?}: {detail}"));
            } else if now > SIMULATED_MAX {
                return Err("too little is ordered to measure".into());
            }
        }
        reading = simulation.reading();
    }
    Ok(reading)
}

fn measure(config: &Config) -> Result<Measured, String> {
    let mut config = config.clone();
    (config.duration, config.keeps_logs) = (Some(SIMULATED_MAX), false);
    if config.workload == Some(Workload::Lone) {
        config.entrances = lone_entrances(&config);
    }
    let simulation = &mut Simulation::new(&config, SEED);
    let (start, end) = if config.workload == Some(Workload::Lone) {
        let count = lone_transactions(&config) as u64;
        (
            Reading::default(),
            run_until(simulation, |reading| reading.confirmed >= count)?,
        )
    } else {
        let (skipped, counted) = batches(&config);
        let least = Duration::from_secs(if config.replicas <= 32 { 2 } else { 0 });
        // When N-f replicas have a batch, the mean over all of them lacks a part of it.
        let start = run_until(simulation, |reading| {
            reading.batches > skipped as f64 - 0.5 && reading.now >= least / 2
        })?;
        let is_enough = |reading: &Reading| {
            reading.batches - start.batches > counted as f64 - 0.5
                && reading.now >= start.now + least
        };
        (start, run_until(simulation, is_enough)?)
    };
    let batches = (end.batches - start.batches).round().max(1.0);
    Ok(Measured {
        tx_per_s: (end.confirmed - start.confirmed) as f64 / (end.now - start.now).as_secs_f64(),
        scale: config.scale as f64,
        sigma: (end.agreements - start.agreements) / (end.batches - start.batches),
        messages_per_batch: (end.messages - start.messages) / batches,
        frames_per_batch: (end.frames - start.frames) / batches,
        p50_ms: simulation.median_latency_ms(start.now),
    })
}

/// Measures each configuration, showing progress under `title`.
pub fn measure_all(title: &str, configs: &[Config]) -> Outcome<Vec<Measured>> {
    let (next, results, started) = (AtomicUsize::new(0), Mutex::new(Vec::new()), Instant::now());
    let bar = |done: usize| {
        let filled = "#".repeat(BAR_WIDTH * done / configs.len().max(1));
        format!(
            "{title:12}[{filled:BAR_WIDTH$}] {done}/{}, {} s",
            configs.len(),
            started.elapsed().as_secs()
        )
    };
    let is_terminal = std::io::stderr().is_terminal();
    // The costliest go first, so that no core is left with one of them at the end.
    let mut order = Vec::from_iter(0..configs.len());
    order.sort_by_key(|&index| Reverse(cost(&configs[index])));
    let work = || {
        while let Some(&index) = order.get(next.fetch_add(1, Ordering::Relaxed)) {
            let result = measure(&configs[index]);
            let mut results = results
                .lock()
                .expect("nothing panics while it holds the results");
            results.push((index, result));
            if is_terminal {
                // The cursor goes back up, so that the next bar replaces this one.
                note(format!("{}\x1b[A", bar(results.len())));
            }
        }
    };
    let threads = std::thread::available_parallelism()
        .map_or(1, usize::from)
        .min(THREADS_MAX);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    note(bar(configs.len()));

    let mut results = results.into_inner().expect("no thread panicked");
    results.sort_by_key(|result| result.0);
    let explain = |((_, result), config): ((usize, Result<Measured, String>), &Config)| {
        result.map_err(|cause| {
            let (name, preset, size) = (config.protocol.name, config.preset, config.replicas);
            Failure::failed(format!(
                "{title}: {name} ({preset}) with {size} replicas: {cause}"
            ))
        })
    };
    results.into_iter().zip(configs).map(explain).collect()
}
