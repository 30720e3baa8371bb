//! Dividing one machine's CPUs among several replicas.

use alea_engine::CoreMap;
use rustix::thread::{CpuSet, sched_getaffinity};

/// The core map for the replica at `index` of `replicas`, within this process's affinity.
pub fn share(index: usize, replicas: usize) -> String {
    // If the CPUs cannot be listed, the replica fails the same way and says why.
    CoreMap::auto_among(portion(&allowed(), index, replicas))
        .map_or("auto".into(), |map| map.to_string())
}

/// A way to lay a replica's roles over its share of the CPUs.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Shape {
    #[default]
    Auto,
    /// Agreement and storage share a CPU, and the others each do both network and verify.
    Mixed,
    /// The network has all CPUs but one, and the other roles share that one.
    Network,
    /// One executor for everything, so that nothing hops between CPUs.
    Single,
}

impl Shape {
    pub const OTHERS: [Self; 3] = [Self::Mixed, Self::Network, Self::Single];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Mixed => "mixed",
            Self::Network => "network",
            Self::Single => "single",
        }
    }

    /// Like [`share`], in this shape.
    pub fn map(self, index: usize, replicas: usize) -> String {
        self.over(portion(&allowed(), index, replicas))
            .unwrap_or_else(|| share(index, replicas))
    }

    /// `None` where the choice is left to `auto`, as it is on one CPU.
    fn over(self, cpus: &[usize]) -> Option<String> {
        let (last, others) = cpus.split_last().filter(|(_, others)| !others.is_empty())?;
        let others = others
            .iter()
            .map(usize::to_string)
            .collect::<Vec<_>>()
            .join(",");
        let last = last.to_string();
        let (network, verify) = match self {
            Self::Auto => return None,
            Self::Mixed => (&others, &others),
            Self::Network => (&others, &last),
            Self::Single => (&last, &last),
        };
        Some(format!(
            "network={network},verify={verify},agreement={last},storage={last}"
        ))
    }
}

fn allowed() -> Vec<usize> {
    let set = sched_getaffinity(None).unwrap_or_default();
    (0..CpuSet::MAX_CPU)
        .filter(|&cpu| set.is_set(cpu))
        .collect()
}

fn portion(cpus: &[usize], index: usize, replicas: usize) -> &[usize] {
    let each = (cpus.len() / replicas).max(1);
    let start = (index * each).checked_rem(cpus.len()).unwrap_or(0);
    cpus.get(start..start + each).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::{Shape, portion};

    #[test]
    fn shapes_stay_within_their_cpus() {
        assert_eq!(
            Shape::Network.over(&[2, 3, 8]).unwrap(),
            "network=2,3,verify=8,agreement=8,storage=8"
        );
        assert_eq!(Shape::Mixed.over(&[2]), None);
    }

    #[test]
    fn replicas_share_cpus_only_if_they_must() {
        let portions = |cpus| [0, 1, 2].map(|index| portion(cpus, index, 3));
        assert_eq!(portions(&[4, 6]), [[4], [6], [4]]);
        assert_eq!(portions(&[0, 1, 2, 3, 8, 9, 10]), [[0, 1], [2, 3], [8, 9]]);
    }
}
