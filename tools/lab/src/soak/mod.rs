//! `alea soak`: whether anything in a replica wears out.
//!
//! First each port is visited alone. What a replica keeps for a listener that waits is freed by
//! that listener's next connection, so such a leak shows only while the other ports are quiet.
//!
//! Then everything is steady: the load is fixed and far below the peak, visitors come at an even
//! pace, and the deduplication window and the retention are small enough to fill in the first
//! minute. So a replica has no reason to hold more, or do less, late in the run than early.

mod course;
mod events;
mod followers;
mod gauges;
mod probes;
mod relay;
mod report;
mod target;

use std::path::PathBuf;
use std::time::Duration;

use alea_command::failure::{Failure, Outcome};
use alea_command::values;

use crate::output::{or_not_passed, say_report};
use crate::testbed::interruptible;
use crate::testbed::load::rate;

/// More than a 16-bit counter holds.
const CONNECTIONS_ALONE: u64 = 70_000;

/// Check that nothing wears out: a fresh cluster under steady load, connections and reloads
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea soak                       30 minutes, and over 200,000 connections on each port
  alea soak --short               70,000 connections on each port, as fast as they go
  alea soak --duration 8h --connections 3M --json
  alea soak --short --binary old/alea

It begins with up to 70,000 connections to each port in turn, which --duration does not count.
It fails if a replica stops, a visitor gets no proper answer, descriptors are left open, or the logs
differ. Without --short, it also fails if a replica's memory, descriptors or throughput in the last
sixth of the run are not within 10% of the second sixth: minutes 5 to 10 of 30.")]
pub struct Arguments {
    /// How long to run
    #[arg(long, value_name = "SECS", default_value = "1800", value_parser = values::positive_seconds)]
    duration: Duration,
    /// Run only until every kind of event has happened, and judge neither memory nor speed
    #[arg(long, conflicts_with = "duration")]
    short: bool,
    /// How many connections each port must accept [default: 200000 per 30 minutes; 70000 with --short]
    #[arg(long, value_name = "K", value_parser = values::number(1, 1 << 40))]
    connections: Option<usize>,
    /// The steady load
    #[arg(long, value_name = "TX_PER_S", default_value_t = 2000.0, value_parser = rate)]
    rate: f64,
    /// The build of alea that the replicas run [default: this one]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Where to put the temporary data [default: the first of $TMPDIR, /var/tmp and . on a disk]
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// How many connections each port must accept.
struct Connections {
    /// While the other ports are quiet.
    alone: u64,
    under_load: u64,
}

impl Connections {
    fn total(&self) -> u64 {
        self.alone + self.under_load
    }
}

impl Arguments {
    fn connections(&self) -> Connections {
        let given = self.connections.map(|count| count as u64);
        if self.short {
            return Connections {
                alone: given.unwrap_or(CONNECTIONS_ALONE),
                under_load: 4 * probes::CYCLE,
            };
        }
        let under_load = given.unwrap_or((self.duration.as_secs() * 200_000).div_ceil(1800).max(1));
        Connections {
            alone: under_load.min(CONNECTIONS_ALONE),
            under_load,
        }
    }
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let outcome = interruptible(course::run(&arguments)).await;
    let report = or_not_passed(outcome, arguments.json)?;
    say_report(&report, arguments.json)?;
    match report.problems.first() {
        Some(problem) => Err(Failure::failed(format!("the soak failed: {problem}"))),
        None => Ok(()),
    }
}
