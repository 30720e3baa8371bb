//! Which CPUs are the replica's, and which the feeder's.

use alea_command::failure::{Context, Outcome};
use alea_engine::CoreMap;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

pub struct Cpus {
    pub map: CoreMap,
    pub all: Vec<usize>,
    pub replica: Vec<usize>,
    /// Those that the replica leaves, or all if it leaves none.
    pub feeder: Vec<usize>,
}

impl Cpus {
    /// Without a map, the replica gets all CPUs but the last.
    pub fn divide(map: Option<&str>) -> Outcome<Self> {
        let mask = sched_getaffinity(None).context("cannot read the CPU affinity")?;
        let all = Vec::from_iter((0..CpuSet::MAX_CPU).filter(|&cpu| mask.is_set(cpu)));
        let map = match map {
            Some(map) => CoreMap::resolve(map),
            None => CoreMap::auto_among(&all[..(all.len() - 1).max(1)]),
        }?;
        let replica = Vec::from_iter(map.cpus());
        let mut feeder = all.clone();
        if replica != all {
            feeder.retain(|cpu| !replica.contains(cpu));
        }
        Ok(Self {
            map,
            all,
            replica,
            feeder,
        })
    }
}

/// Keeps this thread, and the threads and processes that it starts from now on, to `cpus`.
pub fn confine(cpus: &[usize]) -> Outcome {
    let mut mask = CpuSet::new();
    cpus.iter().for_each(|&cpu| mask.set(cpu));
    sched_setaffinity(None, &mask).context("cannot set the CPU affinity")
}
