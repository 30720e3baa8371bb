//! The report, and the one figure that is not a line chart. All their text is this program's own.

use std::time::Duration;

use alea_command::terminal::grouped;
use alea_sim::CpuCosts;

use super::RECORDED_COSTS;
use super::claims::{Claim, Curves, Verdict};
use super::experiments::Setup;

const COLOURS: [&str; 3] = ["#0072b2", "#d55e00", "#009e73"];

pub struct Figure {
    pub name: String,
    /// What a reader needs to know that the picture does not say.
    pub note: String,
    pub claims: Vec<Claim>,
    pub csv: String,
    pub svg: String,
}

/// The CSV and SVG of each contender's throughput in three cases, and of how the other two differ
/// from the first.
pub fn bars(title: &str, cases: [&str; 3], Curves(rows): &Curves) -> (String, String) {
    let mut csv = String::from("series,case,tx/s\n");
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"900\" height=\"500\" viewBox=\"0 0 900 500\" \
         font-family=\"sans-serif\" font-size=\"13\">\n<rect width=\"900\" height=\"500\" fill=\"white\"/>\n\
         <text x=\"450\" y=\"28\" font-size=\"18\" text-anchor=\"middle\">{title}</text>\n"
    );
    let points = rows.iter().flat_map(|row| &row.1);
    let most = points.map(|point| point.1).fold(1.0, f64::max);
    for (row, (series, values)) in rows.iter().enumerate() {
        let top = 55 + 88 * row;
        svg += &format!(
            "<text x=\"15\" y=\"{}\" font-size=\"15\">{series}</text>\n",
            top + 39
        );
        for (index, (case, (_, value))) in cases.iter().zip(values).enumerate() {
            let (y, width, colour) = (top + 24 * index, 500.0 * value / most, COLOURS[index]);
            let change = if index == 0 {
                String::new()
            } else {
                format!(" ({:+.0}%)", 100.0 * (value / values[0].1 - 1.0))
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
    (csv, svg + "</svg>\n")
}

fn table<const COLUMNS: usize>(
    heads: [&str; COLUMNS],
    rows: impl Iterator<Item = [String; COLUMNS]>,
) -> String {
    let rows = String::from_iter(rows.map(|row| format!("<tr><td>{}\n", row.join("<td>"))));
    match rows.is_empty() {
        true => rows,
        false => format!("<table>\n<tr><th>{}\n{rows}</table>\n", heads.join("<th>")),
    }
}

fn verdicts(figures: &[Figure]) -> String {
    let row = |figure: &Figure, claim: &Claim| {
        let verdict = match claim.verdict {
            Verdict::Holds => "Holds",
            Verdict::InPart => "Holds in part",
            Verdict::Fails => "Does not hold",
            Verdict::Untested => "Not tested",
        };
        let says = format!("<a href=\"#{}\">{}</a>", figure.name, claim.says);
        [
            says,
            format!("<b>{verdict}</b>"),
            claim.test.into(),
            claim.found.clone(),
        ]
    };
    let rows =
        (figures.iter()).flat_map(|each| each.claims.iter().map(move |claim| row(each, claim)));
    table(["The paper's claim", "Verdict", "Test", "Result"], rows)
}

fn costs(cpu: &CpuCosts) -> String {
    let each = |time: Duration| format!("{:.0} µs", time.as_secs_f64() * 1e6);
    let per_byte = |nanos: f64| format!("{nanos:.2} ns per byte");
    let rows = [
        ("Making a signature share", each(cpu.sign)),
        ("Checking a signature", each(cpu.verify)),
        ("Checking one more along with it", each(cpu.verify_folded)),
        ("Combining shares, per share", each(cpu.combine_per_share)),
        ("Sending or receiving a frame", each(cpu.message)),
        ("Sending or receiving, with TLS", per_byte(cpu.byte_nanos)),
        ("Hashing", per_byte(cpu.hash_nanos)),
        ("Copying", per_byte(cpu.copy_nanos)),
        ("Starting a write and its sync", each(cpu.commit)),
        ("Handing bytes to the disk", per_byte(cpu.store_nanos)),
        ("Waiting for the disk (assumed)", per_byte(cpu.disk_nanos)),
        ("Erasure coding", per_byte(cpu.encode_nanos)),
        ("Restoring shards, to begin", each(cpu.restore)),
        ("Restoring shards", per_byte(cpu.restore_nanos)),
        ("Threshold-encrypting a key", each(cpu.encrypt)),
        ("Making a decryption share", each(cpu.decryption_share)),
        ("Symmetric encryption", per_byte(cpu.cipher_nanos)),
    ];
    table(
        ["Work", "Cost"],
        rows.into_iter().map(|(work, cost)| [work.into(), cost]),
    )
}

/// One page that needs no other file.
pub fn html(setup: &Setup, figures: &[Figure]) -> String {
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n<title>Alea against its baselines</title>\n\
         <style>body{{font:16px/1.5 sans-serif;max-width:900px;margin:2em auto;padding:0 1em}}\
         svg{{max-width:100%;height:auto}}section{{border-top:1px solid #ccc;margin-top:1em;padding-top:1em}}\
         table{{border-collapse:collapse}}td,th{{border:1px solid #ccc;padding:.3em .6em;text-align:left}}</style>\n\
         <h1>Alea against HoneyBadgerBFT, Dumbo1 and Dumbo2</h1>\n\
         <p>Every figure is simulated: ten AWS regions, 250-byte transactions, and one core and {} Mbit/s for each \
         replica. N is the number of replicas and B the batch size. A baseline's batch is one epoch, and its binary \
         agreement is that of Alea's <code>paper</code> preset unless a figure says otherwise. The claims are those \
         of the Alea-BFT paper, arXiv 2202.02071, and are judged on that preset.</p>\n{}",
        grouped(setup.megabits as u64),
        verdicts(figures),
    );
    for figure in figures {
        let Figure {
            name,
            note,
            csv,
            svg,
            ..
        } = figure;
        page += &format!(
            "<section id=\"{name}\">\n{svg}<p>{note}</p>\n{}\
             <details><summary>{name}.csv</summary><pre>{csv}</pre></details>\n</section>\n",
            verdicts(std::slice::from_ref(figure)),
        );
    }
    let source = match setup.cpu == RECORDED_COSTS {
        true => "These were recorded on one Zen 4 core, so every machine gives the same figures.",
        false => "These were measured on this machine, so the figures differ from run to run.",
    };
    let costs = costs(&setup.cpu);
    page + &format!(
        "<section id=\"costs\">\n<h2>CPU costs</h2>\n<p>{source}</p>\n{costs}</section>\n</html>\n"
    )
}
