//! The machine's CPUs: which share a core, which share memory, and which are fast.

use crate::error::Error;
use std::cmp::Reverse;
use std::path::Path;

/// The capacity of the fastest core, and of every core where the kernel gives none.
const CAPACITY_FULL: usize = 1024;

/// One hardware thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cpu {
    pub(super) id: usize,
    /// The lowest id among the threads of its core.
    pub(super) core: usize,
    /// Its NUMA node.
    pub(super) node: usize,
    /// Its speed as the scheduler rates it.
    pub(super) capacity: usize,
}

/// The CPUs in this process's affinity mask, ascending.
pub(super) fn allowed() -> Result<Vec<Cpu>, Error> {
    let mask = rustix::thread::sched_getaffinity(None)
        .map_err(|cause| Error::failure(format!("cannot read the CPU affinity: {cause}")))?;
    let ids = (0..rustix::thread::CpuSet::MAX_CPU).filter(|&id| mask.is_set(id));
    Ok(ids
        .map(|id| read(Path::new("/sys/devices/system/cpu"), id))
        .collect())
}

/// Where sysfs is hidden, each CPU counts as a core of its own on node 0.
pub(super) fn read(sysfs: &Path, id: usize) -> Cpu {
    let directory = sysfs.join(format!("cpu{id}"));
    let first_number = |file: &str| {
        let text = std::fs::read_to_string(directory.join(file)).ok()?;
        text.trim().split([',', '-']).next()?.parse().ok()
    };
    let mut entries = std::fs::read_dir(&directory)
        .into_iter()
        .flatten()
        .flatten();
    let node = entries.find_map(|entry| {
        entry
            .file_name()
            .to_str()?
            .strip_prefix("node")?
            .parse()
            .ok()
    });
    Cpu {
        id,
        core: first_number("topology/thread_siblings_list").unwrap_or(id),
        node: node.unwrap_or(0),
        capacity: first_number("cpu_capacity").unwrap_or(CAPACITY_FULL),
    }
}

/// Best first. Every batch passes through several roles, so the largest node comes whole before
/// any other; within a node, one thread of each core comes before any second thread, and a fast
/// core before a slow one.
pub(super) fn rank(cpus: &[Cpu]) -> Vec<Cpu> {
    let mut ranked = cpus.to_vec();
    ranked.sort_by_cached_key(|cpu| {
        let node_size = cpus.iter().filter(|other| other.node == cpu.node).count();
        let thread = cpus
            .iter()
            .filter(|other| other.core == cpu.core && other.id < cpu.id)
            .count();
        (
            Reverse(node_size),
            cpu.node,
            thread,
            Reverse(cpu.capacity),
            cpu.id,
        )
    });
    ranked
}
