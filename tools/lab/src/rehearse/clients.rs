//! The clients of a rehearsal: one build's own commands, with only the flags that every release has.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::quoted;
use alea_wire::MemberId;

use super::audit::{Confirmed, compare};
use super::{PATIENCE, POLL_INTERVAL};
use crate::testbed::build::{Build, cause, output};

const TRANSACTION_BYTES: usize = 250;

/// The old or the new build, as a client of the cluster.
pub struct Side<'a> {
    pub name: &'static str,
    pub build: &'a Build,
    pub config: PathBuf,
}

impl Side<'_> {
    fn command(&self, action: &str, flags: &[&str]) -> Command {
        let mut command = self.build.command();
        command.args([action, "--config"]).arg(&self.config);
        command.args(flags);
        command
    }

    pub fn output(&self, action: &str, flags: &[&str]) -> Outcome<String> {
        output(&mut self.command(action, flags))
    }

    fn submit_command(&self, first: MemberId) -> Command {
        let first = format!("--replica={first}");
        self.command("submit", &[&first, "--positions", &timeout()])
    }

    /// Has one transaction confirmed, and returns its position.
    pub fn submit(&self, first: MemberId, line: &str) -> Outcome<usize> {
        let input = self.config.with_file_name("line");
        fs::write(&input, line).context("cannot write a transaction")?;
        let printed = output(self.submit_command(first).arg(input))?;
        printed.trim().parse().context("submit gave no position")
    }

    /// Checks that the own log of `replica` comes to hold `expected` at position `from`.
    pub fn check_read(&self, replica: MemberId, from: usize, expected: &[String]) -> Outcome {
        let range = [format!("--replica={replica}"), format!("--from={from}")];
        let count = format!("--count={}", expected.len());
        let tail = self.command("tail", &[&range[0], &range[1], &count, &timeout()]);
        let name = format!("{} read of replica {replica}", self.name);
        let printed = Client::start(self, name.clone(), tail)?.finish()?;
        compare(&format!("the {name}"), from, &printed, expected)
    }

    /// Starts one `alea tail --follow`, which lasts as long as a quorum serves it.
    pub fn follow(&self) -> Outcome<Client> {
        let tail = self.command("tail", &["--from=0", "--follow"]);
        Client::start(self, format!("{} follower", self.name), tail)
    }

    pub fn vote(&self, replica_config: &Path) -> Outcome {
        let mut vote = self.build.command();
        vote.args(["member", "vote", &timeout(), "--config"]);
        output(vote.arg(replica_config)).map(drop)
    }

    pub fn export(&self, name: &str) -> Outcome<PathBuf> {
        let file = (self.config).with_file_name(format!("{}-{name}.export", self.name));
        let mut export = self.command("export", &[&timeout(), "--output"]);
        output(export.arg(&file))?;
        Ok(file)
    }

    /// What a user of this build may have stored: an export, and a proof if it makes those.
    pub fn keepsakes(&self) -> Outcome<Vec<Stored>> {
        let export = self.export("first")?;
        let end = self.position_in("--export", &export)?;
        let mut stored = vec![("--export", export, end)];
        if self.build.has_command("prove") {
            let file = self.config.with_file_name("first.proof");
            let proof = self.output("prove", &["--position=0", &timeout()])?;
            fs::write(&file, proof).context("cannot write a proof")?;
            stored.push(("--proof", file, 0));
        }
        Ok(stored)
    }

    /// Checks that something stored is sound, and gives its position.
    fn position_in(&self, flag: &str, path: &Path) -> Outcome<usize> {
        let mut verify = self.build.command();
        verify.args(["verify", "--json", flag]).arg(path);
        let cluster = self.config.with_file_name("cluster.toml");
        let verdict = output(verify.arg("--cluster").arg(cluster))?;
        let verdict: serde_json::Value =
            serde_json::from_str(&verdict).context("verify gave no verdict")?;
        serde_json::from_value(verdict["position"].clone()).context("verify gave no position")
    }

    pub fn verify(&self, (flag, path, expected): &Stored) -> Outcome {
        match self.position_in(flag, path)? {
            position if position == *expected => Ok(()),
            position => Err(Failure::failed(format!(
                "{} has position {position}, where {expected} was confirmed",
                quoted(path)
            ))),
        }
    }
}

