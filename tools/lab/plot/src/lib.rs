//! Line charts as self-contained SVG, with their data as CSV.
//!
//! ```
//! use alea_plot::{Axis, Chart};
//!
//! let chart = Chart::new("Latency under load", Axis::linear("load (tx/s)"), Axis::log("p99 (ms)"))
//!     .series("N = 4", [(1e3, 2.0), (1e5, 9.0)]);
//! assert!(chart.svg().unwrap().contains("N = 4"));
//! ```

use std::path::Path;
use std::{fs, io};

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

const SIZE: (u32, u32) = (900, 500);
const FONT: &str = "sans-serif";
/// Okabe and Ito's palette, less its yellow, which is faint on white.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
/// Outlines in pixels, so that series differ without colour too.
const MARKERS: [&[(i32, i32)]; 4] = [
    &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
    &[(0, -6), (5, 4), (-5, 4)],
    &[(0, -6), (5, 0), (0, 6), (-5, 0)],
    &[(0, 6), (5, -4), (-5, -4)],
];

/// A scale, and a label that names its unit.
#[derive(Clone, Debug)]
pub struct Axis {
    label: String,
    logarithmic: bool,
}

impl Axis {
    /// An even scale that includes zero.
    pub fn linear(label: impl Into<String>) -> Self {
        Self {
            label: label.into(),
            logarithmic: false,
        }
    }

    /// A logarithmic scale. Values of zero or less are not drawn.
    pub fn log(label: impl Into<String>) -> Self {
        Self {
            label: label.into(),
            logarithmic: true,
        }
    }

    fn shows(&self, value: f64) -> bool {
        value.abs() < 1e100 && (!self.logarithmic || value > 1e-100)
    }

    fn scale(&self, values: impl Iterator<Item = f64>) -> Scale {
        let bounds = values
            .map(|value| (value, value))
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let (low, high) = bounds.unwrap_or((1.0, 1.0));
        let range = match (self.logarithmic, low.min(0.0), high.max(0.0)) {
            (true, ..) => low / 1.3..high * 1.3,
            (false, low, high) if high - low < 1e-9 => 0.0..1.0,
            (false, low, high) => low * 1.05..high * 1.05,
        };
        Scale {
            range,
            logarithmic: self.logarithmic,
        }
    }
}

/// One type for both kinds of axis, where plotters has two.
struct Scale {
    range: std::ops::Range<f64>,
    logarithmic: bool,
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let [value, low, high] = [*value, self.range.start, self.range.end]
            .map(|value| if self.logarithmic { value.ln() } else { value });
        first + (f64::from(last - first) * (value - low) / (high - low)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        let (low, high) = (self.range.start.log10(), self.range.end.log10());
        if !self.logarithmic || high - low < 0.7 {
            return RangedCoordf64::from(self.range.clone()).key_points(hint);
        }
        let steps: &[f64] = if high - low > 3.5 {
            &[1.0]
        } else {
            &[1.0, 2.0, 5.0]
        };
        (low.floor() as i32..=high.ceil() as i32)
            .flat_map(|power| steps.iter().map(move |step| step * 10f64.powi(power)))
            .filter(|tick| self.range.contains(tick))
            .collect()
    }

