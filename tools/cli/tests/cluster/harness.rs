//! Starts, kills, pauses and restarts replica processes, and runs commands against them.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

use crate::watchdog::Watchdog;

const PATIENCE_SECONDS: u64 = 120;
/// Below the ports of `alea bench`, and those that Linux gives to outgoing connections.
const PORTS: std::ops::Range<u16> = 10_240..20_480;
const PORT_BLOCK: u16 = 64;

/// Polls until `attempt` gives something, and fails the test if it never does.
/// `ALEA_TEST_PATIENCE` sets the seconds to wait, for slow machines or for chasing a stall.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let patience =
        std::env::var("ALEA_TEST_PATIENCE").map_or(PATIENCE_SECONDS, |text| text.parse().unwrap());
    let deadline = Instant::now() + Duration::from_secs(patience);
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Whether a test that needs `what` can run. Without it the test is skipped, and says so, unless
/// `CI` is `true`: there nothing may be skipped.
#[track_caller]
pub fn can(what: &str, available: bool) -> bool {
    if !available {
        let in_ci = std::env::var("CI").is_ok_and(|value| value == "true");
        assert!(!in_ci, "this test needs {what}");
        let test = std::thread::current();
        // Unlike `eprintln!`, this is shown for a test that passes.
        let name = test.name().unwrap_or("a test");
        let _ = writeln!(std::io::stderr(), "skipped {name}: it needs {what}");
    }
    available
}

/// Whether a test that needs root and these `programs` can run, as [`can`] decides.
#[track_caller]
pub fn can_as_root(programs: &[&str]) -> bool {
    can("root", rustix::process::geteuid().is_root())
        && (programs.iter()).all(|program| can(program, is_installed(program)))
}

/// Whether `program` is on the PATH.
pub fn is_installed(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|directory| directory.join(program).is_file())
}

/// `count` distinct lines of varied length, each starting with `name`.
pub fn lines(name: &str, count: usize) -> String {
    (0..count)
        .map(|number| format!("{name} {number} {}\n", "x".repeat(number % 97)))
        .collect()
}

/// `count` distinct lines of about `bytes` each.
pub fn long_lines(name: &str, count: usize, bytes: usize) -> String {
    let filler = "x".repeat(bytes);
    (0..count)
        .map(|number| format!("{name} {number} {filler}\n"))
        .collect()
}

/// A directory on the disk of the build, which unlike /tmp is never in memory.
pub fn directory() -> TempDir {
    TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// Free ports for up to 21 replicas. Holding the block's last port keeps other tests out of it.
pub struct Ports {
    pub base: u16,
    _claim: TcpListener,
}

impl Ports {
    pub fn claim() -> Self {
        let bind = |port| TcpListener::bind(("127.0.0.1", port)).ok();
        eventually("a block of ports is free", || {
            let base = rand::random_range(PORTS) / PORT_BLOCK * PORT_BLOCK;
            let last = base + PORT_BLOCK - 1;
            let claim = bind(last)?;
            (base..last)
                .all(|port| bind(port).is_some())
                .then_some(Self {
                    base,
                    _claim: claim,
                })
        })
    }
}

/// A running `alea`. It is killed when dropped, or when the test's thread ends.
pub struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// Starts `alea` with these arguments.
pub fn alea(arguments: &[&str]) -> Process {
    Process::spawn(Command::new(env!("CARGO_BIN_EXE_alea")).args(arguments))
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command
            .stdin(Stdio::piped())
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap());
        // SAFETY: between fork and exec the closure makes one system call and allocates nothing.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        Self {
            child: command.spawn().unwrap(),
            stdout,
            stderr,
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().unwrap()
    }

    /// Gives it all of its standard input, in the background.
    pub fn feed(mut self, input: impl Into<Vec<u8>>) -> Self {
        let (mut stdin, input) = (self.stdin(), input.into());
        std::thread::spawn(move || stdin.write_all(&input));
        self
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap()).into()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into()
    }

    /// Waits until it has printed `words`, and returns all that it has.
    #[track_caller]
    pub fn until_printed(&self, words: &str) -> String {
        eventually(&format!("it prints {words}"), || {
            Some(self.stdout()).filter(|printed| printed.contains(words))
        })
    }

    #[track_caller]
    pub fn until_noted(&self, words: &str) {
        eventually(&format!("it notes {words}"), || {
            self.stderr().contains(words).then_some(())
        });
    }

    /// Waits for a command that may take longer than a test's patience, and bounds its own time.
    pub fn outlast(mut self) -> Self {
        let _watchdog = Watchdog::start();
        self.child.wait().unwrap();
        self
    }

    #[track_caller]
    pub fn finish(mut self) -> Finished {
        drop(self.child.stdin.take());
        let code = eventually("a command ends", || self.child.try_wait().unwrap()).code();
        Finished {
            code,
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }

    /// Asserts that it succeeds, and returns its output.
    #[track_caller]
    pub fn succeed(self) -> String {
        let finished = self.finish();
        assert_eq!(finished.code, Some(0), "{}", finished.stderr);
        finished.stdout
    }

    /// Asserts that it exits with `code` and one error of one or two lines, holding all `words`.
    #[track_caller]
    pub fn fail(self, code: i32, words: &[&str]) -> Finished {
        let finished = self.finish();
        // A command that waited has said why, in two lines each time.
        let mut error = finished.stderr.as_str();
        while error.starts_with("Waiting: ") {
            error = error.splitn(3, '\n').nth(2).unwrap_or_default();
        }
        assert_eq!(finished.code, Some(code), "{error}");
        assert!(
            error.starts_with("error: ") && error.lines().count() <= 2,
            "{error}"
        );
        assert!(
            words.iter().all(|word| error.contains(word)),
            "{words:?} are not all in {error}"
        );
        finished
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!(
                "--- standard error of process {}\n{}",
                self.pid(),
                self.stderr()
            );
        }
    }
}

