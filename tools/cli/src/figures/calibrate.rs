//! The simulator's prediction for this machine, beside what real processes do on it.

use std::process::{Command, Stdio};

use alea_sim::{Config, Faults, Network, Workload};

use super::{machine, measure::measure_all};
use crate::failure::{Context, Failure, Outcome};
use crate::terminal::{grouped, say};

const SIZES: [usize; 2] = [4, 7];
const BATCH_SIZE: usize = 16_000;
/// Each simulated transaction stands for this many.
const SCALE: usize = 16;

pub fn execute() -> Outcome {
    let (mut cpu, disk_nanos) = machine::measure()?;
    cpu.disk_nanos = disk_nanos;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let configs = SIZES.map(|replicas| {
        let mut config = Config::new(replicas, Faults::None);
        (config.network, config.workload) = (Network::Loopback, Some(Workload::Saturate));
        (config.batch_size, config.scale) = (Some(BATCH_SIZE / SCALE), SCALE);
        (config.cpu, config.shared_cores) = (Some(cpu), Some(cores));
        config
    });
    let predictions = measure_all("predicting", &configs)?;
    say(format!(
        "{cpu:.3?}\n\nN   simulated tx/s   measured tx/s   error"
    ))?;
    for (replicas, prediction) in SIZES.into_iter().zip(predictions) {
        let (predicted, measured) = (prediction.tx_per_s * SCALE as f64, bench(replicas)?);
        let error = 100.0 * (predicted / measured - 1.0);
        let [predicted, measured] = [predicted, measured].map(|rate| grouped(rate.round() as u64));
        say(format!(
            "{replicas}{predicted:>17}{measured:>16}{error:>+7.0}%"
        ))?;
    }
    Ok(())
}

/// Three batches are in flight, as in the simulator.
fn bench(replicas: usize) -> Outcome<f64> {
    let output = Command::new(std::env::current_exe().context("cannot find this program")?)
        .args(["bench", "--json", "--pipeline=3"])
        .args([
            format!("--replicas={replicas}"),
            format!("--batch-size={BATCH_SIZE}"),
        ])
        .stderr(Stdio::inherit())
        .output()
        .context("cannot start alea bench")?;
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
    let rate = report["tx_per_s"]
        .as_f64()
        .filter(|_| output.status.success());
    rate.ok_or_else(|| Failure::failed("alea bench failed, for the reason above"))
}
