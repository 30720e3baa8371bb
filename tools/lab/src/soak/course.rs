//! The course of a soak: start a cluster, wear it, let it come to rest, and judge it.

use std::cell::RefCell;
use std::fs;
use std::rc::Rc;
use std::time::{Duration, Instant};

use alea_client::{Client, ClientConfig, Options, Status};
use alea_command::children::until_ready;
use alea_command::diagnosis::hashes_agree;
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{grouped, note};
use alea_config::ReplicaInfo;
use rustix::process::Signal;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::events::Event;
use super::gauges::{Period, Sample, descriptors_besides_log, segments};
use super::report::{ReplicaReport, Report, drifts};
use super::target::{PATIENCE, Target};
use super::{Arguments, followers, probes, relay};
use crate::testbed::build::Build;
use crate::testbed::load::{Generator, Record};
use crate::testbed::{Testbed, are_level};

const REPLICAS: usize = 4;
const WINDOW: u64 = 16_384;
const STORAGE: [&str; 2] = ["--retention-bytes=8MiB", "--segment-bytes=1MiB"];
const TRANSACTION_BYTES: usize = 250;
/// Few transactions to a request, so that the window fills soon.
const BUNDLE: usize = 2;
/// How many followers of each kind a replica has at any time.
const FOLLOWERS: usize = 2;
/// Connections are made this much faster than it takes to reach their number in time.
const PACE_MARGIN: f64 = 1.05;
/// Every replica is sampled this often, and one of them is told to reload.
const TICK: Duration = Duration::from_millis(500);
const PROGRESS_EVERY: Duration = Duration::from_secs(30);
/// How long a short soak may take.
const SHORT_LIMIT: Duration = Duration::from_secs(900);

struct Soak<'a> {
    arguments: &'a Arguments,
    config: ClientConfig,
    testbed: Testbed,
    watched: Vec<Watched>,
    record: Rc<RefCell<Record>>,
    started: Instant,
    /// When the last replica's deduplication window was full.
    window_full: Option<Duration>,
}

struct Watched {
    target: Rc<Target>,
    samples: Vec<Sample>,
    first_segment: u64,
    idle_descriptors: usize,
}

pub async fn run(arguments: &Arguments) -> Outcome<Report> {
    let mut relays = JoinSet::new();
    let mut soak = Soak::start(arguments, &mut relays).await?;
    let outcome = soak.conduct().await;
    // When a replica ends, its visitors fail first. Its own last words say more.
    if outcome.is_err() {
        sleep(TICK).await;
        soak.testbed.check().map_err(|failure| {
            failure.and(format!("It happened at {}.", soak.progress().trim()))
        })?;
    }
    outcome
}

impl<'a> Soak<'a> {
    async fn start(arguments: &'a Arguments, relays: &mut JoinSet<()>) -> Outcome<Self> {
        let build = Build::at(arguments.binary.as_deref())?;
        let window = format!("--window={WINDOW}");
        let flags = [&window, STORAGE[0], STORAGE[1]];
        let (mut testbed, config) =
            Testbed::made_by(&build, REPLICAS, &flags, arguments.dir.as_deref())?;
        let mut targets = Vec::new();
        for info in &config.cluster.replicas {
            let target = Rc::new(behind_relay(&testbed, &config, info)?);
            let listener = TcpListener::bind(&info.peer_address).await;
            let listener = listener.context("cannot listen for peers")?;
            relays.spawn_local(relay::run(listener, target.clone()));
            testbed.launch(&build, info.member, REPLICAS)?;
            targets.push(target);
        }
        until_ready(&mut testbed.replicas, &config).await?;
        let mut watched = Vec::new();
        for (target, replica) in targets.into_iter().zip(&testbed.replicas) {
            // HTTP is the last to start. Once it answers, SIGHUP is caught and all is open.
            (target.http("GET /metrics", "").await).context("cannot reach the HTTP port")?;
            let data = testbed.layout().data(replica.id);
            watched.push(Watched {
                target,
                samples: Vec::new(),
                first_segment: segments(&data).map_or(0, |(_, newest)| newest),
                idle_descriptors: descriptors_besides_log(replica.pid(), &data),
            });
        }
        Ok(Self {
            arguments,
            config,
            testbed,
            watched,
            record: Rc::new(RefCell::new(Record::new(REPLICAS))),
            started: Instant::now(),
            window_full: None,
        })
    }

