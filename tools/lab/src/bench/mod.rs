//! `alea bench`: a cluster under load, over real client connections.

mod change;
mod cluster;
mod deaf;
mod floor;
mod measure;
mod replay;
mod report;
mod sweep;

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use alea_client::{Client, ClientConfig, Options};
use alea_command::diagnosis::Diagnosis;
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{counted, grouped, note};
use alea_command::{children, values};
use alea_config::parse_size;
use alea_wire::{Committee, MemberId};
use clap::builder::ArgPredicate;
use tokio::task::JoinSet;

use crate::output::say_report;
use crate::replica::faulty;
use crate::testbed::load::{Generator, Record, rate};
use crate::testbed::shape::Shape;
use crate::testbed::{Setup, interruptible};
use measure::Run;
use report::Report;

const CLIENTS_MAX: usize = 1024;

/// Measure a fresh cluster on this machine, or an existing one
#[derive(clap::Args, Clone, Default)]
#[command(after_help = "\
Examples:
  alea bench                          peak throughput of four replicas
  alea bench --rate 10000             latency at a steady load
  alea bench --network 50             over links of 50 ms each way, with real TCP
  alea bench --kill-after 5           what losing a replica costs
  alea bench --change-after 5         what replacing a member costs
  alea bench --floor                  this machine's limit, with no protocol
  alea bench --replay                 one replica's limit, with stand-ins for its peers
  alea bench --sweep --output curve   latency from light load to the peak
  alea bench --faulty slow-proofs     what a malicious replica costs
  alea bench --replicas 7 --crash 2 --preset paper --json
  alea bench --config demo/client.toml

