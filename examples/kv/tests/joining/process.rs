//! A replica's process, as the test sees it.

use alea_config::ReplicaConfig;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// What it last printed.
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub applied: u64,
    pub epoch: u64,
    pub oldest: u64,
    pub hash: String,
    /// The longest time between two blocks.
    pause: Duration,
}

pub struct Process {
    config: PathBuf,
    child: Child,
    latest: Arc<Mutex<Report>>,
    /// The peak of the process before this one.
    earlier_peak_mib: u64,
}

impl Process {
    /// Starts a replica that has never run.
    pub fn create(config: &Path) -> Self {
        alea_engine::create_data_directory(&ReplicaConfig::load(config).unwrap()).unwrap();
        Self::start(config, 0)
    }

    fn start(config: &Path, earlier_peak_mib: u64) -> Self {
        let log = File::options()
            .create(true)
            .append(true)
            .open(config.with_extension("log"));
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.arg("--replica").arg(config).stderr(log.unwrap());
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let latest = Arc::<Mutex<Report>>::default();
        let report = latest.clone();
        std::thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                let mut report = report.lock().unwrap();
                let number = |word: &str| word.parse::<u64>().unwrap();
                match line.split(' ').collect::<Vec<_>>()[..] {
                    ["applied", applied, hash, millis] => {
                        (report.applied, report.hash) = (number(applied), hash.into());
                        report.pause = report.pause.max(Duration::from_millis(number(millis)));
                    }
                    ["epoch", epoch, oldest] => {
                        (report.epoch, report.oldest) = (number(epoch), number(oldest))
                    }
                    _ => panic!("a replica printed {line}"),
                }
            }
        });
        Self {
            config: config.into(),
            child,
            latest,
            earlier_peak_mib,
        }
    }

    pub fn restart(&mut self) {
        let peak = self.peak_mib();
        self.kill();
        *self = Self::start(&self.config, peak);
    }

    fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn latest(&self) -> Report {
        self.latest.lock().unwrap().clone()
    }

    pub fn longest_pause(&self) -> Duration {
        self.latest().pause
    }

    pub fn forget_pauses(&self) {
        self.latest.lock().unwrap().pause = Duration::ZERO;
    }

    /// The most memory that it has had resident.
    pub fn peak_mib(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        let kib: u64 = peak.unwrap().trim_end_matches("kB").trim().parse().unwrap();
        (kib >> 10).max(self.earlier_peak_mib)
    }

    fn log(&self) -> String {
        fs::read_to_string(self.config.with_extension("log")).unwrap()
    }

    /// The last whole line of its log that has `words`, from those on.
    pub fn said(&self, words: &str) -> Option<String> {
        let log = self.log();
        Some(log[log.rfind(words)?..].split_once('\n')?.0.into())
    }

    pub fn print_log(&self) {
        eprintln!(
            "== {}: {:?}\n{}",
            self.config.display(),
            self.latest(),
            self.log()
        );
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
