//! `alea bench --replay`: one real replica, whose peers and client are played by this process.
//!
//! That part, the feeder, runs on one thread. It stores nothing, verifies no signature, and hashes
//! the stand-ins' batches before the clock starts, so that the replica is what limits the run.

mod client;
mod cpus;
mod link;
mod peers;
mod recording;
mod report;
mod script;
mod template;

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use alea_client::{ClientConfig, Status};
use alea_command::children;
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::note;
use alea_config::ReplicaConfig;
use alea_wire::ReplicaId;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::measure::growth;
use super::{Arguments, cluster};
use crate::output::say_report;
use crate::testbed::Testbed;
use crate::testbed::usage::Usage;
use cpus::{Cpus, confine};
use recording::Signers;
use report::Report;
use script::{Script, Totals};
use template::{Room, Template};

/// The replica that is measured. Every other dials the first, so the feeder need not listen.
const REAL: ReplicaId = ReplicaId(0);

/// Preparing a batch costs less than a third of ordering it, so on all CPUs it takes less than this
/// part of the run's length.
const PREPARATION_DIVISOR: u32 = 3;
const PREPARATION_MAX: Duration = Duration::from_secs(30);
/// What the client library puts in one frame.
const SUBMISSION_BYTES: usize = 256 << 10;
const SUBMISSION_REQUESTS: usize = 1024;
/// How long the replica may take to answer, and to order the last of what it was fed.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The feeder's tasks, which end only by failing.
type Tasks = JoinSet<io::Result<()>>;

pub async fn execute(arguments: &Arguments) -> Outcome {
    if arguments.setup.replicas == 1 {
        return Err(Failure::usage("--replay needs a replica with peers")
            .and("Raise --replicas, or measure a cluster of one without --replay."));
    }
    let cpus = Cpus::divide(arguments.cores.as_deref())?;
    // The map places only the roles. This keeps the replica's other threads on the same CPUs.
    confine(&cpus.replica)?;
    let (mut testbed, config) = cluster::start(&Arguments {
        cores: Some(cpus.map.to_string()),
        crash: arguments.setup.replicas - 1,
        ..arguments.clone()
    })?;
    confine(&cpus.all)?;
    children::until_ready(&mut testbed.replicas, &config).await?;

    let mut tasks = Tasks::new();
    let script = feed(arguments, &testbed, &config, &cpus, &mut tasks).await?;
    let run = Run {
        testbed: &testbed,
        config: &config,
        script: &script,
    };
    let outcome = tokio::select! {
        report = run.measure(arguments, cpus) => report,
        Some(ended) = tasks.join_next() => {
            let cause = ended.unwrap_or_else(|panic| Err(panic.into())).err();
            let cause = cause.unwrap_or(io::ErrorKind::UnexpectedEof.into());
            // If the replica is ending, its own words say more.
            sleep(POLL_INTERVAL).await;
            Err(cause).context("cannot feed the replica")
        }
    };
    testbed.replicas[0].check()?;
    let report = outcome?;
    say_report(&report, arguments.json)?;
    report.verdict()
}

/// Prepares the traffic, and starts the stand-ins and the client.
async fn feed(
    arguments: &Arguments,
    testbed: &Testbed,
    config: &ClientConfig,
    cpus: &Cpus,
    tasks: &mut Tasks,
) -> Outcome<Rc<RefCell<Script>>> {
    let parameters = config.cluster.parameters();
    let (committee, layout) = (parameters.committee, testbed.layout());
    let members = config
        .cluster
        .members()
        .map(|id| ReplicaConfig::load(layout.replica(id)));
    let members = members.collect::<Result<Vec<_>, _>>()?;
    let real = &members[REAL.index()];
    // With no delay on its links, a replica keeps no more than two full batches in flight.
    let pipeline = arguments.pipeline.unwrap_or(real.pipeline.min(2));
    let room = Room {
        transactions: arguments.batch_size.unwrap_or(real.batch_size),
        requests: parameters.batch_requests_max(),
        bytes: parameters.batch_bytes_max,
    };
    let fill = |room| Template::new(arguments.setup.tx_size, arguments.setup.bundle, room);
    let batch = fill(room);
    let submission = fill(Room {
        requests: SUBMISSION_REQUESTS,
        bytes: SUBMISSION_BYTES,
        ..room
    });

    let length = arguments.warmup + arguments.duration;
    let preparation = PREPARATION_MAX.min(length / PREPARATION_DIVISOR);
    note(format!(
        "1 replica of {}, {}-byte transactions; preparing its peers' traffic for {:.1} s",
        committee.size(),
        arguments.setup.tx_size,
        preparation.as_secs_f64(),
    ));
    let deadline = Instant::now() + preparation;
    let recording = recording::record(&members, &batch, cpus.all.len(), deadline).await?;
    let signers = Signers::new(&members, batch.clone());
    let script = Script::new(committee, pipeline, signers, recording, batch.transactions);
    let script = Rc::new(RefCell::new(script));

    confine(&cpus.feeder)?;
    let connecting = timeout(
        PATIENCE,
        peers::start(&members, &batch, script.clone(), tasks),
    );
    let connected = connecting.await.unwrap_or_else(|late| Err(late.into()));
    connected.context("cannot connect to the replica")?;
    // Enough to fill the pipeline, with the next batch waiting and another on its way.
    let in_flight = (pipeline + 2) * batch.requests;
    tasks.spawn_local(client::saturate(config.clone(), submission, in_flight));
    Ok(script)
}

