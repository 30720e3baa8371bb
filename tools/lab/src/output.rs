//! Reports to standard output, and charts to files.

use std::fmt::Display;
use std::path::Path;

use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{grouped, note, quoted, say};
use alea_plot::Chart;
use serde::Serialize;

/// Prints one JSON object, or else text that a blank line sets off from the progress above it.
pub fn say_report(report: &(impl Serialize + Display), json: bool) -> Outcome {
    say(match json {
        true => serde_json::to_string(report).context("cannot write JSON")?,
        false => format!("\n{report}"),
    })
}

/// Such as `20,000 tx/s (5.0 MB/s)`.
pub fn throughput(tx_per_s: f64, tx_size: usize) -> String {
    let (count, bytes) = (tx_per_s.round() as u64, tx_per_s * tx_size as f64);
    format!("{} tx/s ({:.1} MB/s)", grouped(count), bytes / 1e6)
}

/// Passes on the outcome of a check. With `json`, one that broke off still prints an object.
pub fn or_not_passed<T>(outcome: Outcome<T>, json: bool) -> Outcome<T> {
    if json && outcome.is_err() {
        say(serde_json::json!({ "passed": false }))?;
    }
    outcome
}

/// Refuses a place that cannot be written, before minutes are spent on filling it.
pub fn check_output(output: &Path) -> Outcome {
    let directory = output.parent().unwrap_or(Path::new("."));
    tempfile::NamedTempFile::new_in(directory)
        .map(drop)
        .map_err(|cause| {
            Failure::usage(format!("cannot write {}: {}", quoted(output), cause.kind()))
                .and("Name another place with --output.")
        })
}

pub fn write_chart(chart: &Chart, output: &Path) -> Outcome {
    chart
        .write(output)
        .context(&format!("cannot write {}", quoted(output)))?;
    let [svg, csv] = ["svg", "csv"].map(|extension| quoted(&output.with_extension(extension)));
    note(format!("Wrote {svg} and {csv}."));
    Ok(())
}
