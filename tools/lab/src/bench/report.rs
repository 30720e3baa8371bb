//! The result of a run, as JSON or as a table with a verdict.

use std::collections::BTreeMap;
use std::fmt;

use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{counted, grouped, printable};
use serde::Serialize;

use crate::output::throughput;

/// Scripts rely on these names. A figure that could not be measured is null.
#[derive(Serialize)]
pub struct Report {
    pub protocol: &'static str,
    pub preset: String,
    pub replicas: usize,
    pub tx_size: usize,
    pub offered_tx_per_s: Option<f64>,
    pub duration_s: f64,
    pub tx_per_s: f64,
    pub mean_ms: Option<f64>,
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
    pub max_ms: Option<f64>,
    pub longest_pause_ms: f64,
    pub longest_client_pause_ms: f64,
    #[serde(flatten)]
    pub kill: Option<Kill>,
    #[serde(flatten)]
    pub catch_up: Option<CatchUp>,
    /// From the first vote until the new member was in its epoch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub change_s: Option<f64>,
    pub faulty: Option<String>,
    pub cpu_s_per_mtx: Option<f64>,
    pub client_cpu_s_per_mtx: Option<f64>,
    pub peak_rss_mib: Option<f64>,
    pub sigma: Option<f64>,
    /// In the whole run, warm-up and drain included.
    pub confirmed: u64,
    pub position: u64,
    pub replicas_compared: usize,
    pub logs_identical: bool,
    /// Whether the log is exactly as long as what was confirmed. Known only of a fresh cluster
    /// to which nobody else submits.
    pub exactly_once: Option<bool>,
    /// The replicas' counters: their growth while measuring, summed.
    pub counters: BTreeMap<String, u64>,
}

#[derive(Serialize)]
pub struct Kill {
    pub tx_per_s_before_kill: f64,
    pub tx_per_s_after_kill: f64,
}

#[derive(Serialize)]
pub struct CatchUp {
    /// From resuming the paused replica. Null if the measurement ended first.
    pub catch_up_s: Option<f64>,
    /// Whether its peers had pruned what it missed.
    pub skipped_to_checkpoint: bool,
}

impl Report {
    pub fn verdict(&self) -> Outcome {
        self.check_logs()?;
        if self.p50_ms.is_none() {
            return Err(Failure::failed("nothing was confirmed while measuring")
                .and("Raise --duration or --rate."));
        }
        Ok(())
    }

    pub fn check_logs(&self) -> Outcome {
        if !self.logs_identical {
            Err(Failure::failed(
                "the replicas did not all end with the same position and log hash",
            ))
        } else if self.exactly_once == Some(false) {
            Err(Failure::failed(format!(
                "{} transactions were confirmed, but the log holds {}",
                self.confirmed, self.position
            )))
        } else {
            Ok(())
        }
    }

    /// The counters named `prefix` and something, by that something.
    fn family<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, f64)> {
        self.counters
            .iter()
            .filter_map(move |(name, count)| Some((name.strip_prefix(prefix)?, *count as f64)))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let figure = |value: Option<f64>, decimals: usize| {
            value.map_or("-".into(), |value| format!("{value:.decimals$}"))
        };
        let rate = |rate: f64| format!("{} tx/s", grouped(rate.round() as u64));
        let mut row = |name: &str, value: String| {
            if value.is_empty() {
                Ok(())
            } else {
                writeln!(formatter, "{name:15}{value}")
            }
        };

        row("throughput", throughput(self.tx_per_s, self.tx_size))?;
        if let Some(kill) = &self.kill {
            let [before, after] = [kill.tx_per_s_before_kill, kill.tx_per_s_after_kill].map(rate);
            row("", format!("{before} before the kill, {after} after"))?;
        }
        if let Some(catch_up) = &self.catch_up {
            let time = catch_up
                .catch_up_s
                .map_or("not while measuring".into(), |seconds| {
                    format!("{seconds:.1} s after resuming")
                });
            let way = if catch_up.skipped_to_checkpoint {
                ", skipping to a checkpoint"
            } else {
                ""
            };
            row("caught up", time + way)?;
        }
        if let Some(seconds) = self.change_s {
            row("replaced", format!("{seconds:.1} s after the first vote"))?;
        }
        let faults = self
            .family("faults.")
            .filter_map(|(name, _)| name.split_once('.'));
        let faults = faults.map(|(peer, fault)| printable(&format!("{fault} by replica {peer}")));
        row("faults seen", faults.collect::<Vec<_>>().join(", "))?;
        let [mean, p50, p99, max] =
            [self.mean_ms, self.p50_ms, self.p99_ms, self.max_ms].map(|ms| figure(ms, 1));
        row(
            "latency",
            format!("mean {mean} ms, p50 {p50} ms, p99 {p99} ms, max {max} ms"),
        )?;
        row(
            "longest pause",
            format!(
                "{:.0} ms, and {:.0} ms for any one client",
                self.longest_pause_ms, self.longest_client_pause_ms
            ),
        )?;
        let [replicas, clients] =
            [self.cpu_s_per_mtx, self.client_cpu_s_per_mtx].map(|seconds| figure(seconds, 2));
        row(
            "CPU",
            format!(
                "{replicas} s per million transactions in all replicas, {clients} s in the clients"
            ),
        )?;
        let shares = |prefix| {
            let total: f64 = self.family(prefix).map(|(_, ns)| ns).sum();
            let parts = self.family(prefix).filter(|(_, ns)| *ns > 0.0);
            let share = |(name, ns)| format!("{} {:.0}%", printable(name), 100.0 * ns / total);
            Vec::from_iter(parts.map(share)).join(", ")
        };
        row("CPU by role", shares("cpu_ns."))?;
        row("limited by", shares("limited_ns."))?;
        let stages = self.family("stage_ns.").filter_map(|(stage, ns)| {
            let count = self
                .counters
                .get(&format!("stage_count.{stage}"))
                .filter(|&&count| count > 0)?;
            Some(format!(
                "{} {:.2} ms",
                printable(stage),
                ns / *count as f64 / 1e6
            ))
        });
        row("mean by stage", stages.collect::<Vec<_>>().join(", "))?;
        if let Some(peak) = self.peak_rss_mib {
            row(
                "memory",
                format!("{peak:.0} MiB at the peak, in the largest replica"),
            )?;
        }
        row(
            "sigma",
            format!("{} agreements per batch", figure(self.sigma, 2)),
        )?;

        let replicas = counted(self.replicas_compared as u64, "replica");
        let length = counted(self.position, "transaction");
        match (self.logs_identical, self.exactly_once) {
            (false, _) => write!(formatter, "\nLogs NOT identical among {replicas}."),
            (true, Some(true)) => write!(
                formatter,
                "\nLogs identical on {replicas}: {length}, exactly as many as were confirmed."
            ),
            (true, _) => write!(formatter, "\nLogs identical on {replicas}: {length}."),
        }
    }
}
