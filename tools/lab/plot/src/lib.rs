//! Line charts as self-contained SVG, with their data as CSV.
//!
//! ```
//! use alea_plot::{Axis, Chart};
//!
//! let chart = Chart::new("Latency under load", Axis::linear("load (tx/s)"), Axis::log("p99 (ms)"))
//!     .series("N = 4", [(1e3, 2.0), (1e5, 9.0)]);
//! assert!(chart.svg().unwrap().contains("N = 4"));
//! ```

mod axis;
mod overlap;

use std::path::Path;
use std::{fs, io};

use plotters::element::DashedPathElement;
use plotters::prelude::*;

pub use axis::Axis;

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
/// How much of each dash shows, in pixels, of every line in a pile.
const DASH: i32 = 6;
/// Outlines in pixels, so that series differ without colour too.
const MARKERS: [&[(i32, i32)]; 4] = [
    &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
    &[(0, -6), (5, 4), (-5, 4)],
    &[(0, -6), (5, 0), (0, 6), (-5, 0)],
    &[(0, 6), (5, -4), (-5, -4)],
];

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
        let legend_width = 75 + 7 * longest.unwrap_or(0).min(40) as u32;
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
            .x_desc(legible(&self.x.caption()))
            .y_desc(legible(&self.y.caption()))
            .label_style((FONT, 16))
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.12))
            .draw()?;
        let pixels = |points| self.shown(points).map(|at| chart.backend_coord(&at));
        let lines = Vec::from_iter(self.series.iter().map(|each| pixels(&each.1).collect()));
        let layers = overlap::layers(&lines);
        let period = DASH * (1 + layers.iter().max().unwrap_or(&0));
        let (left, top) = legend.get_base_pixel();
        for (index, (name, _)) in self.series.iter().enumerate() {
            let colour = COLOURS[index % COLOURS.len()];
            let (pen, gap) = (colour.stroke_width(2), DASH * layers[index]);
            let (x, y) = (left + 24, top + 25 + 22 * index as i32);
            // Dashes start anew at each point, which keeps those of a pile in step.
            for ends in lines[index]
                .windows(2)
                .chain([&[(x - 21, y), (x + 21, y)][..]])
            {
                match gap {
                    0 => page.draw(&PathElement::new(ends, pen))?,
                    _ => page.draw(&DashedPathElement::new(
                        ends.to_vec(),
                        period - gap,
                        gap,
                        pen,
                    ))?,
                }
            }
            for &at in lines[index].iter().chain([&(x, y)]) {
                let halves = 2 + overlap::markers_at(at, &lines[..index]) as i32;
                let corners = MARKERS[index % MARKERS.len()];
                let outline = (corners.iter().chain(&corners[..2]))
                    .map(|(x, y)| (at.0 + x * halves / 2, at.1 + y * halves / 2));
                page.draw(&PathElement::new(Vec::from_iter(outline), pen))?;
            }
            page.draw(&Text::new(legible(name), (x + 28, y - 5), (FONT, 15)))?;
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
    fn only_the_picture_marks_a_logarithmic_axis() {
        let chart = Chart::new("", Axis::linear("load"), Axis::log("p99"));
        let svg = chart.svg().unwrap();
        assert!(svg.contains("p99, log scale") && !svg.contains("load, log scale"));
        assert_eq!(chart.csv(), "series,load,p99\n");
    }
}
