//! A throwaway cluster of child processes, and what it takes to load and measure one.

pub mod build;
pub mod load;
pub mod loopback;
pub mod network;
pub mod scratch;
pub mod shape;
pub mod usage;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;

use alea_client::{ClientConfig, Status};
use alea_command::children::Replica;
use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::interruption;
use alea_command::{cores, dealing, values};
use alea_config::{Deal, Layout, SEGMENT_BYTES_DEFAULT};
use alea_wire::{MemberId, Version};
use rand::seq::SliceRandom;
use tokio::task::LocalSet;

use build::Build;
use network::{Hosts, Links};
use scratch::Scratch;
use usage::Usage;

/// Blocks of ports below the range that Linux gives to outgoing connections.
const PORTS: std::ops::Range<u16> = 20_480..32_256;
const PORT_BLOCK: u16 = 512;

/// A throwaway cluster would fill any disk within minutes, so it keeps only this much by default.
const RETENTION_BYTES: u64 = 1 << 30;

/// The flags for a fresh cluster and its transactions, which `bench` and `tune` share.
#[derive(clap::Args, Clone, Default)]
pub struct Setup {
    /// How many replicas
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = values::replicas)]
    pub replicas: usize,
    /// The size of a transaction
    #[arg(long, value_name = "BYTES", default_value_t = 250, value_parser = values::transaction_size)]
    pub tx_size: usize,
    /// The most transactions in a request [default: as many as fit in 64 KiB]
    #[arg(long, value_name = "K", value_parser = values::batch_size)]
    pub bundle: Option<usize>,
    #[command(flatten)]
    pub parameters: dealing::Parameters,
    #[command(flatten)]
    pub links: Links,
    /// Where to put the temporary data [default: the first of $TMPDIR, /var/tmp and . on a disk]
    #[arg(long, value_name = "D")]
    pub dir: Option<PathBuf>,
}

/// Fields drop in order: the replicas must end before their directory goes.
pub struct Testbed {
    pub replicas: Vec<Replica>,
    /// Each replica has three ports, from this one on.
    pub base_port: u16,
    /// How much of the log each keeps, if this build made them.
    pub retention_bytes: u64,
    /// The replica killed or removed on purpose, with what it had used by then.
    killed: Option<(Replica, Usage)>,
    hosts: Option<Hosts>,
    scratch: Scratch,
    _port_claim: TcpListener,
}

impl Testbed {
    /// A directory under `parent`, and enough free ports for `replicas`.
    fn empty(replicas: usize, parent: Option<&Path>) -> Outcome<Self> {
        let scratch = Scratch::new(parent)?;
        let (base_port, port_claim) = claim_ports(replicas)?;
        Ok(Self {
            replicas: Vec::new(),
            base_port,
            retention_bytes: 0,
            killed: None,
            hosts: None,
            scratch,
            _port_claim: port_claim,
        })
    }

    /// Writes the files of the cluster of `setup`, of which `live` replicas will run, and starts nothing.
    pub fn dealt(setup: &Setup, live: usize, version: Version) -> Outcome<(Self, ClientConfig)> {
        let (replicas, hosts) = (setup.replicas, setup.links.build(setup.replicas)?);
        let mut testbed = Self::empty(replicas, setup.dir.as_deref())?;
        let mut deal = Deal::default();
        deal.hosts = hosts.as_ref().map_or(deal.hosts, Hosts::addresses);
        testbed.hosts = hosts;
        (deal.replicas, deal.base_port, deal.version) = (replicas, testbed.base_port, version);
        let affordable = testbed.scratch.free_bytes() / 2 / live as u64;
        deal.retention_bytes =
            RETENTION_BYTES.min((affordable >> 20 << 20).max(SEGMENT_BYTES_DEFAULT));
        setup.parameters.apply(&mut deal);
        testbed.retention_bytes = deal.retention_bytes;
        dealing::create(&deal, &testbed.scratch.path)?;
        let config = ClientConfig::load(testbed.layout().client())?;
        Ok((testbed, config))
    }

    /// Has `build` write the files of a cluster, with `flags` for its `init`, and starts nothing.
    /// As many ports again are free after those of the replicas.
    pub fn made_by(
        build: &Build,
        replicas: usize,
        flags: &[&str],
        parent: Option<&Path>,
    ) -> Outcome<(Self, ClientConfig)> {
        let testbed = Self::empty(2 * replicas, parent)?;
        let mut init = build.command();
        init.args(["init", "--dir"]).arg(&testbed.scratch.path);
        init.args(flags).arg(format!("--replicas={replicas}"));
        build::output(init.arg(format!("--base-port={}", testbed.base_port)))?;
        let config = ClientConfig::load(testbed.layout().client())?;
        Ok((testbed, config))
    }

    /// Starts replica `id` of `replicas` from `build`, on its share of the CPUs.
    pub fn launch(&mut self, build: &Build, id: MemberId, replicas: usize) -> Outcome {
        let cores = format!("--cores={}", cores::share(id.0.into(), replicas));
        self.spawn(build.command().args(["run", &cores]), id)
    }

    /// Starts replica `id` by `command`, which lacks only `--config`, and adds it to `replicas`.
    pub fn spawn(&mut self, command: &mut Command, id: MemberId) -> Outcome {
        let command = command.stdout(self.scratch.lease()?);
        (self.hosts.iter()).for_each(|hosts| hosts.place(command, id));
        let replica = Replica::spawn(command, &self.layout(), id)?;
        self.replicas.push(replica);
        Ok(())
    }

    /// Fails if a replica has ended by itself.
    pub fn check(&mut self) -> Outcome {
        self.replicas.iter_mut().try_for_each(Replica::check)
    }

    pub fn layout(&self) -> Layout {
        Layout::new(&self.scratch.path)
    }

    /// Stops watching replica 0, which always has a client. It may then end.
    pub fn set_one_aside(&mut self) -> &mut Replica {
        let victim = self.replicas.remove(0);
        let usage = Usage::of(victim.pid()).unwrap_or_default();
        &mut self.killed.insert((victim, usage)).0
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

/// Whether all logs end at one position.
pub fn are_level(statuses: &[Status]) -> bool {
    (statuses.windows(2)).all(|pair| pair[0].ledger.position == pair[1].ledger.position)
}

/// Runs benchmarks until they end or Ctrl-C does.
pub async fn interruptible<T>(runs: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    // Each client holds a connection to every replica, which can pass the usual soft limit.
    alea_engine::checks::raise_limits();
    let interrupted = interruption()?;
    let generators = LocalSet::new();
    tokio::select! {
        outcome = generators.run_until(runs) => outcome,
        () = interrupted => Err(Failure::failed("interrupted before the end of the run")),
    }
}

/// Finds a block of free ports, with room for one more member. Holding its last port keeps other
/// benchmarks out of it.
fn claim_ports(replicas: usize) -> Outcome<(u16, TcpListener)> {
    let bind = |port: u16| TcpListener::bind(("127.0.0.1", port)).ok();
    let mut blocks: Vec<u16> = PORTS.step_by(PORT_BLOCK.into()).collect();
    blocks.shuffle(&mut rand::rng());
    let claim = |base: u16| {
        let claim = bind(base + PORT_BLOCK - 1)?;
        (base..)
            .take(3 * (replicas + 1))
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