struct Run<'a> {
    testbed: &'a Testbed,
    config: &'a ClientConfig,
    script: &'a RefCell<Script>,
}

/// The running totals at one instant.
struct Mark {
    status: Status,
    at: Instant,
    replica: Option<Usage>,
    feeder: Option<Usage>,
    fed: Totals,
}

impl Run<'_> {
    async fn measure(&self, arguments: &Arguments, cpus: Cpus) -> Outcome<Report> {
        note("warming up");
        sleep(arguments.warmup).await;
        let start = self.mark().await?;
        note("measuring");
        sleep(arguments.duration).await;
        let end = self.mark().await?;
        let last = self.settle().await?;

        let seconds = (end.at - start.at).as_secs_f64();
        let ordered = (end.status.ledger.position - start.status.ledger.position) as f64;
        let per_million = |amount: f64| (ordered > 0.0).then(|| amount * 1e6 / ordered);
        let cost = |before: Option<Usage>, after: Option<Usage>| {
            per_million(after?.cpu_seconds - before?.cpu_seconds)
        };
        let counters = growth(&[start.status], &[end.status]);
        let roles = counters.iter().filter_map(|(name, &ns)| {
            let role = name.strip_prefix("cpu_ns.")?;
            Some((role.to_owned(), per_million(ns as f64 / 1e9)?))
        });
        let proposed = counters.get("proposed_transactions");
        let names = last.status.counters.into_iter().map(|(name, _)| name);
        Ok(Report {
            replicas: arguments.setup.replicas,
            tx_size: arguments.setup.tx_size,
            cores: cpus.map.to_string(),
            replica_cpus: cpus.replica,
            feeder_cpus: cpus.feeder,
            duration_s: seconds,
            tx_per_s: ordered / seconds,
            proposed_share: proposed.and_then(|&count| per_million(count as f64 / 1e6)),
            cpu_s_per_mtx: cost(start.replica, end.replica),
            role_cpu_s_per_mtx: roles.collect(),
            feeder_cpu_s_per_mtx: cost(start.feeder, end.feeder),
            peak_rss_mib: last.replica.map(Usage::peak_rss_mib),
            feeder_peak_rss_mib: last.feeder.map(Usage::peak_rss_mib),
            late_proofs: end.fed.late_proofs - start.fed.late_proofs,
            fed: last.fed.transactions,
            position: last.status.ledger.position,
            checkpoint: (last.status.checkpoint).map(|signed| signed.statement.ledger.position),
            faults: names.filter(|name| name.starts_with("faults.")).collect(),
            exactly_once: last.status.ledger.position == last.fed.transactions,
            counters,
        })
    }

    /// Ends the voting, and waits for the replica to order what was decided.
    async fn settle(&self) -> Outcome<Mark> {
        self.script.borrow_mut().voting = false;
        let deadline = Instant::now() + PATIENCE;
        loop {
            sleep(POLL_INTERVAL).await;
            let mark = self.mark().await?;
            if mark.status.ledger.position >= mark.fed.transactions || mark.at > deadline {
                return Ok(mark);
            }
        }
    }

    async fn mark(&self) -> Outcome<Mark> {
        let real = self.testbed.replicas[0].id;
        let status = alea_client::replica_status(self.config, real, PATIENCE).await?;
        Ok(Mark {
            status,
            at: Instant::now(),
            replica: self.testbed.usage(),
            feeder: Usage::of(std::process::id()),
            fed: self.script.borrow().totals,
        })
    }
}
