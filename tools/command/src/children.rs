//! Replicas as child processes that never outlive this one.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use alea_client::{ClientConfig, Observer};
use alea_config::Layout;
use alea_wire::MemberId;
use rustix::process::{
    Pid, Signal, getpid, getppid, kill_process, set_parent_process_death_signal,
};

use crate::diagnosis::Diagnosis;
use crate::failure::{Context, Failure, Outcome};
use crate::terminal::quoted;

const START_TIMEOUT: Duration = Duration::from_secs(120);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A replica's log is set aside at this size, in place of the one set aside before.
const LOG_BYTES_MAX: u64 = 16 << 20;
/// How much of the end of a log is searched for a replica's last words.
const LAST_WORDS_BYTES: u64 = 64 << 10;

/// A running replica. Dropping it kills it.
pub struct Replica {
    /// Its id in the cluster.
    pub id: MemberId,
    process: Child,
    log: PathBuf,
}

/// The path of this program.
pub fn this_program() -> Outcome<PathBuf> {
    std::env::current_exe().context("cannot find this program")
}

/// `program`, in a process group of its own so that Ctrl-C reaches only the parent. The kernel kills
/// it when the thread that starts it ends, so start a lasting one on the main thread.
pub fn dependent(program: &Path) -> Command {
    let mut command = Command::new(program);
    let parent = getpid();
    let die_with_parent = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        // The parent may have died before that took effect.
        if getppid() == Some(parent) {
            Ok(())
        } else {
            Err(rustix::io::Errno::SRCH.into())
        }
    };
    // SAFETY: between fork and exec the closure makes two system calls and allocates nothing.
    unsafe { command.process_group(0).pre_exec(die_with_parent) };
    command
}

impl Replica {
    /// Starts replica `id`. `command` is a [`dependent`] with all its arguments but `--config`.
    pub fn spawn(command: &mut Command, layout: &Layout, id: MemberId) -> Outcome<Self> {
        let log = layout.replica(id).with_extension("log");
        // Appending, so that it writes from the start again once the file is emptied.
        let stderr = File::create(&log).and_then(|_| File::options().append(true).open(&log));
        let stderr = stderr.context(&format!("cannot write {}", quoted(&log)))?;
        let mut config = std::ffi::OsString::from("--config=");
        config.push(layout.replica(id));
        command.arg(config).stdin(Stdio::null()).stderr(stderr);
        Ok(Self {
            id,
            process: command.spawn().context("cannot start a replica")?,
            log,
        })
    }

    /// The id of its process.
    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// Fails, in the replica's own words, if it has ended.
    pub fn check(&mut self) -> Outcome {
        match self.process.try_wait().context("cannot watch a replica")? {
            Some(status) => Err(self.post_mortem(status)),
            None => Ok(()),
        }
    }

    /// How many lines of its log hold `words`.
    pub fn times_logged(&self, words: &str) -> usize {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        log.lines().filter(|line| line.contains(words)).count()
    }

    /// Sends SIGTERM, and fails unless it then exits with status 0 within `patience`.
    pub async fn stop_cleanly(&mut self, patience: Duration) -> Outcome {
        self.check()?;
        self.signal(Signal::TERM);
        let deadline = Instant::now() + patience;
        while Instant::now() < deadline {
            match self.process.try_wait().context("cannot watch a replica")? {
                Some(status) if status.success() => return Ok(()),
                Some(status) => return Err(self.post_mortem(status)),
                None => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
        let problem = format!("replica {} did not stop in {patience:?}", self.id);
        Err(Failure::failed(problem))
    }

    /// Moves a long log to `replica.log.1`. Lines that are written meanwhile may be lost.
    pub fn rotate_log(&self) -> io::Result<()> {
        if fs::metadata(&self.log)?.len() < LOG_BYTES_MAX {
            return Ok(());
        }
        fs::copy(&self.log, self.log.with_extension("log.1"))?;
        File::create(&self.log).map(drop)
    }

    fn last_words(&self) -> io::Result<Vec<u8>> {
        let (mut file, mut bytes) = (File::open(&self.log)?, Vec::new());
        let start = file.metadata()?.len().saturating_sub(LAST_WORDS_BYTES);
        file.seek(SeekFrom::Start(start))?;
        file.read_to_end(&mut bytes).map(|_| bytes)
    }

    fn post_mortem(&self, status: ExitStatus) -> Failure {
        let log = String::from_utf8_lossy(&self.last_words().unwrap_or_default()).into_owned();
        let is_cause = |line: &&str| line.starts_with("error: ") || line.contains(" panicked at ");
        let cause: Vec<&str> = log
            .lines()
            .skip_while(|line| !is_cause(line))
            .take(2)
            .collect();
        let message = match cause.join("\n").trim_start_matches("error: ") {
            "" => format!("replica {} ended ({status})", self.id),
            cause => format!("replica {}: {cause}", self.id),
        };
        if status.code() == Some(2) {
            Failure::usage(message)
        } else {
            Failure::failed(message)
        }
    }

    /// Call [`Replica::check`] first: the id of a process that was waited for may be another's.
    pub fn signal(&self, signal: Signal) {
        let _ = kill_process(Pid::from_child(&self.process), signal);
    }

    /// Sends SIGKILL without waiting.
    pub fn kill(&mut self) {
        let _ = self.process.kill();
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.kill();
        let _ = self.process.wait();
    }
}

/// Waits until each replica answers and has links to all the others.
pub async fn until_ready(replicas: &mut [Replica], config: &ClientConfig) -> Outcome {
    let deadline = Instant::now() + START_TIMEOUT;
    let mut observer = Observer::new(config);
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        let answers = observer.status(Duration::from_secs(2)).await;
        replicas.iter_mut().try_for_each(Replica::check)?;
        let linked = |id: MemberId| {
            let sees_all = |connected: &[MemberId]| {
                replicas
                    .iter()
                    .all(|peer| peer.id == id || connected.contains(&peer.id))
            };
            (answers.iter().flatten()).any(|status| status.id == id && sees_all(&status.connected))
        };
        let diagnosis = Diagnosis::of(observer.config(), &answers);
        match replicas.iter().find(|replica| !linked(replica.id)) {
            None => return Ok(()),
            Some(late) if Instant::now() > deadline || diagnosis.is_locked_out() => {
                let could_not = format!("replica {} did not link up", late.id);
                return Err(diagnosis.failure(&could_not, "Its replica.log may say why."));
            }
            Some(_) => {}
        }
    }
}

/// Asks the replicas to stop, and kills those that take too long.
pub async fn stop(mut replicas: Vec<Replica>) {
    replicas.retain_mut(|replica| replica.check().is_ok());
    for replica in &replicas {
        replica.signal(Signal::TERM);
    }
    let deadline = Instant::now() + STOP_TIMEOUT;
    while !replicas.is_empty() && Instant::now() < deadline {
        tokio::time::sleep(POLL_INTERVAL).await;
        replicas.retain_mut(|replica| replica.check().is_ok());
    }
}
