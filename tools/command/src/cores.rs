//! Dividing one machine's CPUs among several replicas.

use alea_engine::CoreMap;
use rustix::thread::{CpuSet, sched_getaffinity};

/// The core map that `auto` gives over that replica's [`cpus`]. Under a CPU quota it is `auto`
/// itself, which pins nothing there.
pub fn share(index: usize, replicas: usize) -> String {
    if CoreMap::resolve("auto").is_ok_and(|map| !map.is_pinned()) {
        return "auto".into();
    }
    // If the CPUs cannot be listed, the replica fails the same way and says why.
    CoreMap::auto_among(&cpus(index, replicas)).map_or("auto".into(), |map| map.to_string())
}

/// The CPUs of the replica at `index` of `replicas`, within this process's affinity.
pub fn cpus(index: usize, replicas: usize) -> Vec<usize> {
    let set = sched_getaffinity(None).unwrap_or_default();
    let allowed = Vec::from_iter((0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)));
    portion(&allowed, index, replicas).to_vec()
}

fn portion(cpus: &[usize], index: usize, replicas: usize) -> &[usize] {
    let each = (cpus.len() / replicas).max(1);
    let start = (index * each).checked_rem(cpus.len()).unwrap_or(0);
    cpus.get(start..start + each).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::portion;

    #[test]
    fn replicas_share_cpus_only_if_they_must() {
        let portions = |cpus| [0, 1, 2].map(|index| portion(cpus, index, 3));
        assert_eq!(portions(&[4, 6]), [[4], [6], [4]]);
        assert_eq!(portions(&[0, 1, 2, 3, 8, 9, 10]), [[0, 1], [2, 3], [8, 9]]);
    }
}