    async fn conduct(&mut self) -> Outcome<Report> {
        let connections = self.arguments.connections();
        note(format!(
            "{REPLICAS} throwaway replicas that keep 8 MiB of the log: {} connections to each port alone, then {} with {} tx/s offered",
            grouped(connections.alone),
            grouped(connections.under_load),
            grouped(self.arguments.rate.ceil() as u64),
        ));
        for port in 0..Event::PORTS.len() {
            self.visit_alone(port, connections.alone).await?;
        }
        self.started = Instant::now();
        let (mut load, mut visitors) = (self.start_load()?, self.start_visitors());
        tokio::select! {
            worn = self.wear() => worn?,
            Some(ended) = load.join_next() => ended.context("a client failed")??,
        }
        let duration = self.started.elapsed();
        self.targets().for_each(|target| target.open.set(false));
        // Followers leave after a transaction, so the load ends last.
        while visitors.join_next().await.is_some() {}
        self.record.borrow_mut().sending = false;
        let drained = tokio::time::timeout(PATIENCE, load.join_all()).await;
        let drained = drained.map_err(|_| Failure::failed("the cluster stalled under the load"))?;
        drained.into_iter().collect::<Outcome>()?;
        until_ready(&mut self.testbed.replicas, &self.config).await?;
        let statuses = self.rest().await?;
        Ok(self.judge(duration, &statuses))
    }

    fn targets(&self) -> impl Iterator<Item = &Rc<Target>> {
        self.watched.iter().map(|watched| &watched.target)
    }

    /// Probes one port of every replica. Nothing connects to the others, not even for a status.
    async fn visit_alone(&mut self, port: usize, count: u64) -> Outcome {
        let mut visitors = JoinSet::new();
        for target in self.targets() {
            visitors.spawn_local(probes::run(target.clone(), port, f64::MAX, count));
        }
        while !visitors.is_empty() {
            let _ = tokio::time::timeout(TICK, visitors.join_next()).await;
            for target in self.targets() {
                if let Some(mishap) = &*target.tally.first_mishap.borrow() {
                    return Err(Failure::failed(format!("replica {}: {mishap}", target.id)));
                }
            }
        }
        note(self.progress());
        Ok(())
    }

    fn start_load(&self) -> Outcome<JoinSet<Outcome>> {
        let (mut load, rate) = (JoinSet::new(), self.arguments.rate);
        for (index, target) in self.targets().enumerate() {
            let mut options = Options::default();
            (options.replica, options.bundle) = (Some(target.id), Some(BUNDLE));
            let generator = Generator {
                index,
                client: Client::start(&self.config, options)?,
                transaction_bytes: TRANSACTION_BYTES,
                schedule: Some((self.started, REPLICAS as f64 / rate)),
            };
            let record = self.record.clone();
            load.spawn_local(async move { generator.run(&record).await });
        }
        Ok(load)
    }

    fn start_visitors(&self) -> JoinSet<()> {
        let (connections, duration) = (self.arguments.connections(), self.arguments.duration);
        let (rate, enough) = match self.arguments.short {
            true => (f64::MAX, connections.total()),
            false => {
                let rate = PACE_MARGIN * connections.under_load as f64 / duration.as_secs_f64();
                (rate, u64::MAX)
            }
        };
        let mut visitors = JoinSet::new();
        for target in self.targets() {
            target.cuts_links.set(true);
            for port in 0..Event::PORTS.len() {
                visitors.spawn_local(probes::run(target.clone(), port, rate, enough));
            }
            for kind in [Event::NativeFollowers, Event::HttpFollowers].repeat(FOLLOWERS) {
                visitors.spawn_local(followers::run(target.clone(), kind));
            }
        }
        visitors
    }