    fn range(&self) -> std::ops::Range<f64> {
        self.range.clone()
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

/// Named series of points over two axes.
#[derive(Clone, Debug)]
pub struct Chart {
    title: String,
    x: Axis,
    y: Axis,
    series: Vec<(String, Vec<(f64, f64)>)>,
}

impl Chart {
    /// A chart with no series yet.
    pub fn new(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        Self {
            title: title.into(),
            x,
            y,
            series: Vec::new(),
        }
    }

    /// Adds a line through `points`, in the order given.
    #[must_use]
    pub fn series(
        mut self,
        name: impl Into<String>,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        self.series
            .push((name.into(), points.into_iter().collect()));
        self
    }

    /// Writes `path` twice, with its extension replaced by `svg` and by `csv`.
    pub fn write(&self, path: impl AsRef<Path>) -> io::Result<()> {
        fs::write(path.as_ref().with_extension("csv"), self.csv())?;
        fs::write(path.as_ref().with_extension("svg"), self.svg()?)
    }

    /// A header, then one row per point: its series, x and y.
    pub fn csv(&self) -> String {
        let mut text = format!("series,{},{}\n", cell(&self.x.label), cell(&self.y.label));
        for (name, points) in &self.series {
            text.extend(
                points
                    .iter()
                    .map(|(x, y)| format!("{},{x},{y}\n", cell(name))),
            );
        }
        text
    }

    /// The picture. Points that an axis cannot show are left out.
    pub fn svg(&self) -> io::Result<String> {
        let mut text = String::new();
        self.draw(&mut text).map_err(io::Error::other)?;
        Ok(text)
    }

    fn shown<'a>(&'a self, points: &'a [(f64, f64)]) -> impl Iterator<Item = (f64, f64)> {
        points
            .iter()
            .copied()
            .filter(|&(x, y)| self.x.shows(x) && self.y.shows(y))
    }

    fn draw(&self, text: &mut String) -> Result<(), DrawingAreaErrorKind<io::Error>> {
        let page = SVGBackend::with_string(text, SIZE).into_drawing_area();
        page.fill(&WHITE)?;
        let body = page
            .margin(10, 0, 0, 0)
            .titled(&legible(&self.title), (FONT, 22))?;
        // The legend has its own column, so that it never hides a point.
        let longest = self
            .series
            .iter()
            .map(|(name, _)| name.chars().count())
            .max();
        let legend_width = 50 + 7 * longest.unwrap_or(0).min(40) as u32;
        let (plot, legend) = body.split_horizontally(SIZE.0 - legend_width);
        let all = || {
            self.series
                .iter()
                .flat_map(|(_, points)| self.shown(points))
        };
        let mut chart = ChartBuilder::on(&plot)
            .margin(15)
            .x_label_area_size(45)
            .y_label_area_size(70)
            .build_cartesian_2d(
                self.x.scale(all().map(|p| p.0)),
                self.y.scale(all().map(|p| p.1)),
            )?;
        chart
            .configure_mesh()
            .x_desc(legible(&self.x.label))
            .y_desc(legible(&self.y.label))
            .label_style((FONT, 16))
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.12))
            .draw()?;
        for (index, (name, points)) in self.series.iter().enumerate() {
            let colour = COLOURS[index % COLOURS.len()];
            let marker = || Polygon::new(MARKERS[index % MARKERS.len()], colour);
            chart.draw_series(LineSeries::new(self.shown(points), colour.stroke_width(2)))?;
            chart.draw_series(
                self.shown(points)
                    .map(|point| EmptyElement::at(point) + marker()),
            )?;
            legend.draw(
                &(EmptyElement::at((14, 25 + 22 * index as i32))
                    + PathElement::new([(-12, 0), (12, 0)], colour.stroke_width(2))
                    + marker()
                    + Text::new(legible(name), (20, -5), (FONT, 15))),
            )?;
        }
        page.present()
    }
}

/// plotters escapes markup, but XML has no way to hold control characters.
fn legible(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// Quotes a CSV field if need be, and keeps a spreadsheet from taking it for a formula.
fn cell(text: &str) -> String {
    let guard = if text.starts_with(['=', '+', '-', '@', '\t', '\r']) {
        "'"
    } else {
        ""
    };
    if text.contains([',', '"', '\n', '\r']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text() {
        let chart = Chart::new("<script>\u{1}", Axis::linear("a,\"b\""), Axis::log("x&y"))
            .series("=<b>", [(1.0, 2.5)]);
        let svg = chart.svg().unwrap();
        assert!(
            ["&lt;script&gt;", "x&amp;y", "=&lt;b&gt;"]
                .iter()
                .all(|text| svg.contains(text))
        );
        assert!(!svg.contains("<script") && !svg.contains('\u{1}'));
        assert_eq!(chart.csv(), "series,\"a,\"\"b\"\"\",x&y\n'=<b>,1,2.5\n");
    }

    #[test]
    fn points_that_cannot_be_shown_are_left_out() {
        let chart = || Chart::new("", Axis::linear(""), Axis::log(""));
        let odd = [(f64::NAN, 1.0), (1.0, 0.0), (1.0, f64::INFINITY)];
        assert_eq!(
            chart().series("a", odd).svg().unwrap(),
            chart().series("a", []).svg().unwrap()
        );
    }

    #[test]
    fn a_logarithmic_axis_spaces_decades_evenly() {
        let scale = Scale {
            range: 1.0..100.0,
            logarithmic: true,
        };
        assert_eq!(
            [1.0, 10.0, 100.0].map(|value| scale.map(&value, (200, 0))),
            [200, 100, 0]
        );
        assert_eq!(scale.key_points(10), [1.0, 2.0, 5.0, 10.0, 20.0, 50.0]);
    }
}
