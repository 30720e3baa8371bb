//! `alea bench --sweep`: latency at a series of loads up to the peak.

use std::path::Path;

use alea_command::failure::Outcome;
use alea_command::terminal::{grouped, note, say};
use alea_plot::{Axis, Chart};
use serde_json::json;

use super::report::Report;
use super::{Arguments, bench};
use crate::output::{check_output, write_chart};

/// The offered loads, as parts of the peak.
const LOADS: [f64; 7] = [0.01, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9];

pub async fn execute(arguments: &Arguments, output: &Path) -> Outcome {
    check_output(output)?;
    note(format!("run 1 of {}: finding the peak", LOADS.len() + 1));
    let peak = bench(arguments).await?;
    peak.verdict()?;
    let mut points = Vec::new();
    for (index, load) in LOADS.into_iter().enumerate() {
        note(format!(
            "run {} of {}: {:.0}% of the peak",
            index + 2,
            LOADS.len() + 1,
            100.0 * load
        ));
        let rate = Some((load * peak.tx_per_s).ceil());
        let point = bench(&Arguments {
            rate,
            ..arguments.clone()
        })
        .await?;
        point.verdict()?;
        points.push(point);
    }
    points.push(peak);

    let curve = |latency: fn(&Report) -> Option<f64>| {
        points
            .iter()
            .filter_map(move |point| Some((point.tx_per_s, latency(point)?)))
    };
    let title = format!(
        "{} replicas{}, {}-byte transactions",
        points[0].replicas, arguments.setup.links, arguments.setup.tx_size
    );
    let chart = Chart::new(
        title,
        Axis::linear("throughput (tx/s)"),
        Axis::log("latency (ms)"),
    )
    .series("p50", curve(|point| point.p50_ms))
    .series("p99", curve(|point| point.p99_ms));
    say(if arguments.json {
        json!({ "points": points }).to_string()
    } else {
        table(&points)
    })?;
    write_chart(&chart, output)
}

fn table(points: &[Report]) -> String {
    let row = |point: &Report| {
        let offered = point
            .offered_tx_per_s
            .map_or("saturating".into(), |rate| grouped(rate as u64));
        let [p50, p99] = [point.p50_ms, point.p99_ms].map(|ms| ms.unwrap_or(f64::NAN));
        format!(
            "\n{offered:>12}  {:>14}  {p50:>8.1}  {p99:>8.1}",
            grouped(point.tx_per_s as u64)
        )
    };
    format!(
        "\noffered tx/s  confirmed tx/s    p50 ms    p99 ms{}",
        points.iter().map(row).collect::<String>()
    )
}