pub struct Cluster {
    replicas: Vec<Option<Process>>,
    pub ports: Ports,
    directory: TempDir,
    _watchdog: Watchdog,
}

impl Cluster {
    /// Runs `alea init` with `flags`, and starts nothing.
    pub fn init(replicas: usize, flags: &[&str]) -> Self {
        let cluster = Self {
            replicas: (0..replicas).map(|_| None).collect(),
            ports: Ports::claim(),
            directory: directory(),
            _watchdog: Watchdog::start(),
        };
        let (count, port) = (replicas.to_string(), cluster.ports.base.to_string());
        alea(
            &[
                &[
                    "init",
                    "--dir",
                    &cluster.path(""),
                    "--replicas",
                    &count,
                    "--base-port",
                    &port,
                ],
                flags,
            ]
            .concat(),
        )
        .succeed();
        cluster
    }

    /// A new cluster whose replicas all answer.
    pub fn start(replicas: usize, flags: &[&str]) -> Self {
        let mut cluster = Self::init(replicas, flags);
        (0..replicas).for_each(|id| cluster.spawn(id, &[]));
        cluster.until_up();
        cluster
    }

    pub fn path(&self, name: &str) -> String {
        PathBuf::from(self.directory.path())
            .join(name)
            .to_str()
            .unwrap()
            .into()
    }