    /// Samples and reloads the replicas until the time is up, or a short soak has seen it all.
    async fn wear(&mut self) -> Outcome {
        let mut shown = Instant::now();
        for turn in 0.. {
            sleep(TICK).await;
            self.sample().await?;
            self.testbed.replicas[turn % REPLICAS].signal(Signal::HUP);
            if shown.elapsed() >= PROGRESS_EVERY {
                shown = Instant::now();
                note(self.progress());
            }
            let is_over = if self.arguments.short {
                self.count_events();
                let connections = self.arguments.connections().total();
                let is_done = |target: &Rc<Target>| target.tally.lacking(connections).is_none();
                let has_failed = |target: &Rc<Target>| target.tally.mishaps.get() > 0;
                self.targets().all(is_done)
                    || self.targets().any(has_failed)
                    || self.started.elapsed() > SHORT_LIMIT
            } else {
                self.started.elapsed() >= self.arguments.duration
            };
            if is_over {
                break;
            }
        }
        self.count_events();
        Ok(())
    }

    async fn sample(&mut self) -> Outcome<Vec<Status>> {
        let answers = alea_client::status(&self.config, PATIENCE).await;
        self.testbed.check()?;
        let (at, mut statuses) = (self.started.elapsed(), Vec::new());
        for (index, answer) in answers.into_iter().enumerate() {
            let status = answer.context(&format!("replica {index} gave no status"))?;
            let (watched, position) = (&mut self.watched[index], status.ledger.position);
            watched.target.position.set(position);
            let pid = self.testbed.replicas[index].pid();
            watched.samples.extend(Sample::take(pid, at, position));
            statuses.push(status);
        }
        if (statuses.iter()).all(|status| status.ledger.requests >= WINDOW) {
            self.window_full.get_or_insert(at);
        }
        Ok(statuses)
    }

    /// Counts the events that show only in a replica's log and files.
    fn count_events(&self) {
        for (watched, replica) in self.watched.iter().zip(&self.testbed.replicas) {
            let (tally, first) = (&watched.target.tally, watched.first_segment);
            tally.set(Event::Reloads, replica.times_logged("reloaded") as u64);
            let links = replica.times_logged("connected to a peer");
            let again = links.saturating_sub(REPLICAS - 1);
            tally.set(Event::PeerReconnections, again as u64);
            if let Some((oldest, newest)) = segments(&self.testbed.layout().data(replica.id)) {
                tally.set(Event::SegmentRolls, newest.saturating_sub(first));
                tally.set(Event::SegmentsPruned, oldest.saturating_sub(first));
            }
        }
    }

    fn progress(&self) -> String {
        let [peer, client, http] = Event::PORTS.map(|port| {
            let counts = self.targets().map(|target| target.tally.get(port));
            grouped(counts.min().unwrap_or(0))
        });
        let pids = self.testbed.replicas.iter().map(|replica| replica.pid());
        let now = Vec::from_iter(pids.filter_map(|pid| Sample::take(pid, Duration::ZERO, 0)));
        format!(
            "{:5.0} s: {} confirmed, {peer} peer, {client} client and {http} HTTP connections, \
             at most {} MiB and {} descriptors",
            self.started.elapsed().as_secs_f64(),
            grouped(self.confirmed()),
            now.iter().map(|s| s.rss_bytes >> 20).max().unwrap_or(0),
            now.iter().map(|s| s.descriptors).max().unwrap_or(0),
        )
    }

    fn confirmed(&self) -> u64 {
        let over_http = self.targets().map(|t| t.tally.get(Event::HttpSubmissions));
        self.record.borrow().confirmed + over_http.sum::<u64>()
    }

    fn idle_descriptors(&self, index: usize) -> usize {
        let replica = &self.testbed.replicas[index];
        descriptors_besides_log(replica.pid(), &self.testbed.layout().data(replica.id))
    }

