//! The core maps that `alea tune` chooses among.

use alea_command::cores::{cpus, share};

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
        self.over(&cpus(index, replicas))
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

#[cfg(test)]
mod tests {
    use super::Shape;

    #[test]
    fn shapes_stay_within_their_cpus() {
        assert_eq!(
            Shape::Network.over(&[2, 3, 8]).unwrap(),
            "network=2,3,verify=8,agreement=8,storage=8"
        );
        assert_eq!(Shape::Mixed.over(&[2]), None);
    }
}