    /// Writes a file in the cluster's directory, and returns its path.
    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        File::create(self.path(name))
            .unwrap()
            .write_all(content.as_ref())
            .unwrap();
        self.path(name)
    }

    /// Runs replica `id`, leaving the process to the caller.
    pub fn run(&self, id: usize, flags: &[&str]) -> Process {
        alea(
            &[
                &[
                    "run",
                    "--config",
                    &self.path(&format!("replica-{id}/replica.toml")),
                ],
                flags,
            ]
            .concat(),
        )
    }

    /// Starts or restarts replica `id`, without waiting for it.
    pub fn spawn(&mut self, id: usize, flags: &[&str]) {
        self.kill(id);
        self.replicas[id] = Some(self.run(id, flags));
    }

    /// Runs replica `id` after `confine`, which may make only system calls.
    pub fn run_confined(
        &self,
        id: usize,
        confine: impl FnMut() -> std::io::Result<()> + Send + Sync + 'static,
    ) -> Process {
        let mut command = Command::new(env!("CARGO_BIN_EXE_alea"));
        command.args([
            "run",
            "--config",
            &self.path(&format!("replica-{id}/replica.toml")),
        ]);
        // SAFETY: the callers' closures make only system calls, and allocate nothing.
        unsafe { command.pre_exec(confine) };
        Process::spawn(&mut command)
    }

    /// Runs replica `id` with no log lines, so that an error from recovery stands alone.
    pub fn run_quietly(&self, id: usize, flags: &[&str]) -> Process {
        let mut command = Command::new(env!("CARGO_BIN_EXE_alea"));
        command.args([
            "run",
            "--config",
            &self.path(&format!("replica-{id}/replica.toml")),
        ]);
        Process::spawn(command.args(flags).env("ALEA_LOG", "error"))
    }

    /// Takes `process` as replica `id`.
    pub fn adopt(&mut self, id: usize, process: Process) {
        self.replicas[id] = Some(process);
    }

    /// Leaves the process of replica `id` to the caller.
    pub fn disown(&mut self, id: usize) -> Process {
        self.replicas[id].take().unwrap()
    }

    /// Makes room for the ids below `replicas`.
    pub fn make_room(&mut self, replicas: usize) {
        let replicas = replicas.max(self.replicas.len());
        self.replicas.resize_with(replicas, || None);
    }

    pub fn size(&self) -> usize {
        self.replicas.len()
    }

    /// Points replica `id` at its own edited copy of cluster.toml.
    pub fn own_cluster_file(&self, id: usize, edit: impl FnOnce(String) -> String) {
        let read = |name: &str| fs::read_to_string(self.path(name)).unwrap();
        let config = format!("replica-{id}/replica.toml");
        self.file(
            &format!("replica-{id}/own.toml"),
            edit(read("cluster.toml")),
        );
        self.file(
            &config,
            read(&config).replace("../cluster.toml", "own.toml"),
        );
    }

    /// Puts `lines` into the replica.toml of replica `id`, in place of the key they begin with.
    pub fn set(&self, id: usize, lines: &str) {
        let name = format!("replica-{id}/replica.toml");
        let text = fs::read_to_string(self.path(&name)).unwrap();
        let key = lines.split(' ').next();
        let others = text.lines().filter(|line| line.split(' ').next() != key);
        self.file(&name, Vec::from_iter(others.chain([lines])).join("\n"));
    }

    /// Has replica `id` listen off loopback, where it speaks TLS.
    pub fn listen_for_https(&self, id: usize) {
        let port = usize::from(self.ports.base) + 3 * id + 2;
        self.set(id, &format!("listen_http = \"0.0.0.0:{port}\""));
    }

    /// Sends SIGHUP, and waits until that has taken effect.
    #[track_caller]
    pub fn reload(&self, id: usize) {
        self.until_logged(id, "serving HTTP");
        let reloads = || self.replica(id).stderr().matches("reloaded").count();
        let before = reloads();
        self.replica(id).signal(Signal::HUP);
        eventually("it reloads", || (reloads() > before).then_some(()));
    }

    /// Has `input` confirmed, through replica `id` at first, and gives it back.
    #[track_caller]
    pub fn submit(&self, id: usize, input: &str) -> String {
        let flags = ["--replica", &id.to_string(), "--timeout", "100"];
        self.client("submit", &flags).feed(input).succeed();
        input.into()
    }

    pub fn verify_data(&self, id: usize) -> Process {
        let data = self.path(&format!("replica-{id}/data"));
        alea(&[
            "verify",
            "--cluster",
            &self.path("cluster.toml"),
            "--data",
            &data,
            "--json",
        ])
    }

    #[track_caller]
    pub fn until_logged(&self, id: usize, words: &str) {
        eventually(&format!("replica {id} logs {words}"), || {
            self.replica(id).stderr().contains(words).then_some(())
        });
    }

    /// Waits until the started replicas all have links to each other.
    pub fn until_linked(&mut self) {
        let peers = self.replicas.iter().flatten().count() - 1;
        self.until("the replicas are linked", |status| {
            status["connected"]
                .as_array()
                .is_some_and(|connected| connected.len() == peers)
        });
    }

    /// As `kill -9`.
    pub fn kill(&mut self, id: usize) {
        self.replicas[id] = None;
    }

    /// Sends SIGTERM, and asserts a clean exit.
    pub fn stop(&mut self, id: usize) {
        self.replica(id).signal(Signal::TERM);
        self.replicas[id].take().unwrap().succeed();
    }

    pub fn pause(&self, id: usize) {
        self.replica(id).signal(Signal::STOP);
    }

    pub fn resume(&self, id: usize) {
        self.replica(id).signal(Signal::CONT);
    }

    pub fn replica(&self, id: usize) -> &Process {
        self.replicas[id].as_ref().unwrap()
    }

    /// Starts a command that takes the cluster's client.toml.
    pub fn client(&self, command: &str, flags: &[&str]) -> Process {
        alea(&[&[command, "--config", &self.path("client.toml")], flags].concat())
    }

    /// The `replicas` of `alea status --json`.
    pub fn status(&self) -> Vec<Value> {
        let status: Value =
            serde_json::from_str(&self.client("status", &["--json"]).finish().stdout).unwrap();
        status["replicas"].as_array().unwrap().clone()
    }

    /// Waits until every started replica answers.
    pub fn until_up(&mut self) {
        self.until("the replicas are up", |status| status["up"] == true);
    }

    /// Waits until the status of every started replica meets `condition`. None of them may exit.
    #[track_caller]
    pub fn until(&mut self, what: &str, condition: impl Fn(&Value) -> bool) {
        eventually(what, || {
            assert!(
                self.replicas.iter_mut().flatten().all(Process::is_running),
                "a replica exited"
            );
            let statuses = self.status();
            let is_met = |id| statuses.iter().any(|it| it["id"] == id && condition(it));
            let mut processes = self.replicas.iter().enumerate();
            processes
                .all(|(id, process)| process.is_none() || is_met(id))
                .then_some(())
        });
    }

    /// Asserts that every started replica's log comes to be exactly these lines.
    #[track_caller]
    pub fn assert_logs(&mut self, expected: &str) {
        let count = expected.lines().count() as u64;
        self.until("every log is long enough", |status| {
            status["position"].as_u64() >= Some(count)
        });
        for id in (0..self.replicas.len()).filter(|&id| self.replicas[id].is_some()) {
            let log = self
                .client("tail", &["--replica", &id.to_string()])
                .succeed();
            let difference = log
                .lines()
                .zip(expected.lines())
                .enumerate()
                .find(|(_, (a, b))| a != b);
            assert!(
                log == expected,
                "replica {id} has {} lines of {count}; first difference: {difference:?}",
                log.lines().count()
            );
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let mut status = Command::new(env!("CARGO_BIN_EXE_alea"));
            if let Ok(output) = status
                .args(["status", "--json", "--config", &self.path("client.toml")])
                .output()
            {
                eprintln!("--- status\n{}", String::from_utf8_lossy(&output.stdout));
            }
        }
    }
}