Latency runs from when a transaction was due to be sent until f+1 replicas have it on disk and have
confirmed it. Without --rate the queues are kept full, and latency is mostly time spent in them.")]
pub struct Arguments {
    /// Load this running cluster, instead of a fresh one. The load stays in its log
    #[arg(long, value_name = "FILE", conflicts_with_all = ["replicas", "batch_size", "pipeline", "cores", "crash", "kill_after", "faulty", "pause_at", "deaf_client", "floor", "dir", "parameters", "links"])]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub setup: Setup,
    /// How long to measure
    #[arg(long, value_name = "SECS", default_value = "10", value_parser = values::positive_seconds)]
    pub duration: Duration,
    /// How long to run before measuring [default: 2, or 5 with --network]
    #[arg(long, value_name = "SECS", default_value = "2", hide_default_value = true, default_value_if("network", ArgPredicate::IsPresent, "5"), value_parser = values::seconds)]
    pub warmup: Duration,
    /// Send at this rate, whatever is confirmed [default: saturate]
    #[arg(long, value_name = "TX_PER_S", value_parser = rate)]
    pub rate: Option<f64>,
    /// How many clients, spread over the live replicas [default: one each]
    #[arg(long, value_name = "K", value_parser = values::number(1, CLIENTS_MAX))]
    pub clients: Option<usize>,
    /// The most that one client leaves unconfirmed [default: 16 to 32 MiB, as the links need]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub in_flight: Option<u64>,
    /// The most transactions in a batch [default: 16384]
    #[arg(long, value_name = "B", value_parser = values::batch_size)]
    pub batch_size: Option<usize>,
    /// The most batches that a replica has in flight [default: 12]
    #[arg(long, value_name = "K", value_parser = values::pipeline)]
    pub pipeline: Option<usize>,
    /// Every replica's core map [default: the machine's CPUs, divided among them; with --replay, all but one]
    #[arg(long, value_name = "MAP")]
    pub cores: Option<String>,
    /// How many replicas are down from the start
    #[arg(long, value_name = "K", default_value_t = 0, value_parser = values::whole::<usize>)]
    pub crash: usize,
    /// Kill one replica this far into the measurement
    #[arg(long, value_name = "SECS", value_parser = values::positive_seconds)]
    pub kill_after: Option<Duration>,
    /// Vote to replace replica 0 by a new member this far into the measurement
    #[arg(long, value_name = "SECS", value_parser = values::positive_seconds, conflicts_with_all = ["config", "links", "crash", "kill_after", "faulty", "pause_at", "deaf_client", "protocol", "floor", "replay", "sweep"])]
    pub change_after: Option<Duration>,
    /// Make the last replica misbehave. Clients use the others
    #[arg(long, value_name = "FAULT")]
    pub faulty: Option<faulty::Kind>,
    /// How long slow-proofs withholds each proof [default: until a peer gives up on it]
    #[arg(long, value_name = "SECS", requires = "faulty", value_parser = values::seconds)]
    pub proof_delay: Option<Duration>,
    /// Pause one replica this far into the measurement. Clients use the others
    #[arg(long, value_name = "SECS", requires = "pause_for", conflicts_with = "kill_after", value_parser = values::seconds)]
    pub pause_at: Option<Duration>,
    /// Resume it after this long, and time its catching up
    #[arg(long, value_name = "SECS", requires = "pause_at", value_parser = values::positive_seconds)]
    pub pause_for: Option<Duration>,
    /// Add a client that submits, watches and asks for the log, but never reads its sockets
    #[arg(long)]
    pub deaf_client: bool,
    /// Measure this machine's limit for the same bytes with no protocol: TLS, a hash and a synced write
    #[arg(long, conflicts_with_all = ["bundle", "rate", "clients", "in_flight", "batch_size", "pipeline", "cores", "crash", "kill_after", "faulty", "pause_at", "deaf_client", "sweep", "parameters", "links"])]
    pub floor: bool,
    /// Measure one replica, whose peers are cheap stand-ins that replay prepared traffic
    #[arg(long, conflicts_with_all = ["config", "rate", "clients", "in_flight", "crash", "kill_after", "faulty", "proof_delay", "pause_at", "pause_for", "deaf_client", "floor", "sweep", "output", "protocol", "preset", "links"])]
    pub replay: bool,
    /// Find the peak, then measure seven loads below it
    #[arg(long, conflicts_with_all = ["rate", "deaf_client"])]
    pub sweep: bool,
    /// Write the sweep's curve to NAME.svg and NAME.csv [default: alea-sweep]
    #[arg(long, value_name = "NAME", requires = "sweep")]
    pub output: Option<PathBuf>,
    #[arg(skip)]
    pub shape: Shape,
    /// Whether to show no progress.
    #[arg(skip)]
    pub quiet: bool,
    /// The protocol to run
    #[arg(long, value_name = "NAME", default_value = "alea", value_parser = values::one_of(["alea", "honeybadger", "dumbo1", "dumbo2"]), conflicts_with_all = ["config", "faulty", "floor"])]
    pub protocol: String,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    check(&arguments)?;
    if arguments.floor {
        alea_engine::checks::raise_limits();
        return floor::execute(&arguments);
    }
    if arguments.replay {
        return interruptible(replay::execute(&arguments)).await;
    }
    if arguments.sweep {
        let output = arguments.output.clone().unwrap_or("alea-sweep".into());
        return interruptible(sweep::execute(&arguments, &output)).await;
    }
    let report = interruptible(bench(&arguments)).await?;
    say_report(&report, arguments.json)?;
    report.verdict()
}

fn check(arguments: &Arguments) -> Outcome {
    let faulty = Committee::new(arguments.setup.replicas).map_or(0, Committee::faulty);
    let down = arguments
        .crash
        .saturating_add(arguments.kill_after.iter().count() + arguments.unloaded());
    if down > faulty {
        let message = format!(
            "a cluster of {} tolerates {faulty} down, not {down}",
            arguments.setup.replicas
        );
        return Err(Failure::usage(message)
            .and("Raise --replicas, or take fewer out with --crash, --kill-after, --pause-at and --faulty."));
    }
    for (flag, after) in [
        ("--kill-after", arguments.kill_after),
        ("--change-after", arguments.change_after),
    ] {
        if after.is_some_and(|after| after >= arguments.duration) {
            let message = format!("{flag} must be less than --duration");
            return Err(Failure::usage(message));
        }
    }
    if arguments
        .pause()
        .is_some_and(|(at, length)| at + length >= arguments.duration)
    {
        return Err(Failure::usage(
            "--pause-at and --pause-for must add up to less than --duration",
        ));
    }
    if arguments.proof_delay.is_some() && arguments.faulty != Some(faulty::Kind::SlowProofs) {
        return Err(Failure::usage("--proof-delay needs --faulty slow-proofs"));
    }
    Ok(())
}

