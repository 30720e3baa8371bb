//! `alea rehearse`: an upgrade, one replica at a time, of a fresh cluster under load.
//!
//! The old build makes the keys and the first data. The clients are each build's own commands, so
//! both client libraries meet every mix of replicas. Ordering must go on while each replica is
//! down, when the three that are left, old and new, are all needed.

mod audit;
mod clients;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use alea_client::ClientConfig;
use alea_command::children::until_ready;
use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{grouped, note, say};
use alea_command::values;
use alea_wire::ReplicaId;
use serde::Serialize;
use tokio::time::sleep;

use crate::testbed::build::Build;
use crate::testbed::load::rate;
use crate::testbed::{Testbed, interruptible};
use audit::Confirmed;
use clients::{Follower, Side, Writer};

const REPLICAS: usize = 4;
/// Small, so that both builds begin segments and the new one reopens several.
const SEGMENTS: &str = "--segment-bytes=1MiB";
const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Rehearse an upgrade: a fresh cluster of another build becomes one of this build, under load
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea rehearse --from /usr/local/bin/alea
  alea rehearse --from new/alea --to old/alea     the way back

It touches no existing cluster. Clients of both builds write and read throughout. It fails if a
replica or a client fails, if ordering stops, or unless every replica and reader ends with exactly
the confirmed transactions, each at its confirmed position.")]
pub struct Arguments {
    /// The build of alea that makes the cluster
    #[arg(long, value_name = "FILE")]
    from: PathBuf,
    /// The build that replaces it [default: this one]
    #[arg(long, value_name = "FILE")]
    to: Option<PathBuf>,
    /// The least time under load before and after each stop and start
    #[arg(long, value_name = "SECS", default_value = "3", value_parser = values::positive_seconds)]
    step: Duration,
    /// The steady load
    #[arg(long, value_name = "TX_PER_S", default_value_t = 2000.0, value_parser = rate)]
    rate: f64,
    /// Where to put the temporary data [default: the first of $TMPDIR, /var/tmp and . on a disk]
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    passed: bool,
    confirmed: usize,
    steps: Vec<Step>,
}

#[derive(Serialize)]
struct Step {
    replicas: String,
    /// Since the start, to the writers of the load.
    confirmed: usize,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    match interruptible(run(&arguments)).await {
        Ok(report) if arguments.json => say(serde_json::json!(report)),
        Ok(report) => say(format!(
            "Passed. All {REPLICAS} replicas were replaced, and each has the {} confirmed \
             transactions at their positions.",
            grouped(report.confirmed as u64)
        )),
        Err(failure) if arguments.json => {
            say(serde_json::json!({ "passed": false }))?;
            Err(failure)
        }
        Err(failure) => Err(failure),
    }
}

/// Fields drop in order: the clients must end before their directory goes.
struct Rehearsal<'a> {
    writers: Vec<Writer>,
    followers: Vec<Follower>,
    testbed: Testbed,
    config: ClientConfig,
    sides: [Side<'a>; 2],
    step: Duration,
    confirmed: Confirmed,
    steps: Vec<Step>,
}

async fn run(arguments: &Arguments) -> Outcome<Report> {
    let old = Build::at(Some(&arguments.from))?;
    let new = Build::at(arguments.to.as_deref())?;
    let mut rehearsal = Rehearsal::start(arguments, &old, &new).await?;
    rehearsal.carry_load("all old".into()).await?;
    for id in (0..REPLICAS as u16).map(ReplicaId) {
        // The replaced ones go to the back.
        let mut leaving = rehearsal.testbed.replicas.remove(0);
        leaving.stop_cleanly(PATIENCE).await?;
        rehearsal.carry_load(format!("replica {id} down")).await?;
        rehearsal.testbed.launch(&new, id, REPLICAS)?;
        until_ready(&mut rehearsal.testbed.replicas, &rehearsal.config).await?;
        rehearsal.carry_load(format!("replica {id} new")).await?;
    }
    rehearsal.finish().await
}

