//! What to simulate.

use crate::{Behaviour, CpuCosts, Foreign, Host};
use alea_protocol::{Flaw, Machine, Replica, Settings};
use alea_wire::store::Recovered;
use alea_wire::{Preset, ReplicaId};
use std::{fmt, str::FromStr, time::Duration};

/// What to simulate. Whatever is `None` is left to the seed or to a default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The state machine.
    pub protocol: Protocol,
    /// N, from 1 to 128.
    pub replicas: usize,
    /// The variant of Alea.
    pub preset: Preset,
    /// The delays between replicas.
    pub network: Network,
    /// What goes wrong.
    pub faults: Faults,
    /// Replicas that misbehave in a given way, in place of those the seed would pick.
    pub byzantine: Vec<(ReplicaId, Vec<Behaviour>)>,
    /// Replicas that are down from the start, in place of those the seed would pick.
    pub absent: Vec<ReplicaId>,
    /// What clients do.
    pub workload: Option<Workload>,
    /// The replicas that a lone or steady load goes to, in turn. If empty, the seed picks each.
    pub entrances: Vec<ReplicaId>,
    /// How long they do it, in simulated time.
    pub duration: Option<Duration>,
    /// B.
    pub batch_size: Option<usize>,
    /// The size of a transaction.
    pub transaction_bytes: usize,
    /// The bytes a replica can send in a second.
    pub bandwidth: Option<u64>,
    /// What work costs on a replica's one core. Without it, work takes no time.
    pub cpu: Option<CpuCosts>,
    /// If set, all replicas and their clients share one disk and this many cores.
    pub shared_cores: Option<usize>,
    /// Each byte of a batch costs as much as this many, so that small batches stand in for huge ones.
    pub scale: usize,
    /// If false, a run on a clean network acknowledges records without storing them, whatever its
    /// load. No replica can then restart.
    pub keeps_logs: bool,
    /// Whether to sign with BLS rather than the stand-in.
    pub real_crypto: bool,
    /// Whether operators change the members. The protocol must be one that recovers.
    pub changes: bool,
    /// A planted bug.
    pub flaw: Option<Flaw>,
}

impl Config {
    /// Alea's `fast` preset on the uniform network.
    pub fn new(replicas: usize, faults: Faults) -> Self {
        Self {
            protocol: Protocol::ALEA,
            replicas,
            preset: Preset::Fast,
            network: Network::Uniform,
            faults,
            byzantine: Vec::new(),
            absent: Vec::new(),
            workload: None,
            entrances: Vec::new(),
            duration: None,
            batch_size: None,
            transaction_bytes: 250,
            bandwidth: None,
            cpu: None,
            shared_cores: None,
            scale: 1,
            keeps_logs: true,
            real_crypto: false,
            changes: false,
            flaw: None,
        }
    }
}

/// A protocol that the simulator can drive.
#[derive(Clone, Copy, Debug)]
pub struct Protocol {
    /// Its name on the command line.
    pub name: &'static str,
    /// Makes one replica.
    pub build: fn(Settings, Recovered, Host) -> Box<dyn Machine>,
    /// Whether it keeps a log and checkpoints, and survives restarts and lost connections. One that
    /// does not meets neither, and its records are acknowledged but not stored.
    pub recovers: bool,
    /// For a protocol with messages of its own, whose batch is an epoch of N proposals of B/N.
    pub foreign: Option<Foreign>,
}

impl Protocol {
    /// Alea-BFT.
    pub const ALEA: Self = Self {
        name: "alea",
        build: |settings, recovered, host| {
            Box::new(Replica::new(settings, recovered).enrolled(host.enrolment))
        },
        recovers: true,
        foreign: None,
    };
}

/// What clients do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Workload {
    /// Nothing.
    Idle,
    /// One transaction at a time, each into an idle cluster.
    Lone,
    /// This many transactions a second, at random times and replicas.
    Steady(f64),
    /// As much as each replica takes.
    Saturate,
}

macro_rules! choices {
    ($(#[$doc:meta])* $name:ident { $($(#[$each:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$each])* $variant,)*
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.pad(match self { $(Self::$variant => $text,)* })
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                match text {
                    $($text => Ok(Self::$variant),)*
                    _ => Err(format!("use one of {}", [$($text),*].join(", "))),
                }
            }
        }
    };
}

choices! {
    /// The delays between replicas.
    Network {
        /// 50 ms each way on every link.
        Uniform = "uniform",
        /// Replicas take turns through ten AWS regions.
        Wan = "wan",
        /// 20 microseconds each way, as within one machine.
        Loopback = "loopback",
    }
}

choices! {
    /// What goes wrong.
    Faults {
        /// Nothing.
        None = "none",
        /// f replicas are down from the start, and nothing else.
        Crash = "crash",
        /// f replicas misbehave, and packets are delayed and reordered.
        Byzantine = "byzantine",
        /// The network drives sigma toward N, and uses the coin as soon as it can know it.
        /// Against a baseline it makes all that f replicas send come too late for its epoch.
        Scheduler = "scheduler",
        /// A mix of all that with crashes, partitions and disk faults, different for each seed.
        All = "all",
    }
}
