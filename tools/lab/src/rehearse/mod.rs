//! `alea rehearse`: an upgrade, one replica at a time, of a fresh cluster under load.
//!
//! The old build makes the keys and the first data, and begins a change of keys if it can. Each
//! replica in turn is killed and replaced. The clients are each build's own commands. Ordering must
//! go on whenever a quorum runs that can link up, and in the end the cluster moves to the latest rules.

mod audit;
mod clients;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use alea_client::ClientConfig;
use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{grouped, note, say};
use alea_command::values;
use alea_wire::MemberId;
use serde::Serialize;
use serde_json::Value;
use tokio::time::sleep;

use crate::output::or_not_passed;
use crate::testbed::build::Build;
use crate::testbed::load::rate;
use crate::testbed::{Testbed, interruptible};
use audit::Confirmed;
use clients::{Client, Side, Writer};

const REPLICAS: usize = 4;
const QUORUM: usize = 3;
/// Small, so that both builds begin segments and the new one reopens several.
const SEGMENTS: &str = "--segment-bytes=1MiB";
const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Rehearse an upgrade: a fresh cluster of another build becomes one of this build, under load
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea rehearse --from /usr/local/bin/alea
  alea rehearse --from old/alea --to new/alea

It touches no existing cluster. Each replica is killed under load and replaced. Where the two builds
cannot link up, ordering pauses while neither has a quorum. The cluster then moves to the latest
version of the rules. It fails if a replica or a client fails, if ordering stops otherwise, if an old
export or proof no longer verifies, or unless every replica ends with each confirmed transaction at
its position.")]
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
    /// The version of the cluster's rules, at the start and at the end.
    versions: [u64; 2],
    /// Whether the old build had begun a change.
    mid_change: bool,
    steps: Vec<Step>,
}

#[derive(Serialize)]
struct Step {
    replicas: String,
    /// Since the start.
    confirmed: usize,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let report = or_not_passed(interruptible(run(&arguments)).await, arguments.json)?;
    match arguments.json {
        true => say(serde_json::json!(report)),
        false => say(format!(
            "Passed. All {REPLICAS} replicas were replaced, and each has the {} transactions at \
             their positions. The rules went from version {} to {}.",
            grouped(report.confirmed as u64),
            report.versions[0],
            report.versions[1]
        )),
    }
}

const OLD: usize = 0;
const NEW: usize = 1;

/// Fields drop in order: the clients must end before their directory goes.
struct Rehearsal<'a> {
    /// The writers and the follower of each side, while a quorum serves it.
    clients: [Option<(Vec<Writer>, Client)>; 2],
    testbed: Testbed,
    sides: [Side<'a>; 2],
    /// Whether the two builds speak the same wire.
    can_link: bool,
    /// The replicas below this id run the new build.
    replaced: u16,
    arguments: &'a Arguments,
    confirmed: Confirmed,
    steps: Vec<Step>,
}

async fn run(arguments: &Arguments) -> Outcome<Report> {
    let old = Build::at(Some(&arguments.from))?;
    let new = Build::at(arguments.to.as_deref())?;
    let mut rehearsal = Rehearsal::start(arguments, &old, &new).await?;
    let first_version = ClientConfig::load(&rehearsal.sides[OLD].config)?
        .cluster
        .version as u64;
    rehearsal.carry_load("all old".into()).await?;
    let keepsakes = rehearsal.sides[OLD].keepsakes()?;
    let mid_change = old.has_command("member");
    for id in (0..REPLICAS as u16).map(MemberId) {
        // The replaced ones go to the back.
        drop(rehearsal.testbed.replicas.remove(0));
        if mid_change && id.0 == 0 {
            // It waits for the replica that is down.
            rehearsal.vote(OLD)?;
        }
        rehearsal.carry_load(format!("replica {id} down")).await?;
        rehearsal.testbed.launch(&new, id, REPLICAS)?;
        rehearsal.replaced += 1;
        rehearsal.carry_load(format!("replica {id} new")).await?;
    }
    rehearsal.until_epoch(mid_change.into()).await?;
    rehearsal.vote(NEW)?;
    let status = rehearsal.until_epoch(u64::from(mid_change) + 1).await?;
    rehearsal.carry_load("after a change".into()).await?;
    (keepsakes.iter()).try_for_each(|it| rehearsal.sides[NEW].verify(it))?;
    Ok(Report {
        passed: true,
        confirmed: rehearsal.finish().await?,
        versions: [
            first_version,
            status["version"].as_u64().unwrap_or(first_version),
        ],
        mid_change,
        steps: rehearsal.steps,
    })
}

impl<'a> Rehearsal<'a> {
    async fn start(arguments: &'a Arguments, old: &'a Build, new: &'a Build) -> Outcome<Self> {
        let mut testbed = Testbed::made_by(old, REPLICAS, &[SEGMENTS], arguments.dir.as_deref())?.0;
        for id in (0..REPLICAS as u16).map(MemberId) {
            testbed.launch(old, id, REPLICAS)?;
        }
        let sides = [("old", old), ("new", new)].map(|(name, build)| Side {
            name,
            build,
            config: testbed.layout().client(),
        });
        let mut rehearsal = Self {
            clients: [None, None],
            testbed,
            sides,
            can_link: false,
            replaced: 0,
            arguments,
            confirmed: Confirmed::default(),
            steps: Vec::new(),
        };
        let answers = |this: &Self, side: usize| this.sides[side].output("status", &[]).is_ok();
        (rehearsal.until("the old build does not start", |this| answers(this, OLD))).await?;
        rehearsal.can_link = answers(&rehearsal, NEW);
        Ok(rehearsal)
    }

