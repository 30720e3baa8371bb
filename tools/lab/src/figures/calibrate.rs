//! The simulator's prediction for this machine, beside what real processes do on it.

use std::process::{Command, Stdio};

use alea_command::children::this_program;
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{grouped, note, say};
use alea_sim::{Config, Faults, Network, Workload};

use super::{machine, measure::measure_all};

const SIZES: [usize; 2] = [4, 7];
const BATCH_SIZE: usize = 16_000;
/// Each simulated transaction stands for this many.
const SCALE: usize = 16;

/// A machine's speed drifts, so each round measures the costs anew, right before the processes.
const ROUNDS: usize = 3;

pub fn execute() -> Outcome {
    let mut rounds = SIZES.map(|_| Vec::new());
    for _ in 0..ROUNDS {
        for (replicas, results) in SIZES.into_iter().zip(&mut rounds) {
            let (predicted, measured) = (predict(replicas)?, bench(replicas)?);
            results.push((predicted, measured, 100.0 * (predicted / measured - 1.0)));
        }
    }
    say("N   simulated tx/s   measured tx/s   error   in all rounds")?;
    for (replicas, mut results) in SIZES.into_iter().zip(rounds) {
        results.sort_by(|a, b| a.2.total_cmp(&b.2));
        let (predicted, measured, error) = results[ROUNDS / 2];
        let (least, most) = (results[0].2, results[ROUNDS - 1].2);
        let [predicted, measured] = [predicted, measured].map(|rate| grouped(rate.round() as u64));
        say(format!(
            "{replicas}{predicted:>17}{measured:>16}{error:>+7.0}%   {least:+.0}% to {most:+.0}%"
        ))?;
    }
    Ok(())
}

/// From the costs of single operations alone.
fn predict(replicas: usize) -> Outcome<f64> {
    let (mut cpu, disk_nanos) = machine::measure()?;
    cpu.disk_nanos = disk_nanos;
    note(format!("{cpu:.3?}"));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut config = Config::new(replicas, Faults::None);
    (config.network, config.workload) = (Network::Loopback, Some(Workload::Saturate));
    (config.batch_size, config.scale) = (Some(BATCH_SIZE / SCALE), SCALE);
    (config.cpu, config.shared_cores) = (Some(cpu), Some(cores));
    Ok(measure_all("predicting", &[config])?[0].tx_per_s * SCALE as f64)
}

/// The pipeline is full, as in the simulator, and the next batches are ready. The warm-up outlasts
/// the first touch of all that memory.
fn bench(replicas: usize) -> Outcome<f64> {
    let output = Command::new(this_program()?)
        .args(["bench", "--json", "--in-flight=24MiB"])
        .args(["--warmup=4", "--duration=8"])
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
