//! The core map: which CPUs each role runs on.

mod topology;

use crate::error::Error;
use std::collections::BTreeSet;
use std::fmt;
use topology::Cpu;

const EXAMPLE: &str =
    "Write auto, or all four roles like network=0-1,verify=2-3,agreement=4,storage=5.";

/// More CPUs than Linux's affinity masks usually hold.
const CPUS_MAX: usize = 1024;

/// `auto` stops here, which keeps a replica within an 8 MiB memlock limit.
const AUTO_NETWORK_MAX: usize = 16;
const AUTO_VERIFY_MAX: usize = 8;

/// Which CPUs each role runs on. Roles that share a CPU share one executor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CoreMap {
    pub(crate) network: Vec<usize>,
    pub(crate) verify: Vec<usize>,
    pub(crate) agreement: usize,
    pub(crate) storage: usize,
    is_pinned: bool,
}

impl CoreMap {
    /// Reads `auto` or a map like `network=0-1,verify=2-3,agreement=4,storage=5`, and checks that
    /// this process may run on those CPUs. A role's CPUs may also be listed: `network=0,2,4-5`.
    pub fn resolve(text: &str) -> Result<Self, Error> {
        let allowed = topology::allowed()?;
        if text.trim() == "auto" {
            // This counts the cgroup's CPU limit as well as the affinity mask.
            let limit = std::thread::available_parallelism().map_or(1, usize::from);
            return Ok(Self::place(&allowed, limit));
        }
        let map = Self::parse(text).map_err(|problem| {
            Error::configuration(format!("bad core map {text:?}: {problem}\n{EXAMPLE}"))
        })?;
        let allowed: Vec<_> = allowed.iter().map(|cpu| cpu.id).collect();
        match map.cpus().into_iter().find(|cpu| !allowed.contains(cpu)) {
            Some(cpu) => Err(Error::configuration(format!(
                "the core map names CPU {cpu}, but this process may only run on {}\nUse those, or auto.",
                ranges(&allowed)
            ))),
            None => Ok(map),
        }
    }

    /// The map that `auto` would choose if this process could only run on `cpus`.
    pub fn auto_among(cpus: &[usize]) -> Result<Self, Error> {
        let mut allowed = topology::allowed()?;
        allowed.retain(|cpu| cpus.contains(&cpu.id));
        if allowed.is_empty() {
            return Err(Error::configuration(
                "this process may run on none of those CPUs",
            ));
        }
        Ok(Self::place(&allowed, allowed.len()))
    }

    /// Whether each executor keeps to its CPU. Under a CPU quota `auto` leaves that to the kernel:
    /// other containers see the same CPUs, and would all choose the same few.
    pub fn is_pinned(&self) -> bool {
        self.is_pinned
    }

    /// Every CPU in the map.
    pub fn cpus(&self) -> BTreeSet<usize> {
        let sharded = self.network.iter().chain(&self.verify).copied();
        sharded.chain([self.agreement, self.storage]).collect()
    }

    fn parse(text: &str) -> Result<Self, String> {
        const ROLES: [&str; 4] = ["network", "verify", "agreement", "storage"];
        let mut cpus: [BTreeSet<usize>; 4] = Default::default();
        let mut current = None;
        for mut part in text.split(',') {
            if let Some((name, rest)) = part.split_once('=') {
                let name = name.trim();
                let role = ROLES.iter().position(|role| *role == name);
                let role = role.ok_or_else(|| format!("there is no role {name:?}"))?;
                if !cpus[role].is_empty() {
                    return Err(format!("{name} is given twice"));
                }
                (current, part) = (Some(role), rest);
            }
            let role = current.ok_or("it does not start with a role")?;
            let number = |text: &str| {
                text.trim()
                    .parse::<usize>()
                    .ok()
                    .filter(|cpu| *cpu < CPUS_MAX)
            };
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            match (number(first), number(last)) {
                (Some(first), Some(last)) if first <= last => cpus[role].extend(first..=last),
                _ => return Err(format!("{:?} is not a CPU or a range of CPUs", part.trim())),
            }
        }
        if let Some(role) = cpus.iter().position(BTreeSet::is_empty) {
            return Err(format!("{} has no CPU", ROLES[role]));
        }
        match cpus.map(Vec::from_iter) {
            [network, verify, agreement, storage] if agreement.len() + storage.len() == 2 => {
                Ok(Self {
                    network,
                    verify,
                    agreement: agreement[0],
                    storage: storage[0],
                    is_pinned: true,
                })
            }
            _ => Err("agreement and storage each take one CPU".into()),
        }
    }

    /// Places the roles on at most `limit` of `cpus`.
    fn place(cpus: &[Cpu], limit: usize) -> Self {
        let mut ranked = topology::rank(cpus);
        // The agreement role cannot be sharded, so on a large machine it has a core to itself.
        if ranked.len() >= 8 {
            let own = ranked[0];
            ranked.retain(|cpu| cpu.id == own.id || cpu.core != own.core);
        }
        let ids: Vec<_> = ranked.iter().take(limit.max(1)).map(|cpu| cpu.id).collect();
        let is_pinned = limit >= cpus.len();
        let map = |network: &[usize], verify: &[usize], agreement, storage| {
            let sorted = |cpus: &[usize]| Vec::from_iter(BTreeSet::from_iter(cpus.iter().copied()));
            Self {
                network: sorted(network),
                verify: sorted(verify),
                agreement,
                storage,
                is_pinned,
            }
        };
        match ids[..] {
            [] => unreachable!("a process may run on at least one CPU"),
            [only] => map(&[only], &[only], only, only),
            [network, rest] => map(&[network], &[rest], rest, rest),
            [network, verify, rest] => map(&[network], &[verify], rest, rest),
            [agreement, storage, ref rest @ ..] => {
                // TLS and hashing grow with the load, and signatures only with the batch rate.
                let (verify, network) = rest.split_at((rest.len() / 3).clamp(1, AUTO_VERIFY_MAX));
                map(
                    &network[..network.len().min(AUTO_NETWORK_MAX)],
                    verify,
                    agreement,
                    storage,
                )
            }
        }
    }
}

impl fmt::Display for CoreMap {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (network, verify) = (ranges(&self.network), ranges(&self.verify));
        let Self {
            agreement, storage, ..
        } = self;
        write!(
            formatter,
            "network={network},verify={verify},agreement={agreement},storage={storage}"
        )
    }
}

/// Ascending CPUs, as `0-2,5`.
fn ranges(cpus: &[usize]) -> String {
    let runs = cpus.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod recorded;
#[cfg(test)]
mod tests;
