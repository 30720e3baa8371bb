//! `alea tune`: the batch size, pipeline depth and core map with the most throughput under a p99.
//!
//! It changes one setting at a time and keeps what is better. A setting's score is the highest
//! throughput of any of its runs that met the bound: first saturating, then at bisected rates.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{grouped, note, say};
use alea_command::values;
use alea_config::{BATCH_SIZE_DEFAULT, PIPELINE_DEFAULT};
use alea_plot::{Axis, Chart};
use clap::builder::ArgPredicate;
use serde::Serialize;
use serde_json::json;

use crate::bench::{self, bench};
use crate::output::{check_output, write_chart};
use crate::testbed::shape::Shape;
use crate::testbed::{Setup, interruptible};

const BATCH_SIZES: [usize; 4] = [4096, 1024, 65_536, 256];
/// A replica adapts within its pipeline, so these are ways of holding it back.
const PIPELINES: [usize; 3] = [1, 2, 4];
/// The most runs of one setting below its peak.
const BISECTIONS: usize = 3;
/// How much better a setting must be to replace another. Less is within the noise of short runs.
const MARGIN: f64 = 1.03;

/// Search for the settings with the most throughput under a bound on latency
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea tune --p99-ms 100
  alea tune --p99-ms 1000 --network 50 --budget 600
  alea tune --p99-ms 20 --tx-size 1KiB --budget 600 --output tuning/small

All replicas run on this machine and share its CPUs and disk, so keep it otherwise idle.
Each run has a throwaway cluster, which keeps only the last 1 GiB of its log.")]
pub struct Arguments {
    /// The highest acceptable 99th percentile of latency
    #[arg(long, value_name = "MS", default_value_t = 250.0, value_parser = milliseconds)]
    p99_ms: f64,
    /// Start no further run after this long
    #[arg(long, value_name = "SECS", default_value = "180", value_parser = values::positive_seconds)]
    budget: Duration,
    /// How long to measure each run, after warming up for half as long [default: 3, or 10 with --network]
    #[arg(long, value_name = "SECS", default_value = "3", hide_default_value = true, default_value_if("network", ArgPredicate::IsPresent, "10"), value_parser = values::positive_seconds)]
    duration: Duration,
    #[command(flatten)]
    setup: Setup,
    /// Write the plot to NAME.svg and its points to NAME.csv
    #[arg(long, value_name = "NAME", default_value = "alea-tune")]
    output: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

fn milliseconds(text: &str) -> Result<f64, String> {
    let with_unit = || Some(values::seconds(text).ok()?.as_secs_f64() * 1e3);
    let bare = values::fractional(text);
    let bound = bare
        .or_else(with_unit)
        .filter(|bound| (1e-3..=1e7).contains(bound));
    bound.ok_or("give milliseconds from 0.001 to 1e7, or a time such as 1.5s".into())
}

#[derive(Clone, Copy, PartialEq, Serialize)]
struct Setting {
    batch_size: usize,
    pipeline: usize,
    #[serde(skip)]
    shape: Shape,
}

impl Setting {
    const DEFAULT: Self = Self {
        batch_size: BATCH_SIZE_DEFAULT,
        pipeline: PIPELINE_DEFAULT,
        shape: Shape::Auto,
    };

    fn cores(self, replicas: usize) -> String {
        self.shape.map(0, replicas)
    }
}

#[derive(Clone, Copy, Serialize)]
struct Point {
    tx_per_s: f64,
    p99_ms: f64,
}

#[derive(Serialize)]
struct Trial {
    #[serde(flatten)]
    setting: Setting,
    cores: String,
    runs: Vec<Point>,
}

struct Search<'a> {
    arguments: &'a Arguments,
    started: Instant,
    trials: Vec<Trial>,
    best: Option<(Setting, Point)>,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    check_output(&arguments.output)?;
    let mut search = Search {
        arguments: &arguments,
        started: Instant::now(),
        trials: Vec::new(),
        best: None,
    };
    interruptible(search.run()).await?;
    write_chart(&search.chart(), &arguments.output)?;
    let Some((setting, Point { tx_per_s, p99_ms })) = search.best else {
        let runs = search.trials.iter().flat_map(|trial| &trial.runs);
        let lowest = runs.map(|run| run.p99_ms).fold(f64::INFINITY, f64::min);
        return Err(Failure::failed(format!(
            "no run had a p99 under {} ms; the lowest was {lowest:.1} ms",
            arguments.p99_ms
        ))
        .and("Raise --p99-ms or --budget."));
    };
    let (batch_size, pipeline) = (setting.batch_size, setting.pipeline);
    let cores = setting.cores(arguments.setup.replicas);
    if arguments.json {
        return say(json!({
            "batch_size": batch_size, "pipeline": pipeline, "cores": cores,
            "tx_per_s": tx_per_s, "p99_ms": p99_ms, "trials": search.trials,
        }));
    }
    say(format!(
        "# For replica.toml: {} tx/s with a p99 of {p99_ms:.1} ms.\nbatch_size = {batch_size}\npipeline = {pipeline}\n\
         # Replica 0's CPUs here. Replicas that share a machine each need their own.\ncores = \"{cores}\"",
        grouped(tx_per_s as u64),
    ))
}