/// The flag by which `alea verify` takes a file or directory, its path, and its position.
pub type Stored = (&'static str, PathBuf, usize);

fn timeout() -> String {
    format!("--timeout={}", PATIENCE.as_secs())
}

/// A running command that prints to files. Dropping it kills it.
pub struct Client {
    name: String,
    process: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Client {
    fn start(side: &Side, name: String, mut command: Command) -> Outcome<Self> {
        let [stdout, stderr] =
            ["out", "err"].map(|end| side.config.with_file_name(format!("{name}.{end}")));
        let mut spawn = || {
            command.stdout(File::create(&stdout)?);
            command.stderr(File::create(&stderr)?).spawn()
        };
        Ok(Self {
            process: spawn().context(&format!("cannot start the {name}"))?,
            name,
            stdout,
            stderr,
        })
    }

    fn printed(&self) -> String {
        fs::read_to_string(&self.stdout).unwrap_or_default()
    }

    pub fn compare_with(&self, log: &[String]) -> Outcome {
        compare(&format!("the {}", self.name), 0, &self.printed(), log)
    }

    pub fn lines_printed(&self) -> usize {
        memchr::memchr_iter(b'\n', self.printed().as_bytes()).count()
    }

    /// Whether it has ended well. It is a failure if it has ended otherwise.
    fn has_ended(&mut self) -> Outcome<bool> {
        match self.process.try_wait().context("cannot watch a client")? {
            Some(status) if !status.success() => {
                let cause = cause(&fs::read(&self.stderr).unwrap_or_default(), status);
                Err(Failure::failed(format!("the {}: {cause}", self.name)))
            }
            status => Ok(status.is_some()),
        }
    }

    fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    pub fn check(&mut self) -> Outcome {
        match self.has_ended()? {
            true => Err(Failure::failed(format!("the {} ended early", self.name))),
            false => Ok(()),
        }
    }

    /// Waits for its end, and returns what it printed.
    fn finish(mut self) -> Outcome<String> {
        let deadline = Instant::now() + 2 * PATIENCE;
        while !self.has_ended()? {
            if Instant::now() > deadline {
                return Err(Failure::failed(format!("the {} is stuck", self.name)));
            }
            std::thread::sleep(POLL_INTERVAL / 10);
        }
        Ok(self.printed())
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.kill();
    }
}

/// One `alea submit` that lasts as long as a quorum serves it, fed at a steady rate.
pub struct Writer {
    client: Client,
    first: MemberId,
    feed: Arc<Feed>,
}

#[derive(Default)]
struct Feed {
    sent: AtomicUsize,
    closed: AtomicBool,
}

fn transaction(writer: MemberId, number: usize) -> String {
    format!("{:.<TRANSACTION_BYTES$}", format!("{writer} {number} "))
}

impl Feed {
    fn run(&self, writer: MemberId, rate: f64, mut input: ChildStdin) -> io::Result<()> {
        let started = Instant::now();
        while !self.closed.load(Relaxed) {
            if self.sent.load(Relaxed) as f64 > started.elapsed().as_secs_f64() * rate {
                std::thread::sleep(POLL_INTERVAL / 5);
            } else {
                let line = transaction(writer, self.sent.fetch_add(1, Relaxed)) + "\n";
                input.write_all(line.as_bytes())?;
            }
        }
        Ok(())
    }
}

impl Writer {
    pub fn start(side: &Side, first: MemberId, rate: f64) -> Outcome<Self> {
        let mut submit = side.submit_command(first);
        submit.stdin(Stdio::piped());
        let mut client = Client::start(side, format!("{} writer {first}", side.name), submit)?;
        let input = client.process.stdin.take().expect("it is piped");
        let feed = Arc::new(Feed::default());
        let feeder = feed.clone();
        // It fails only when the process has ended, which `check` reports.
        let feeding = std::thread::Builder::new().spawn(move || feeder.run(first, rate, input));
        feeding.context("cannot start a thread")?;
        Ok(Self {
            client,
            first,
            feed,
        })
    }

    pub fn sent(&self) -> usize {
        self.feed.sent.load(Relaxed)
    }

    pub fn confirmed(&self) -> usize {
        self.client.lines_printed()
    }

    pub fn check(&mut self) -> Outcome {
        self.client.check()
    }

    /// Ends its input, and notes where each transaction was confirmed. All must be.
    pub fn finish(self, confirmed: &mut Confirmed) -> Outcome {
        self.feed.closed.store(true, Relaxed);
        let name = self.client.name.clone();
        let positions = self.client.finish()?;
        let (count, sent) = (positions.lines().count(), self.feed.sent.load(Relaxed));
        if count != sent {
            let problem = format!("the {name} sent {sent} transactions and got {count} positions");
            return Err(Failure::failed(problem));
        }
        note_positions(self.first, &positions, confirmed)
    }

    /// Kills it. What it was not told of may be ordered or not.
    pub fn abandon(mut self, confirmed: &mut Confirmed) -> Outcome {
        self.feed.closed.store(true, Relaxed);
        self.client.kill();
        let printed = self.client.printed();
        let positions = &printed[..printed.rfind('\n').map_or(0, |end| end + 1)];
        let unanswered = positions.lines().count()..self.sent();
        unanswered.for_each(|number| confirmed.doubt(transaction(self.first, number)));
        note_positions(self.first, positions, confirmed)
    }
}

fn note_positions(writer: MemberId, positions: &str, confirmed: &mut Confirmed) -> Outcome {
    for (number, position) in positions.lines().enumerate() {
        let position = position.parse().context("submit gave no position")?;
        confirmed.add(position, transaction(writer, number))?;
    }
    Ok(())
}