    /// Waits for the logs to be level and for the visitors' descriptors to be closed.
    async fn rest(&mut self) -> Outcome<Vec<Status>> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let statuses = self.sample().await?;
            sleep(TICK).await;
            let is_level = |status: &Status| status.ledger.position >= self.confirmed();
            let is_idle =
                |index| self.idle_descriptors(index) <= self.watched[index].idle_descriptors;
            if (statuses.iter().all(is_level) && (0..REPLICAS).all(is_idle))
                || Instant::now() > deadline
            {
                return Ok(statuses);
            }
        }
    }

    fn judge(&self, duration: Duration, statuses: &[Status]) -> Report {
        let mut problems = Vec::new();
        let (confirmed, position) = (self.confirmed(), statuses[0].ledger.position);
        let logs_identical = hashes_agree(statuses.iter()) && are_level(statuses);
        if !logs_identical {
            problems.push("the replicas' logs differ".into());
        }
        if position != confirmed {
            problems.push(format!(
                "{confirmed} transactions were confirmed, but {position} ordered"
            ));
        }
        let sixth = self.arguments.duration / 6;
        if !self.arguments.short && self.window_full.is_none_or(|at| at > sixth) {
            problems.push(
                "the deduplication window was not full after a sixth of the run; \
                 raise --duration or --rate"
                    .into(),
            );
        }
        let replicas = (0..REPLICAS).map(|index| {
            let (report, found) = self.judge_replica(index);
            problems.extend(found.iter().map(|line| format!("replica {index}: {line}")));
            report
        });
        Report {
            replicas: replicas.collect(),
            passed: problems.is_empty(),
            problems,
            duration_s: duration.as_secs_f64(),
            offered_tx_per_s: self.arguments.rate,
            confirmed,
            logs_identical,
            exactly_once: position == confirmed,
        }
    }

    fn judge_replica(&self, index: usize) -> (ReplicaReport, Vec<String>) {
        let (watched, mut problems) = (&self.watched[index], Vec::new());
        let tally = &watched.target.tally;
        if let Some(first) = &*tally.first_mishap.borrow() {
            let count = tally.mishaps.get();
            problems.push(format!("{count} visits failed, the first with {first}"));
        }
        if let Some((event, name, due)) = tally.lacking(self.arguments.connections().total()) {
            problems.push(format!("only {} {name} of {due}", tally.get(event)));
        }
        let (before, after) = (watched.idle_descriptors, self.idle_descriptors(index));
        if after > before {
            problems.push(format!("idle descriptors went from {before} to {after}"));
        }
        let sixth = self.arguments.duration / 6;
        let [early, late] = [1, 5].map(|start| {
            let span = sixth * start..sixth * (start + 1);
            Period::over(&watched.samples, span).filter(|_| !self.arguments.short)
        });
        match early.zip(late) {
            Some((early, late)) => problems.extend(drifts(&early, &late)),
            None if self.arguments.short => {}
            None => problems.push("too few samples to compare; raise --duration".into()),
        }
        let report = ReplicaReport {
            id: watched.target.id.0,
            early,
            late,
            idle_descriptors_before: before,
            idle_descriptors_after: after,
            events: (Event::ALL.map(|(event, _)| (event, tally.get(event)))).into(),
        };
        (report, problems)
    }
}

/// Moves a replica's peer listener to a spare port, leaving its advertised address to a relay.
fn behind_relay(testbed: &Testbed, config: &ClientConfig, info: &ReplicaInfo) -> Outcome<Target> {
    let advertised = info.peer_address.parse::<std::net::SocketAddr>();
    let mut real = advertised.context("cannot read a peer address")?;
    real.set_port(real.port() + 3 * REPLICAS as u16);
    let path = testbed.layout().replica(info.member);
    fs::read_to_string(&path)
        .and_then(|text| fs::write(&path, format!("listen_peer = \"{real}\"\n{text}")))
        .context("cannot edit replica.toml")?;
    let token =
        fs::read_to_string(testbed.layout().token()).context("cannot read the HTTP token")?;
    Ok(Target {
        id: info.member,
        config: config.clone(),
        addresses: [
            real.to_string(),
            info.client_address.clone(),
            info.http_address.clone(),
        ],
        token: token.trim().into(),
        tally: Default::default(),
        position: Default::default(),
        open: true.into(),
        cuts_links: false.into(),
    })
}