impl Search<'_> {
    async fn run(&mut self) -> Outcome {
        self.evaluate(|_| {}).await?;
        for batch_size in BATCH_SIZES {
            self.evaluate(|it| it.batch_size = batch_size).await?;
        }
        for pipeline in PIPELINES {
            self.evaluate(|it| it.pipeline = pipeline).await?;
        }
        for shape in Shape::OTHERS {
            self.evaluate(|it| it.shape = shape).await?;
        }
        if self.is_out_of_time() {
            note("The budget is spent. A larger --budget may try more settings.");
        }
        Ok(())
    }

    fn is_out_of_time(&self) -> bool {
        !self.trials.is_empty() && self.started.elapsed() > self.arguments.budget
    }

    /// Tries the best setting so far, with one `change`.
    async fn evaluate(&mut self, change: impl FnOnce(&mut Setting)) -> Outcome {
        let mut setting = self.best.map_or(Setting::DEFAULT, |(best, _)| best);
        change(&mut setting);
        let cores = setting.cores(self.arguments.setup.replicas);
        let is_same = |trial: &Trial| {
            (
                trial.setting.batch_size,
                trial.setting.pipeline,
                &trial.cores,
            ) == (setting.batch_size, setting.pipeline, &cores)
        };
        if self.is_out_of_time() || self.trials.iter().any(is_same) {
            return Ok(());
        }
        note(format!(
            "B {}, pipeline {}, {cores}",
            setting.batch_size, setting.pipeline
        ));
        let peak = self.measure(setting, None).await?;
        self.trials.push(Trial {
            setting,
            cores,
            runs: Vec::new(),
        });
        if self.record(setting, peak) {
            return Ok(());
        }
        // Rates below the best so far cannot win, so they are not tried.
        let mut rates = self.best.map_or(0.0, |(_, best)| best.tx_per_s * MARGIN)..peak.tx_per_s;
        for _ in 0..BISECTIONS {
            if rates.end <= rates.start * MARGIN || self.is_out_of_time() {
                break;
            }
            let rate = rates.start.midpoint(rates.end).ceil();
            let point = self.measure(setting, Some(rate)).await?;
            if self.record(setting, point) {
                rates.start = rate;
            } else {
                rates.end = rate;
            }
        }
        Ok(())
    }

    /// Adds a run to the last trial, and says whether it met the bound.
    fn record(&mut self, setting: Setting, point: Point) -> bool {
        self.trials
            .last_mut()
            .expect("a trial has begun")
            .runs
            .push(point);
        let met = point.p99_ms <= self.arguments.p99_ms;
        let beats = |(other, best): (Setting, Point)| {
            point.tx_per_s > best.tx_per_s * if other == setting { 1.0 } else { MARGIN }
        };
        if met && self.best.is_none_or(beats) {
            self.best = Some((setting, point));
        }
        met
    }

    async fn measure(&self, setting: Setting, rate: Option<f64>) -> Outcome<Point> {
        let arguments = self.arguments;
        let report = bench(&bench::Arguments {
            setup: arguments.setup.clone(),
            duration: arguments.duration,
            warmup: arguments.duration / 2,
            rate,
            batch_size: Some(setting.batch_size),
            pipeline: Some(setting.pipeline),
            shape: setting.shape,
            quiet: true,
            ..Default::default()
        })
        .await?;
        report.check_logs()?;
        let point = Point {
            tx_per_s: report.tx_per_s,
            p99_ms: report.p99_ms.unwrap_or(f64::INFINITY),
        };
        note(format!(
            "  {:4.0} s of {:.0}  {:>10} tx/s  p99 {:.1} ms{}",
            self.started.elapsed().as_secs_f64(),
            arguments.budget.as_secs_f64(),
            grouped(point.tx_per_s as u64),
            point.p99_ms,
            if rate.is_none() { ", saturating" } else { "" },
        ));
        Ok(point)
    }

    fn chart(&self) -> Chart {
        let bound = self.arguments.p99_ms;
        let title = format!("Settings tried for a p99 under {bound} ms");
        let mut chart = Chart::new(
            title,
            Axis::linear("throughput (tx/s)"),
            Axis::log("p99 latency (ms)"),
        );
        let mut highest: f64 = 0.0;
        for Trial { setting, runs, .. } in &self.trials {
            let mut points: Vec<_> = runs.iter().map(|run| (run.tx_per_s, run.p99_ms)).collect();
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            highest = highest.max(points.last().map_or(0.0, |point| point.0));
            let name = format!(
                "B {}, pipeline {}, {}",
                setting.batch_size,
                setting.pipeline,
                setting.shape.name()
            );
            chart = chart.series(name, points);
        }
        chart.series("the bound", [(0.0, bound), (highest, bound)])
    }
}
