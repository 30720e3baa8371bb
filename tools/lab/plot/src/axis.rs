//! Scales, and where their ticks go.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

/// The part of an axis that lies beyond each of its outer ticks, so that markers there are whole.
const MARGIN: f64 = 0.03;
const LINEAR_STEPS_MAX: f64 = 8.0;

/// A scale, and a label that names its unit. Its ticks enclose every value that is drawn.
#[derive(Clone, Debug)]
pub struct Axis {
    pub(crate) label: String,
    logarithmic: bool,
    ticks_at_values: bool,
}

impl Axis {
    /// An even scale that includes zero.
    pub fn linear(label: impl Into<String>) -> Self {
        Self {
            label: label.into(),
            logarithmic: false,
            ticks_at_values: false,
        }
    }

    /// A logarithmic scale, which the picture marks as one. Values of zero or less are not drawn.
    pub fn log(label: impl Into<String>) -> Self {
        Self {
            logarithmic: true,
            ..Self::linear(label)
        }
    }

    /// Puts a tick at each value that is drawn, in place of round numbers. It suits a few values
    /// that the series share, such as the sizes that were measured.
    #[must_use]
    pub fn ticks_at_values(mut self) -> Self {
        self.ticks_at_values = true;
        self
    }

    pub(crate) fn caption(&self) -> String {
        let mark = if self.logarithmic { ", log scale" } else { "" };
        format!("{}{mark}", self.label)
    }

    pub(crate) fn shows(&self, value: f64) -> bool {
        value.abs() < 1e100 && (!self.logarithmic || value > 1e-100)
    }

    pub(crate) fn scale(&self, values: impl Iterator<Item = f64>) -> Scale {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        values.dedup();
        if values.is_empty() {
            values.push(1.0);
        }
        let (low, high) = (values[0], values[values.len() - 1]);
        let ticks = match (self.ticks_at_values, self.logarithmic) {
            (true, _) => values,
            (false, true) => log_ticks(low, high),
            (false, false) => linear_ticks(low.min(0.0), high.max(0.0)),
        };
        Scale {
            ticks,
            logarithmic: self.logarithmic,
        }
    }
}

fn linear_ticks(low: f64, high: f64) -> Vec<f64> {
    let high = if high - low < 1e-9 { 1.0 } else { high };
    let least = (high - low) / LINEAR_STEPS_MAX;
    let decade = 10f64.powf(least.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|step| step * decade);
    let step = steps.find(|&step| step >= least).unwrap_or(10.0 * decade);
    let counts = (low / step).floor() as i32..=(high / step).ceil() as i32;
    counts.map(|count| f64::from(count) * step).collect()
}

fn log_ticks(low: f64, high: f64) -> Vec<f64> {
    let steps: &[f64] = match (high / low).log10() {
        ..0.7 => &[1.0, 1.5, 2.0, 3.0, 5.0, 7.0],
        ..3.5 => &[1.0, 2.0, 5.0],
        _ => &[1.0],
    };
    // A decade to spare on each side, since the logarithms are rounded.
    let powers = low.log10().floor() as i32 - 1..=high.log10().ceil() as i32 + 1;
    let decade = |power| steps.iter().map(move |step| step * 10f64.powi(power));
    let ticks = Vec::from_iter(powers.flat_map(decade));
    let first = ticks.partition_point(|&tick| tick <= low) - 1;
    ticks[first..=ticks.partition_point(|&tick| tick < high)].to_vec()
}

/// One type for both kinds of axis, where plotters has two.
pub(crate) struct Scale {
    /// In rising order, and at least one.
    ticks: Vec<f64>,
    logarithmic: bool,
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let [value, low, high] = [*value, self.range().start, self.range().end]
            .map(|value| if self.logarithmic { value.ln() } else { value });
        let part = match high > low {
            true => (value - low) / (high - low),
            false => 0.5,
        };
        first + (f64::from(last - first) * (MARGIN + part * (1.0 - 2.0 * MARGIN))).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.clone()
    }

    fn range(&self) -> Range<f64> {
        self.ticks[0]..self.ticks[self.ticks.len() - 1]
    }
}

impl ValueFormatter<f64> for Scale {
    fn format(value: &f64) -> String {
        let (value, suffix) = match value.abs() {
            1e6.. => (value / 1e6, "M"),
            1e4.. => (value / 1e3, "k"),
            _ => (*value, ""),
        };
        format!("{}{suffix}", (value * 1e6).round() / 1e6 + 0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ticks(axis: Axis, values: &[f64]) -> Vec<f64> {
        axis.scale(values.iter().copied()).ticks
    }

    #[test]
    fn a_logarithmic_axis_spaces_decades_evenly() {
        let scale = Axis::log("").scale([1.0, 100.0].into_iter());
        let pixels = [1.0, 10.0, 100.0].map(|value| scale.map(&value, (200, 0)));
        assert_eq!(pixels, [194, 100, 6]);
        assert_eq!(scale.ticks, [1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0]);
    }

    #[test]
    fn the_last_tick_reaches_the_peak() {
        assert_eq!(ticks(Axis::log(""), &[16.0, 648e3]).last(), Some(&1e6));
        assert_eq!(
            ticks(Axis::log(""), &[146.0, 202.0]),
            [100.0, 150.0, 200.0, 300.0]
        );
        assert_eq!(ticks(Axis::linear(""), &[5.0, 546.0]).last(), Some(&600.0));
    }

    #[test]
    fn ticks_can_be_at_the_measured_sizes() {
        let axis = Axis::log("").ticks_at_values();
        assert_eq!(ticks(axis, &[4.0, 7.0, 128.0, 4.0]), [4.0, 7.0, 128.0]);
    }
}
