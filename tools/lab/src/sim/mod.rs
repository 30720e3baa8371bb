//! `alea sim`: whole clusters in one deterministic process.

mod searches;

use std::fmt::{Display, Write};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use alea_baselines::Kind;
use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{counted, grouped, note, say};
use alea_command::values;
use alea_sim::{Config, CpuCosts, Faults, Network, PlantedBug, Protocol, Summary, Workload};
use alea_wire::Preset;
use alea_wire::limits::BATCH_BYTES_HIGHEST;
use serde_json::json;

const PROTOCOLS: [Protocol; 4] = [
    Protocol::ALEA,
    Kind::HoneyBadger.simulated(),
    Kind::Dumbo1.simulated(),
    Kind::Dumbo2.simulated(),
];

/// The most failures that are listed.
const FAILURES_LISTED: usize = 20;

/// The most that one batch of each replica may add up to. A run holds several times this.
const BATCHES_BYTES_MAX: usize = 1 << 30;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// Simulate clusters on a seeded network, clock and disk, and check every promise
#[derive(clap::Args, Clone)]
#[command(after_help = "\
Examples:
  alea sim --replicas 16 --network wan --rate 1000     latency across ten regions
  alea sim --faults all --runs 10000 --replicas 4,5,6,7,10 --preset fast,paper
  alea sim --planted-bugs                              show that the checks can fail
  alea sim --explore 5                                 try every short attack on recovery
  alea sim --slowest 300                               find the timing that slows a cluster most

All figures are in simulated time. Exits 1 if a promise is broken, and prints the command that
replays the run.")]
pub struct Arguments {
    /// The first seed
    #[arg(long, value_name = "S", default_value_t = 0, value_parser = values::whole::<u64>)]
    seed: u64,
    /// How many seeds to run
    #[arg(long, value_name = "K", default_value = "1", value_parser = values::number(1, 1_000_000_000))]
    runs: usize,
    /// The cluster's size, or a list that the seeds cycle through
    #[arg(long, value_name = "N", default_value = "4", value_delimiter = ',', value_parser = values::replicas)]
    replicas: Vec<usize>,
    /// fast or paper, or a list that the seeds cycle through
    #[arg(
        long,
        value_name = "NAME",
        default_value = "fast",
        value_delimiter = ',',
        value_parser = values::word::<Preset>
    )]
    preset: Vec<Preset>,
    /// alea, honeybadger, dumbo1 or dumbo2
    #[arg(long, value_name = "NAME", default_value = "alea", value_parser = protocol)]
    protocol: Protocol,
    /// uniform (50 ms each way), wan (ten regions) or loopback
    #[arg(long, value_name = "NAME", default_value = "uniform", value_parser = values::word::<Network>)]
    network: Network,
    /// none, crash, byzantine, scheduler or all
    #[arg(long, value_name = "KIND", default_value = "none", value_parser = values::word::<Faults>)]
    faults: Faults,
    /// The most transactions in a batch [default: the server's; with byzantine and all, by seed]
    #[arg(long, value_name = "B", value_parser = values::batch_size)]
    batch_size: Option<usize>,
    /// Offer this steady load [default: saturate; with byzantine and all, by seed]
    #[arg(long, value_name = "TX_PER_S", value_parser = rate)]
    rate: Option<f64>,
    /// Another load: one transaction at a time, all that fits, or none
    #[arg(long, value_name = "NAME", conflicts_with = "rate", value_parser = values::one_of(["lone", "saturate", "idle"]))]
    workload: Option<String>,
    /// How long the load lasts [default: about 10 s, or less where that is slow to simulate]
    #[arg(long, value_name = "SECS", value_parser = values::positive_seconds)]
    duration: Option<Duration>,
    /// The size of a transaction
    #[arg(long, value_name = "BYTES", default_value = "250", value_parser = values::transaction_size)]
    tx_size: usize,
    /// What each replica can send [default: no limit]
    #[arg(long, value_name = "MBIT_PER_S", value_parser = values::megabits(1))]
    bandwidth: Option<usize>,
    /// Charge each replica's work to one Zen 4 core [default: work takes no time]
    #[arg(long)]
    cpu_model: bool,
    /// Sign with BLS, not with the fast stand-in
    #[arg(long)]
    real_crypto: bool,
    /// Have operators change the members and keys at random moments
    #[arg(long, conflicts_with = "protocol")]
    changes: bool,
    /// Plant each known bug in turn, and exit 1 unless all are caught
    #[arg(long, conflicts_with_all = ["runs", "replicas", "preset", "protocol", "network", "faults", "batch_size",
        "rate", "workload", "duration", "tx_size", "bandwidth", "cpu_model", "real_crypto", "changes", "plant"])]
    planted_bugs: bool,
    /// Play every attack on recovery of up to this many moves, on four replicas
    #[arg(long, value_name = "MOVES", value_parser = values::number(0, 9), conflicts_with_all = ["runs", "replicas",
        "preset", "protocol", "network", "faults", "batch_size", "rate", "workload", "duration", "tx_size",
        "bandwidth", "cpu_model", "real_crypto", "changes", "planted_bugs", "seed"])]
    explore: Option<usize>,
    /// Try this many timings of f faulty replicas, for the worst throughput and the worst latency
    #[arg(long, value_name = "TRIES", value_parser = values::number(1, 1_000_000),
        conflicts_with_all = ["runs", "protocol", "faults", "workload", "changes", "planted_bugs", "explore"])]
    slowest: Option<usize>,
    /// Plant one of those bugs
    #[arg(long, value_name = "BUG", value_parser = planted_bug)]
    plant: Option<PlantedBug>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn protocol(text: &str) -> Result<Protocol, String> {
    let found = PROTOCOLS
        .into_iter()
        .find(|protocol| protocol.name.eq_ignore_ascii_case(text.trim()));
    found.ok_or(format!(
        "use one of {}",
        PROTOCOLS.map(|protocol| protocol.name).join(", ")
    ))
}