impl<'a> Rehearsal<'a> {
    async fn start(arguments: &Arguments, old: &'a Build, new: &'a Build) -> Outcome<Self> {
        let parent = arguments.dir.as_deref();
        let (mut testbed, config) = Testbed::made_by(old, REPLICAS, &[SEGMENTS], parent)?;
        for id in config.cluster.committee().replicas() {
            testbed.launch(old, id, REPLICAS)?;
        }
        until_ready(&mut testbed.replicas, &config).await?;
        let sides = [("old", old), ("new", new)].map(|(name, build)| Side {
            name,
            build,
            config: testbed.layout().client(),
        });
        let share = arguments.rate / REPLICAS as f64;
        let writer = |id: ReplicaId| Writer::start(&sides[id.index() % 2], id, share);
        let writers = config.cluster.committee().replicas().map(writer);
        Ok(Self {
            writers: writers.collect::<Outcome<_>>()?,
            followers: sides.iter().map(Follower::start).collect::<Outcome<_>>()?,
            testbed,
            config,
            sides,
            step: arguments.step,
            confirmed: Confirmed::default(),
            steps: Vec::new(),
        })
    }

    /// Waits out one step, in which every writer must have something new confirmed, and a fresh
    /// client of each build must get in at each running replica.
    async fn carry_load(&mut self, replicas: String) -> Outcome {
        let sent = Vec::from_iter(self.writers.iter().map(Writer::sent));
        let began = Instant::now();
        self.until(&format!("ordering stopped with {replicas}"), |this| {
            let mut writers = this.writers.iter().zip(&sent);
            began.elapsed() >= this.step && writers.all(|(w, &sent)| w.confirmed() > sent)
        })
        .await?;
        for side in &self.sides {
            side.output("status", &[])?;
            for replica in &self.testbed.replicas {
                let line = format!("{} client at {} with {replicas}", side.name, replica.id);
                let position = side.submit(replica.id, &line)?;
                // The next replica may go only when this one has caught up.
                side.check_read(replica.id, position, std::slice::from_ref(&line))?;
                self.confirmed.add(position, line)?;
            }
        }
        let confirmed = self.writers.iter().map(Writer::confirmed).sum();
        let count = grouped(confirmed as u64);
        note(format!("{replicas}: {count} confirmed"));
        self.steps.push(Step {
            replicas,
            confirmed,
        });
        Ok(())
    }

    /// Waits for `condition`. No replica and no client may end meanwhile.
    async fn until(&mut self, otherwise: &str, condition: impl Fn(&Self) -> bool) -> Outcome {
        let deadline = Instant::now() + self.step + PATIENCE;
        loop {
            self.testbed.check()?;
            self.writers.iter_mut().try_for_each(Writer::check)?;
            self.followers.iter_mut().try_for_each(Follower::check)?;
            match condition(self) {
                true => return Ok(()),
                false if Instant::now() > deadline => return Err(Failure::failed(otherwise)),
                false => sleep(POLL_INTERVAL).await,
            }
        }
    }

    async fn finish(mut self) -> Outcome<Report> {
        for writer in std::mem::take(&mut self.writers) {
            writer.finish(&mut self.confirmed)?;
        }
        let log = std::mem::take(&mut self.confirmed).into_log()?;
        self.until("a follower fell behind for good", |this| {
            (this.followers.iter()).all(|follower| follower.seen() >= log.len())
        })
        .await?;
        for follower in std::mem::take(&mut self.followers) {
            follower.finish(&log)?;
        }
        for side in &self.sides {
            for replica in &self.testbed.replicas {
                side.check_read(replica.id, 0, &log)?;
            }
            let export = side.export()?;
            for auditor in &self.sides {
                auditor.verify("--export", &export, log.len())?;
            }
        }
        for mut replica in std::mem::take(&mut self.testbed.replicas) {
            replica.stop_cleanly(PATIENCE).await?;
            let [_, new] = &self.sides;
            new.verify("--data", &self.testbed.data(replica.id), log.len())?;
        }
        Ok(Report {
            passed: true,
            confirmed: log.len(),
            steps: self.steps,
        })
    }
}