    /// The running replicas that the clients of `side` can reach.
    fn serving(&self, side: usize) -> Vec<MemberId> {
        let serves = |id: &MemberId| self.can_link || (id.0 < self.replaced) == (side == NEW);
        self.testbed
            .replicas
            .iter()
            .map(|it| it.id)
            .filter(serves)
            .collect()
    }

    /// A quorum votes for new keys.
    fn vote(&self, side: usize) -> Outcome {
        let config = |id| self.testbed.layout().replica(MemberId(id));
        (1..=QUORUM as u16).try_for_each(|id| self.sides[side].vote(&config(id)))
    }

    /// Returns the status once the cluster is in `epoch`.
    async fn until_epoch(&mut self, epoch: u64) -> Outcome<Value> {
        let status = |this: &Self| {
            let status = this.sides[NEW]
                .output("status", &["--all", "--json"])
                .ok()?;
            serde_json::from_str::<Value>(&status)
                .ok()
                .filter(|it| it["epoch"] == epoch)
        };
        let found = std::cell::Cell::new(Value::Null);
        let is_there = |this: &Self| status(this).map(|it| found.set(it)).is_some();
        self.until("a change of keys does not end", is_there)
            .await?;
        Ok(found.take())
    }

    /// Starts the clients of a side that has a quorum, and kills those of one that has lost it.
    fn match_clients(&mut self, side: usize) -> Outcome {
        let has_quorum = self.serving(side).len() >= QUORUM;
        if let Some((writers, _)) = self.clients[side].take_if(|_| !has_quorum) {
            (writers.into_iter()).try_for_each(|it| it.abandon(&mut self.confirmed))?;
        } else if has_quorum && self.clients[side].is_none() {
            let share = self.arguments.rate / REPLICAS as f64;
            let writer = |id| Writer::start(&self.sides[side], MemberId(id), share);
            let writers = (side as u16..REPLICAS as u16).step_by(2).map(writer);
            let follower = self.sides[side].follow()?;
            self.clients[side] = Some((writers.collect::<Outcome<_>>()?, follower));
        }
        Ok(())
    }

    fn writers(&self) -> impl Iterator<Item = &Writer> {
        self.clients.iter().flatten().flat_map(|it| &it.0)
    }

    /// Waits out one step, in which every writer must have something new confirmed, and a fresh
    /// client of each side that has a quorum must get in at each replica of that.
    async fn carry_load(&mut self, replicas: String) -> Outcome {
        self.match_clients(OLD)?;
        self.match_clients(NEW)?;
        let sent = Vec::from_iter(self.writers().map(Writer::sent));
        let began = Instant::now();
        self.until(&format!("ordering stopped with {replicas}"), |this| {
            let mut writers = this.writers().zip(&sent);
            began.elapsed() >= this.arguments.step && writers.all(|(w, &sent)| w.confirmed() > sent)
        })
        .await?;
        for index in [OLD, NEW]
            .into_iter()
            .filter(|&it| self.clients[it].is_some())
        {
            for id in self.serving(index) {
                let side = &self.sides[index];
                let line = format!("{} client at {id} with {replicas}", side.name);
                let position = side.submit(id, &line)?;
                // The next replica may go only when this one has caught up.
                side.check_read(id, position, std::slice::from_ref(&line))?;
                self.confirmed.add(position, line)?;
            }
        }
        let confirmed = self.confirmed.len() + self.writers().map(Writer::confirmed).sum::<usize>();
        note(format!(
            "{replicas}: {} confirmed",
            grouped(confirmed as u64)
        ));
        self.steps.push(Step {
            replicas,
            confirmed,
        });
        Ok(())
    }

    /// Waits for `condition`. No replica and no client may end meanwhile.
    async fn until(&mut self, otherwise: &str, condition: impl Fn(&Self) -> bool) -> Outcome {
        let deadline = Instant::now() + self.arguments.step + PATIENCE;
        loop {
            self.testbed.check()?;
            for (writers, follower) in self.clients.iter_mut().flatten() {
                writers.iter_mut().try_for_each(Writer::check)?;
                follower.check()?;
            }
            match condition(self) {
                true => return Ok(()),
                false if Instant::now() > deadline => return Err(Failure::failed(otherwise)),
                false => sleep(POLL_INTERVAL).await,
            }
        }
    }

    /// Returns the length of the log.
    async fn finish(&mut self) -> Outcome<usize> {
        for (writers, _) in self.clients.iter_mut().flatten() {
            (writers.drain(..)).try_for_each(|it| it.finish(&mut self.confirmed))?;
        }
        let read = self.sides[NEW].output("tail", &[])?;
        let log = std::mem::take(&mut self.confirmed).into_log(&read)?;
        self.until("a follower fell behind for good", |this| {
            (this.clients.iter().flatten())
                .all(|(_, follower)| follower.lines_printed() >= log.len())
        })
        .await?;
        for (index, side) in self.sides.iter().enumerate() {
            let Some((_, follower)) = self.clients[index].take() else {
                continue;
            };
            follower.compare_with(&log)?;
            (self.serving(index).into_iter()).try_for_each(|id| side.check_read(id, 0, &log))?;
            self.sides[NEW].verify(&("--export", side.export("last")?, log.len()))?;
        }
        for mut replica in std::mem::take(&mut self.testbed.replicas) {
            replica.stop_cleanly(PATIENCE).await?;
            self.sides[NEW].verify(&(
                "--data",
                self.testbed.layout().data(replica.id),
                log.len(),
            ))?;
        }
        Ok(log.len())
    }
}
