//! The result of a replay, as JSON or as a table with a verdict.

use std::collections::BTreeMap;
use std::fmt;

use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{counted, grouped};
use serde::Serialize;

use crate::output::throughput;

/// Scripts rely on these names. A figure that could not be measured is null.
#[derive(Serialize)]
pub struct Report {
    pub replicas: usize,
    pub tx_size: usize,
    pub cores: String,
    pub replica_cpus: Vec<usize>,
    pub feeder_cpus: Vec<usize>,
    pub duration_s: f64,
    /// The growth of the replica's durable log.
    pub tx_per_s: f64,
    /// The part of that which the replica proposed itself.
    pub proposed_share: Option<f64>,
    pub cpu_s_per_mtx: Option<f64>,
    pub role_cpu_s_per_mtx: BTreeMap<String, f64>,
    pub feeder_cpu_s_per_mtx: Option<f64>,
    pub peak_rss_mib: Option<f64>,
    pub feeder_peak_rss_mib: Option<f64>,
    /// Certificates that the feeder made while measuring, because the prepared ones had run out.
    pub late_proofs: u64,
    /// In the whole run: the transactions in the rounds that the stand-ins decided.
    pub fed: u64,
    pub position: u64,
    /// The position of the replica's latest checkpoint.
    pub checkpoint: Option<u64>,
    /// The names of the counters of what the replica held against the stand-ins.
    pub faults: Vec<String>,
    pub exactly_once: bool,
    /// The replica's counters: their growth while measuring.
    pub counters: BTreeMap<String, u64>,
}

impl Report {
    pub fn verdict(&self) -> Outcome {
        if !self.faults.is_empty() {
            let faults = self.faults.join(", ");
            Err(Failure::failed(format!(
                "the replica found fault with the stand-ins: {faults}"
            )))
        } else if !self.exactly_once {
            Err(Failure::failed(format!(
                "{} transactions were fed, but the log holds {}",
                self.fed, self.position
            )))
        } else if self.tx_per_s == 0.0 {
            Err(Failure::failed("nothing was ordered while measuring").and("Raise --duration."))
        } else {
            Ok(())
        }
    }

    fn cost(&self, seconds: Option<f64>, cpus: &[usize]) -> String {
        seconds.map_or("-".into(), |seconds| {
            let busy = seconds * self.tx_per_s / 1e6;
            let cpus = counted(cpus.len() as u64, "CPU");
            format!("{seconds:.3} s per million transactions, which keeps {busy:.2} of {cpus} busy")
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let figure = |value: Option<f64>| value.map_or("-".into(), |value| format!("{value:.0}"));
        let mut row = |name: &str, value: String| writeln!(formatter, "{name:15}{value}");
        let rate = throughput(self.tx_per_s, self.tx_size);
        let own = figure(self.proposed_share.map(|share| 100.0 * share));
        row(
            "throughput",
            format!("{rate}, {own}% proposed by the replica"),
        )?;
        row("core map", self.cores.clone())?;
        row(
            "replica CPU",
            self.cost(self.cpu_s_per_mtx, &self.replica_cpus),
        )?;
        let roles = self.role_cpu_s_per_mtx.iter();
        let roles = roles.map(|(role, seconds)| format!("{role} {seconds:.3} s"));
        row("CPU by role", roles.collect::<Vec<_>>().join(", "))?;
        row(
            "feeder CPU",
            self.cost(self.feeder_cpu_s_per_mtx, &self.feeder_cpus),
        )?;
        if self.feeder_cpus == self.replica_cpus {
            row("", "taken from the replica, which leaves it no CPU".into())?;
        }
        if self.late_proofs > 0 {
            let proofs = counted(self.late_proofs, "proof");
            row("", format!("including {proofs} beyond those prepared"))?;
        }
        let [replica, feeder] = [self.peak_rss_mib, self.feeder_peak_rss_mib].map(figure);
        row(
            "memory",
            format!("{replica} MiB at the peak in the replica, {feeder} MiB in the feeder"),
        )?;
        let length = counted(self.position, "transaction");
        if self.exactly_once {
            write!(
                formatter,
                "\nThe log holds {length}, exactly as many as were fed."
            )
        } else {
            write!(
                formatter,
                "\nThe log holds {length}, NOT the {} fed.",
                grouped(self.fed)
            )
        }
    }
}