fn planted_bug(text: &str) -> Result<PlantedBug, String> {
    let found = PlantedBug::all().find(|bug| bug.name.eq_ignore_ascii_case(text.trim()));
    found.ok_or(format!(
        "use one of {}",
        Vec::from_iter(PlantedBug::all().map(|bug| bug.name)).join(", ")
    ))
}

fn rate(text: &str) -> Result<f64, String> {
    let rate = values::per_second(text).filter(|rate| (0.01..=1e8).contains(rate));
    rate.ok_or("give transactions per second, from 0.01 to 1e8".into())
}

impl Arguments {
    fn config(&self, seed: u64) -> Config {
        let sizes = self.replicas.len() as u64;
        let mut config = Config::new(self.replicas[(seed % sizes) as usize], self.faults);
        config.preset = self.preset[(seed / sizes % self.preset.len() as u64) as usize];
        config.protocol = self.protocol;
        config.network = self.network;
        config.batch_size = self.batch_size;
        config.workload = match self.workload.as_deref() {
            Some("lone") => Some(Workload::Lone),
            Some("idle") => Some(Workload::Idle),
            Some(_) => Some(Workload::Saturate),
            None => self.rate.map(Workload::Steady),
        };
        config.duration = self.duration;
        config.transaction_bytes = self.tx_size;
        config.bandwidth = self.bandwidth.map(|megabits| megabits as u64 * 125_000);
        config.cpu = self.cpu_model.then_some(CpuCosts::ZEN_4);
        config.real_crypto = self.real_crypto;
        config.changes = self.changes;
        config.flaw = self.plant.map(|bug| bug.flaw);
        config
    }

    /// The command that runs this one seed again.
    fn replay(&self, seed: u64) -> String {
        let Config {
            replicas,
            preset,
            faults,
            ..
        } = self.config(seed);
        let mut command = format!(
            "alea sim --seed {seed} --replicas {replicas} --preset {preset} --faults {faults}"
        );
        let protocol = Some(self.protocol.name).filter(|name| *name != Protocol::ALEA.name);
        let network = Some(self.network).filter(|network| *network != Network::Uniform);
        command += &flag("protocol", protocol);
        command += &flag("network", network);
        command += &flag("batch-size", self.batch_size);
        command += &flag("rate", self.rate);
        command += &flag("workload", self.workload.as_ref());
        command += &flag("duration", self.duration.map(|time| time.as_secs_f64()));
        command += &flag("tx-size", Some(self.tx_size).filter(|size| *size != 250));
        command += &flag("bandwidth", self.bandwidth);
        command += &flag("plant", self.plant.map(|bug| bug.name));
        command.extend(self.cpu_model.then_some(" --cpu-model"));
        command.extend(self.real_crypto.then_some(" --real-crypto"));
        command.extend(self.changes.then_some(" --changes"));
        command
    }
}

fn flag(name: &str, value: Option<impl Display>) -> String {
    value.map_or(String::new(), |value| format!(" --{name} {value}"))
}

/// The runs so far.
#[derive(Default)]
struct Tally {
    summary: Summary,
    /// The seed, what it broke, and how to replay it.
    failures: Vec<(u64, String, String)>,
}

impl Tally {
    fn fail(&mut self, arguments: &Arguments, seed: u64, violation: String) {
        if self.failures.len() < FAILURES_LISTED {
            let replay = arguments.replay(seed);
            note(format!("violation: {violation}\n  replay: {replay}"));
            self.failures.push((seed, violation, replay));
        }
    }

