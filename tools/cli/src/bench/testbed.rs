//! A throwaway cluster of child processes, and what they cost.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use alea_client::ClientConfig;
use alea_config::{Deal, Layout, SEGMENT_BYTES_DEFAULT};
use alea_wire::ReplicaId;
use rand::seq::SliceRandom;

use super::Arguments;
use super::build::Build;
use super::scratch::Scratch;
use crate::children::Replica;
use crate::failure::{Failure, Outcome};
use crate::{cores, init};

/// Blocks of ports below the range that Linux gives to outgoing connections.
const PORTS: std::ops::Range<u16> = 20_480..32_256;
const PORT_BLOCK: u16 = 512;

/// Fields drop in order: the replicas must end before their directory goes.
pub struct Testbed {
    pub replicas: Vec<Replica>,
    /// The replica killed on purpose, with what it had used by then.
    killed: Option<(Replica, Usage)>,
    scratch: Scratch,
    _port_claim: TcpListener,
}

#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// Of all replicas together.
    pub cpu_seconds: f64,
    /// Of the largest.
    pub peak_rss_bytes: u64,
}

impl Testbed {
    pub fn start(arguments: &Arguments) -> Outcome<(Self, ClientConfig)> {
        let scratch = Scratch::new(arguments.dir.as_deref())?;
        let (base_port, port_claim) = claim_ports(arguments.replicas)?;
        let live = arguments.replicas - arguments.crash;
        let mut deal = Deal::default();
        (deal.replicas, deal.base_port) = (arguments.replicas, base_port);
        let affordable = (scratch.free_bytes() / 2 / live as u64).max(SEGMENT_BYTES_DEFAULT);
        deal.retention_bytes = deal.retention_bytes.min(affordable);
        arguments.parameters.apply(&mut deal);
        let cluster = init::create(&deal, &scratch.path)?;

        let layout = Layout::new(&scratch.path);
        let mut testbed = Self {
            replicas: Vec::new(),
            killed: None,
            scratch,
            _port_claim: port_claim,
        };
        for id in cluster.committee().replicas().take(live) {
            let map = arguments
                .cores
                .clone()
                .unwrap_or_else(|| arguments.shape.map(id.index(), live));
            let mut flags = vec![format!("--cores={map}")];
            flags.extend(
                arguments
                    .batch_size
                    .map(|size| format!("--batch-size={size}")),
            );
            flags.extend(
                arguments
                    .pipeline
                    .map(|depth| format!("--pipeline={depth}")),
            );
            let baseline = arguments.baseline();
            flags.extend(baseline.map(|name| format!("--bench-protocol={name}")));
            if let Some(kind) = arguments.faulty {
                flags.extend(super::faulty::flags(
                    kind,
                    arguments.proof_delay,
                    id.index() == live - 1,
                ));
            }
            testbed.replicas.push(Replica::spawn(
                &layout,
                id,
                &flags,
                testbed.scratch.lease()?,
            )?);
        }
        Ok((testbed, ClientConfig::load(layout.client())?))
    }

    /// Has `build` write the files of a cluster, with `flags` for its `init`, and starts nothing.
    /// As many ports again are free after those of the replicas.
    pub fn made_by(
        build: &Build,
        replicas: usize,
        flags: &[&str],
        parent: Option<&Path>,
    ) -> Outcome<(Self, ClientConfig)> {
        let scratch = Scratch::new(parent)?;
        let (base_port, port_claim) = claim_ports(2 * replicas)?;
        let mut init = build.command();
        init.args(["init", "--dir"]).arg(&scratch.path).args(flags);
        init.arg(format!("--replicas={replicas}"));
        build.output(init.arg(format!("--base-port={base_port}")))?;
        let testbed = Self {
            replicas: Vec::new(),
            killed: None,
            scratch,
            _port_claim: port_claim,
        };
        let config = ClientConfig::load(testbed.layout().client())?;
        Ok((testbed, config))
    }

    /// Starts replica `id` of `replicas` from `build`, on its share of the CPUs.
    pub fn launch(&self, build: &Build, id: ReplicaId, replicas: usize) -> Outcome<Replica> {
        let flags = [format!("--cores={}", cores::share(id.index(), replicas))];
        let lease = self.scratch.lease()?;
        Replica::spawn_from(build.command(), &self.layout(), id, &flags, lease)
    }

    /// Fails if a replica has ended by itself.
    pub fn check(&mut self) -> Outcome {
        self.replicas.iter_mut().try_for_each(Replica::check)
    }

    /// The data directory of replica `id`.
    pub fn data(&self, id: ReplicaId) -> PathBuf {
        self.layout().replica(id).with_file_name("data")
    }

    pub fn layout(&self) -> Layout {
        Layout::new(&self.scratch.path)
    }

    /// Kills replica 0, which always has a client.
    pub fn kill_one(&mut self) {
        let mut victim = self.replicas.remove(0);
        let usage = Usage::of(victim.pid()).unwrap_or_default();
        victim.kill();
        self.killed = Some((victim, usage));
    }

    /// `None` without /proc.
    pub fn usage(&self) -> Option<Usage> {
        let killed = self
            .killed
            .as_ref()
            .map_or(Usage::default(), |(_, usage)| *usage);
        self.replicas.iter().try_fold(killed, |total, replica| {
            let one = Usage::of(replica.pid())?;
            Some(Usage {
                cpu_seconds: total.cpu_seconds + one.cpu_seconds,
                peak_rss_bytes: total.peak_rss_bytes.max(one.peak_rss_bytes),
            })
        })
    }
}

impl Usage {
    pub fn of(pid: u32) -> Option<Self> {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        // User and system time are fields 14 and 15. The name, field 2, may hold spaces.
        let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
        let ticks: u64 = times
            .map(|ticks| ticks.parse::<u64>().ok())
            .sum::<Option<_>>()?;
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        let kibibytes: u64 = status
            .split_once("VmHWM:")?
            .1
            .split_whitespace()
            .next()?
            .parse()
            .ok()?;
        Some(Self {
            cpu_seconds: ticks as f64 / rustix::param::clock_ticks_per_second() as f64,
            peak_rss_bytes: kibibytes << 10,
        })
    }
}

/// Finds a block of free ports. Holding its last port keeps other benchmarks out of it.
fn claim_ports(replicas: usize) -> Outcome<(u16, TcpListener)> {
    let bind = |port: u16| TcpListener::bind(("127.0.0.1", port)).ok();
    let mut blocks: Vec<u16> = PORTS.step_by(PORT_BLOCK.into()).collect();
    blocks.shuffle(&mut rand::rng());
    let claim = |base: u16| {
        let claim = bind(base + PORT_BLOCK - 1)?;
        (base..)
            .take(3 * replicas)
            .all(|port| bind(port).is_some())
            .then_some((base, claim))
    };
    blocks.into_iter().find_map(claim).ok_or_else(|| {
        Failure::failed(format!(
            "found no free loopback ports from {} to {}",
            PORTS.start, PORTS.end
        ))
        .and("Check that the loopback interface is up, and end other benchmarks.")
    })
}