impl Arguments {
    fn baseline(&self) -> Option<&'static str> {
        alea_baselines::Kind::named(&self.protocol).map(alea_baselines::Kind::name)
    }

    /// How many replicas run at the start.
    fn live(&self) -> usize {
        self.setup.replicas - self.crash
    }

    fn pause(&self) -> Option<(Duration, Duration)> {
        self.pause_at.zip(self.pause_for)
    }

    /// How many of the last live replicas get no client: the one to pause, then the faulty one.
    fn unloaded(&self) -> usize {
        self.pause_at.iter().count() + self.faulty.iter().count()
    }
}

/// One run: starts or finds the cluster, loads it and measures it.
pub async fn bench(arguments: &Arguments) -> Outcome<Report> {
    let (mut testbed, config) = match &arguments.config {
        Some(path) => (None, ClientConfig::load(path)?),
        None => {
            let (mut testbed, config) = cluster::start(arguments)?;
            children::until_ready(&mut testbed.replicas, &config).await?;
            (Some(testbed), config)
        }
    };
    let live = live_replicas(&config).await?;
    let loaded = &live[..live.len() - arguments.unloaded()];
    let clients = arguments.clients.unwrap_or(loaded.len());
    let description = format!(
        "{} ({} up, preset {}){}, {}, {}-byte transactions, {}",
        counted(config.cluster.replicas.len() as u64, "replica"),
        live.len(),
        config.cluster.preset,
        arguments.setup.links,
        counted(clients as u64, "client"),
        arguments.setup.tx_size,
        arguments.rate.map_or("saturating".into(), |rate| format!(
            "{} tx/s offered",
            grouped(rate.ceil() as u64)
        )),
    );
    if !arguments.quiet {
        note(description);
        if let Some(testbed) = &testbed {
            let kept = alea_config::format_size(testbed.retention_bytes);
            note(format!(
                "this throwaway cluster keeps only the last {kept} of its log"
            ));
        }
    }
    if arguments.deaf_client {
        deaf::start(&config, loaded[0])?;
    }

    let (record, started) = (Rc::new(RefCell::new(Record::new(clients))), Instant::now());
    let mut generators = JoinSet::new();
    for (index, &replica) in loaded.iter().cycle().take(clients).enumerate() {
        let mut options = Options::default();
        (options.replica, options.bundle) = (Some(replica), arguments.setup.bundle);
        options.in_flight_bytes = arguments
            .in_flight
            .map_or(options.in_flight_bytes, |bytes| bytes as usize);
        // The clients take turns, so that together they send evenly.
        let schedule = arguments.rate.map(|rate| {
            (
                started + Duration::from_secs_f64(index as f64 / rate),
                clients as f64 / rate,
            )
        });
        let generator = Generator {
            index,
            client: Client::start(&config, options)?,
            transaction_bytes: arguments.setup.tx_size,
            schedule,
        };
        let record = record.clone();
        generators.spawn_local(async move { generator.run(&record).await });
    }
    let failure = async {
        while let Some(outcome) = generators.join_next().await {
            outcome.context("a client failed")??;
        }
        std::future::pending().await
    };
    tokio::select! {
        report = Run { arguments, config: config.clone(), testbed: testbed.as_mut(), record: &record, started }.conduct() => report,
        failure = failure => failure,
    }
}

async fn live_replicas(config: &ClientConfig) -> Outcome<Vec<MemberId>> {
    let answers = alea_client::status(config, Duration::from_secs(5)).await;
    // Answers are enough, whatever they say: replicas that have just started have troubles.
    let diagnosis = Diagnosis::of(config, &answers);
    if diagnosis.reachable() < config.cluster.committee().quorum() {
        diagnosis.require_ordering()?;
    }
    Ok(answers.iter().flatten().map(|status| status.id).collect())
}
