//! What a soak found, and whether that is a pass.

use std::collections::BTreeMap;
use std::fmt;

use alea_command::terminal::grouped;
use serde::Serialize;

use super::events::Event;
use super::gauges::Period;

/// How far a figure of the late period may be from that of the early one.
const DRIFT_MAX: f64 = 0.1;

type Figure = (&'static str, fn(&Period) -> f64);

const JUDGED: [Figure; 3] = [
    ("memory in MiB", |period| period.rss_mib),
    ("descriptors", |period| period.descriptors),
    ("transactions a second", |period| period.tx_per_s),
];
/// It depends on what else the machine does, so it is only shown.
const CPU: Figure = ("CPU in percent", |period| period.cpu_percent);

#[derive(Serialize)]
pub struct Report {
    pub passed: bool,
    pub problems: Vec<String>,
    pub duration_s: f64,
    pub offered_tx_per_s: f64,
    /// Of the load and the HTTP submissions.
    pub confirmed: u64,
    pub logs_identical: bool,
    pub exactly_once: bool,
    pub replicas: Vec<ReplicaReport>,
}

#[derive(Serialize)]
pub struct ReplicaReport {
    pub id: u16,
    pub early: Option<Period>,
    pub late: Option<Period>,
    /// With no visitor, and not counting the files that the log keeps.
    pub idle_descriptors_before: usize,
    pub idle_descriptors_after: usize,
    pub events: BTreeMap<Event, u64>,
}

/// The figures that differ too much between the periods.
pub fn drifts(early: &Period, late: &Period) -> Vec<String> {
    let drift = |(name, figure): Figure| {
        let (early, late) = (figure(early), figure(late));
        ((late - early).abs() > DRIFT_MAX * early)
            .then(|| format!("{name} went from {early:.1} to {late:.1}"))
    };
    JUDGED.into_iter().filter_map(drift).collect()
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |name: &str, cell: &dyn Fn(&ReplicaReport) -> String| {
            let cells = self.replicas.iter().map(|r| format!("{:>11}", cell(r)));
            writeln!(out, "{name:34}{}", String::from_iter(cells))
        };
        row("", &|replica| format!("replica {}", replica.id))?;
        for (event, name) in Event::ALL {
            row(name, &|replica| grouped(replica.events[&event]))?;
        }
        row("idle descriptors, before", &|replica| {
            replica.idle_descriptors_before.to_string()
        })?;
        row("  after", &|replica| {
            replica.idle_descriptors_after.to_string()
        })?;
        let periods = |replica: &ReplicaReport| replica.early.zip(replica.late);
        if let Some((early, late)) = self.replicas.first().and_then(periods) {
            let span = |period: Period| format!("{:.0} to {:.0} s", period.from_s, period.to_s);
            for (name, figure) in JUDGED.into_iter().chain([CPU]) {
                let show = |period: Option<Period>| {
                    period.map_or("-".into(), |period| format!("{:.1}", figure(&period)))
                };
                row(name, &|_| String::new())?;
                row(&format!("  {}", span(early)), &|r| show(r.early))?;
                row(&format!("  {}", span(late)), &|r| show(r.late))?;
            }
        }
        write!(
            out,
            "\nNo replica stopped in {:.0} s. {} transactions were confirmed{}. The logs {}.",
            self.duration_s,
            grouped(self.confirmed),
            if self.exactly_once {
                ", each ordered once"
            } else {
                ""
            },
            if self.logs_identical {
                "are identical"
            } else {
                "DIFFER"
            },
        )?;
        match self.passed {
            true => write!(out, "\nPassed."),
            false => (self.problems.iter()).try_for_each(|line| write!(out, "\nFailed: {line}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::gauges::Sample;
    use super::*;

    /// The drifts of a run of 60 s in which memory, descriptors and speed change by these factors
    /// half way.
    fn drifts_with([memory, descriptors, speed]: [f64; 3]) -> Vec<String> {
        let sample = |second: u64| {
            let scaled = |base: f64, factor: f64| if second < 30 { base } else { base * factor };
            Sample {
                at: Duration::from_secs(second),
                rss_bytes: scaled(100.0, memory) as u64 * (1 << 20),
                descriptors: scaled(100.0, descriptors) as usize,
                cpu_seconds: 0.0,
                position: 100 * second.min(30)
                    + scaled(100.0, speed) as u64 * second.saturating_sub(30),
            }
        };
        let samples = Vec::from_iter((0..60).map(sample));
        let [early, late] = [10, 50].map(|from| {
            let span = Duration::from_secs(from)..Duration::from_secs(from + 10);
            Period::over(&samples, span).unwrap()
        });
        drifts(&early, &late)
    }

    #[test]
    fn a_figure_that_moves_by_more_than_a_tenth_fails_the_soak() {
        assert!(drifts_with([1.09, 1.09, 0.91]).is_empty());
        assert_eq!(
            drifts_with([1.25, 1.125, 0.75]),
            [
                "memory in MiB went from 100.0 to 125.0",
                "descriptors went from 100.0 to 112.0",
                "transactions a second went from 100.0 to 75.0"
            ]
        );
    }
}