    fn print(&self, arguments: &Arguments) -> Outcome {
        let summary = &self.summary;
        let (median, tail) = (summary.latency_ms(0.5), summary.latency_ms(0.99));
        if arguments.json {
            let failure = |(seed, violation, replay): &(u64, String, String)| json!({ "seed": seed, "violation": violation, "replay": replay });
            return say(json!({
                "runs": summary.runs,
                "violations": summary.violations,
                "delivered": summary.delivered,
                "trace_hash": summary.trace_hash(),
                "sigma": summary.sigma(),
                "messages_per_batch": summary.messages_per_batch(),
                "tx_per_s": summary.transactions_per_second(),
                "p50_ms": median,
                "p99_ms": tail,
                "coverage": summary.coverage.0,
                "failures": self.failures.iter().map(failure).collect::<Vec<_>>(),
            }));
        }
        let mut text = format!(
            "runs        {}\nviolations  {}\ndelivered   {}\nthroughput  {} tx/s\n\
             latency     {median:.1} ms median, {tail:.1} ms at the 99th percentile\n\
             sigma       {:.2} agreements per batch\nmessages    {:.1} per replica and batch\n\
             trace hash  {}",
            grouped(summary.runs),
            grouped(summary.violations),
            counted(summary.delivered, "transaction"),
            grouped(summary.transactions_per_second().round() as u64),
            summary.sigma(),
            summary.messages_per_batch(),
            summary.trace_hash(),
        );
        for (index, (name, count)) in summary.coverage.0.iter().enumerate() {
            let label = if index == 0 { "reached" } else { "" };
            let _ = write!(text, "\n{label:12}{name:26}{:>12}", grouped(*count));
        }
        say(text)
    }
}

pub fn execute(arguments: Arguments) -> Outcome {
    if arguments.planted_bugs {
        return searches::planted_bugs(&arguments);
    }
    if let Some(moves) = arguments.explore {
        return searches::recovery(&arguments, moves);
    }
    let batch_bytes =
        (arguments.batch_size.unwrap_or(1000) * arguments.tx_size).min(BATCH_BYTES_HIGHEST);
    if arguments
        .replicas
        .iter()
        .any(|replicas| replicas * batch_bytes > BATCHES_BYTES_MAX)
    {
        let message =
            "one batch of each replica would add up to more than 1 GiB, too much to simulate";
        return Err(Failure::usage(message).and("Lower --batch-size, --tx-size or --replicas."));
    }
    if let Some(tries) = arguments.slowest {
        return searches::slowest(&arguments, tries);
    }
    let tally = Arc::new(Mutex::new(Tally::default()));
    if cfg!(panic = "abort") {
        report_before_aborting(arguments.clone(), tally.clone());
    }
    let tally = || {
        tally
            .lock()
            .expect("nothing panics while it holds the tally")
    };
    let mut told = Instant::now();
    for run in 0..arguments.runs as u64 {
        let seed = arguments.seed.wrapping_add(run);
        let outcome = alea_sim::run(&arguments.config(seed), seed);
        let mut tally = tally();
        tally.summary.add(&outcome);
        if let Some(violation) = outcome.violation {
            tally.fail(&arguments, seed, violation.to_string());
        }
        if told.elapsed() >= PROGRESS_INTERVAL {
            told = Instant::now();
            let violations = counted(tally.summary.violations, "violation");
            note(format!(
                "{} of {}, {violations}",
                grouped(run + 1),
                counted(arguments.runs as u64, "run")
            ));
        }
    }
    let tally = tally();
    tally.print(&arguments)?;
    match tally.failures.first() {
        None => Ok(()),
        Some((.., replay)) => {
            let message = format!(
                "{} broke a promise",
                counted(tally.summary.violations, "run")
            );
            Err(Failure::failed(message).and(format!("Replay the first with: {replay}")))
        }
    }
}

/// In a build whose panics cannot be caught, a panic is reported as the last run's violation.
fn report_before_aborting(arguments: Arguments, tally: Arc<Mutex<Tally>>) {
    std::panic::set_hook(Box::new(move |panic| {
        if let Ok(mut tally) = tally.try_lock() {
            let seed = arguments.seed.wrapping_add(tally.summary.runs);
            tally.summary.runs += 1;
            tally.summary.violations += 1;
            tally.fail(&arguments, seed, format!("NoPanic: {panic}"));
            let _ = tally.print(&arguments);
        }
        std::process::exit(1);
    }));
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        arguments: super::Arguments,
    }

    #[test]
    fn the_replay_command_runs_the_same_configuration_and_seed() {
        let parse = |line: &str| Line::parse_from(line.split_whitespace().skip(1)).arguments;
        let original = parse(
            "alea sim --runs 99 --replicas 4,5,7 --preset fast,paper --faults all --network wan \
             --batch-size 9 --rate 0.25 --duration 1.5 --tx-size 7 --bandwidth 3 --cpu-model \
             --real-crypto --plant no-conf",
        );
        for seed in 0..6 {
            let replay = parse(&original.replay(seed));
            assert_eq!((replay.seed, replay.runs), (seed, 1));
            let [first, again] =
                [&original, &replay].map(|line| format!("{:?}", line.config(seed)));
            assert_eq!(first, again);
        }
    }
}
