//! The report, and the one figure that is not a line chart. All their text is this program's own.

use alea_command::terminal::grouped;

use super::experiments::Setup;

const COLOURS: [&str; 3] = ["#0072b2", "#d55e00", "#009e73"];

pub struct Figure {
    pub name: &'static str,
    pub claim: &'static str,
    pub csv: String,
    pub svg: String,
}

/// For each row, its throughput in three cases, and how the other two differ from the first.
pub fn bars(
    name: &'static str,
    claim: &'static str,
    title: &str,
    cases: [&str; 3],
    rows: &[(&str, [f64; 3])],
) -> Figure {
    let mut csv = String::from("series,case,tx/s\n");
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"900\" height=\"500\" viewBox=\"0 0 900 500\" \
         font-family=\"sans-serif\" font-size=\"13\">\n<rect width=\"900\" height=\"500\" fill=\"white\"/>\n\
         <text x=\"450\" y=\"28\" font-size=\"18\" text-anchor=\"middle\">{title}</text>\n"
    );
    let most = rows.iter().flat_map(|row| row.1).fold(1.0, f64::max);
    for (row, (series, values)) in rows.iter().enumerate() {
        let top = 55 + 88 * row;
        svg += &format!(
            "<text x=\"15\" y=\"{}\" font-size=\"15\">{series}</text>\n",
            top + 39
        );
        for (index, (case, value)) in cases.iter().zip(values).enumerate() {
            let (y, width, colour) = (top + 24 * index, 500.0 * value / most, COLOURS[index]);
            let change = if index == 0 {
                String::new()
            } else {
                format!(" ({:+.0}%)", 100.0 * (value / values[0] - 1.0))
            };
            csv += &format!("{series},{case},{value:.0}\n");
            svg += &format!(
                "<rect x=\"130\" y=\"{y}\" width=\"{width:.1}\" height=\"20\" fill=\"{colour}\"/>\
                 <text x=\"{:.1}\" y=\"{}\">{case}: {} tx/s{change}</text>\n",
                138.0 + width,
                y + 15,
                grouped(value.round() as u64)
            );
        }
    }
    Figure {
        name,
        claim,
        csv,
        svg: svg + "</svg>\n",
    }
}

/// One page that needs no other file.
pub fn html(setup: &Setup, figures: &[Figure]) -> String {
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n<title>Alea against its baselines</title>\n\
         <style>body{{font:16px/1.5 sans-serif;max-width:900px;margin:2em auto;padding:0 1em}}\
         svg{{max-width:100%;height:auto}}section{{border-top:1px solid #ccc;margin-top:1em;padding-top:1em}}</style>\n\
         <h1>Alea against HoneyBadgerBFT, Dumbo1 and Dumbo2</h1>\n\
         <p>Every figure is simulated: ten AWS regions, 250-byte transactions, and one core and {} Mbit/s for each \
         replica. The claims are those of the Alea-BFT paper, arXiv 2202.02071. A baseline's batch is one epoch, \
         and its binary agreement is that of Alea's <code>paper</code> preset unless a figure says otherwise.</p>\n\
         <details><summary>CPU costs, measured on this machine (those in nanos are per byte; the disk's speed is assumed)</summary>\
         <pre>{:#.3?}</pre></details>\n",
        grouped(setup.megabits as u64),
        setup.cpu
    );
    for Figure {
        name,
        claim,
        csv,
        svg,
    } in figures
    {
        page += &format!(
            "<section id=\"{name}\">\n{svg}<p>{claim}</p>\n<details><summary>{name}.csv</summary><pre>{csv}</pre></details>\n</section>\n"
        );
    }
    page + "</html>\n"
}
