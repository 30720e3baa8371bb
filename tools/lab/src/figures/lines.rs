//! From results to line charts.

use alea_command::failure::{Context, Outcome};
use alea_plot::{Axis, Chart};

use super::claims::{Claim, Curves};
use super::measure::Measured;
use super::page::Figure;

/// A contender's name, and its results by x.
pub type Series = (&'static str, Vec<(f64, Measured)>);

/// What a line chart shows of each result.
pub struct Lines {
    pub x: Axis,
    pub y: &'static str,
    pub point: fn(f64, &Measured) -> (f64, f64),
}

impl Lines {
    pub fn against_size(y: &'static str, point: fn(f64, &Measured) -> (f64, f64)) -> Self {
        let x = Axis::log("replicas N").ticks_at_values();
        Self { x, y, point }
    }

    pub fn throughput() -> Self {
        Self::against_size("tx/s", |x, run| (x, run.scale * run.tx_per_s))
    }

    pub fn latency() -> Self {
        Self::against_size("median latency (ms)", |x, run| (x, run.p50_ms))
    }

    pub fn messages() -> Self {
        Self::against_size("messages", |x, run| (x, run.messages_per_batch))
    }

    /// Draws `series`, and judges the paper's claims on the very points that are drawn.
    pub fn plot(
        self,
        [name, title, note]: [&str; 3],
        series: &[Series],
        judge: fn(&Curves) -> Vec<Claim>,
    ) -> Outcome<Figure> {
        let rounded = |(x, measured): &(f64, Measured)| {
            let (x, y) = (self.point)(*x, measured);
            (x.round(), (y * 100.0).round() / 100.0)
        };
        let curve = |(name, results): &Series| (*name, results.iter().map(rounded).collect());
        let curves = Curves(series.iter().map(curve).collect());
        let claims = judge(&curves);
        let mut chart = Chart::new(format!("{title} (simulated)"), self.x, Axis::log(self.y));
        for (name, points) in curves.0 {
            chart = chart.series(name, points);
        }
        Ok(Figure {
            name: name.into(),
            note: note.into(),
            claims,
            csv: chart.csv(),
            svg: chart.svg().context("cannot draw a chart")?,
        })
    }
}
