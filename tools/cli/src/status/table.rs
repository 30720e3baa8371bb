//! The replicas' answers as a table that fits a screen, with the causes of their states below it.

use std::time::Duration;

use alea_client::{ClientConfig, LinkError, Status};
use alea_command::diagnosis::{Answer, hashes_agree};
use alea_command::terminal::grouped;

const GAP: &str = "  ";
/// Each column's title, its least width, and whether it holds numbers.
const COLUMNS: [(&str, usize, bool); 8] = [
    ("replica", 7, false),
    ("address", 7, false),
    ("state", 5, false),
    ("position", 11, true),
    ("log hash", 8, false),
    ("peers", 5, true),
    ("release", 7, false),
    ("tx/s", 9, true),
];
const ADDRESS: usize = 1;
const HASH: usize = 4;
const PEERS: usize = 5;
const RELEASE: usize = 6;
const RATE: usize = 7;
/// What gives way when the table is too wide, in order: a column, and the width that it may shrink to.
const SACRIFICES: [(usize, usize); 7] = [
    (RELEASE, 0),
    (HASH, 8),
    (ADDRESS, 14),
    (ADDRESS, 0),
    (HASH, 0),
    (PEERS, 0),
    (RATE, 0),
];

/// The room on a screen, in characters.
#[derive(Clone, Copy)]
pub struct Room {
    pub columns: usize,
    pub lines: usize,
}

impl Room {
    pub const UNLIMITED: Self = Self {
        columns: usize::MAX,
        lines: usize::MAX,
    };
}

/// The lines to print. Answers from a while `ago` add each replica's rate.
pub fn lines(
    config: &ClientConfig,
    answers: &[Answer],
    ago: Option<(&[Answer], Duration)>,
    room: Room,
) -> Vec<String> {
    let mut rows = vec![COLUMNS.map(|(title, ..)| title.to_string())];
    for (replica, answer) in config.cluster.replicas.iter().zip(answers) {
        let before = ago.and_then(|(answers, elapsed)| {
            Some((answers[replica.id.index()].as_ref().ok()?, elapsed))
        });
        let [position, hash, peers, release, rate] = (answer.as_ref())
            .map(|status| figures(status, before, answers.len() - 1))
            .unwrap_or_default();
        let (id, address) = (replica.member.to_string(), replica.client_address.clone());
        rows.push([
            id,
            address,
            state(answer),
            position,
            hash,
            peers,
            release,
            rate,
        ]);
    }
    let widths = widths(&rows, ago.is_some(), room.columns);
    let mut lines = Vec::from_iter(rows.iter().map(|row| line(row, widths)));
    let causes = causes(config, answers);
    let causes = Vec::from_iter(causes.iter().flat_map(|cause| wrap(cause, room.columns)));
    // The causes matter more than the last rows.
    let kept = room.lines.saturating_sub(causes.len()).max(3);
    if lines.len() > kept {
        let hidden = lines.drain(kept - 1..).count();
        lines.push(format!("and {hidden} more"));
    }
    let fit = |line: String| line.chars().take(room.columns).collect();
    let lines = lines.into_iter().chain(causes);
    lines.take(room.lines).map(fit).collect()
}

fn figures(status: &Status, before: Option<(&Status, Duration)>, peers: usize) -> [String; 5] {
    let position = status.ledger.position;
    let rate = before.map(|(before, elapsed)| {
        let added = position.saturating_sub(before.ledger.position);
        grouped((added as f64 / elapsed.as_secs_f64()) as u64)
    });
    [
        grouped(position),
        format!("{:.16}", status.ledger.log_hash.to_string()),
        format!("{}/{peers}", status.connected.len()),
        status.release.to_string(),
        rate.unwrap_or_default(),
    ]
}

fn refuses(cause: &LinkError) -> bool {
    cause.is_refusal() || cause.is_unknown_key()
}

fn state(answer: &Answer) -> String {
    match answer {
        Ok(status) => (status.troubles().first()).map_or("up", |trouble| trouble.name()),
        Err(cause) if refuses(cause) => "refuses",
        Err(_) => "down",
    }
    .into()
}

fn causes(config: &ClientConfig, answers: &[Answer]) -> Vec<String> {
    let each = config
        .cluster
        .members()
        .zip(answers)
        .flat_map(|(id, answer)| {
            let causes = match answer {
                Ok(status) => status.troubles().iter().map(ToString::to_string).collect(),
                Err(cause) if refuses(cause) => vec![cause.to_string()],
                Err(cause) => vec![format!("down: {cause}")],
            };
            causes.into_iter().map(move |cause| (id, cause))
        });
    let causes = alea_client::by_cause(each).into_iter();
    let fork = "Replicas at the same position report different hashes: at least one is faulty.";
    let fork = (!hashes_agree(answers.iter().flatten())).then(|| fork.into());
    (fork
        .into_iter()
        .chain(causes.map(|(who, cause)| format!("{who}: {cause}"))))
    .collect()
}

/// Each column's width, which is 0 if it is left out.
fn widths(rows: &[[String; 8]], with_rates: bool, most: usize) -> [usize; 8] {
    let widest = |column: usize| {
        rows.iter()
            .map(|row| row[column].len())
            .fold(COLUMNS[column].1, usize::max)
    };
    let mut widths = std::array::from_fn(widest);
    if !with_rates {
        widths[RATE] = 0;
    }
    for (column, least) in SACRIFICES {
        let shown = widths.iter().filter(|&&width| width > 0);
        let total = shown.map(|width| width + GAP.len()).sum::<usize>() - GAP.len();
        let width = &mut widths[column];
        *width = match total.saturating_sub(most) {
            0 => break,
            excess if column == ADDRESS && least > 0 => least.max(width.saturating_sub(excess)),
            _ => least,
        }
        .min(*width);
    }
    widths
}

fn line(row: &[String; 8], widths: [usize; 8]) -> String {
    let cell = |column: usize| {
        let (text, width, (.., is_number)) = (&row[column], widths[column], COLUMNS[column]);
        match column {
            ADDRESS if text.len() > width => {
                // Replicas differ in the start of their names, or in their ports. Both are ASCII.
                let port = &text[text.len() - 5..];
                format!("{}..{port}", &text[..width - 7])
            }
            _ if is_number => format!("{text:>width$}"),
            _ => format!("{text:width$.width$}"),
        }
    };
    let shown = (0..COLUMNS.len()).filter(|&column| widths[column] > 0);
    Vec::from_iter(shown.map(cell)).join(GAP).trim_end().into()
}

/// Breaks `text` between words, and indents its later lines.
pub fn wrap(text: &str, columns: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + 1 + word.len() <= columns => line.extend([" ", word]),
            Some(_) => lines.push(format!("{GAP}{word}")),
            None => lines.push(word.into()),
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use alea_client::Trouble;

    use super::*;
    use crate::status::tests::{answer, config};

    #[test]
    fn the_table_fits_any_screen_and_keeps_the_causes() {
        let config = config("alea-0.alea-headless.production.svc.cluster.example");
        let slow = Some(Trouble::SlowApplication { seconds: 12 });
        let mut answers = [None, None, None, slow].map(answer);
        answers[0].as_mut().unwrap().ledger.position = 123_456_789_012_345;
        let ago = Some((&answers[..], Duration::from_secs(1)));
        for (columns, height) in (1..130).flat_map(|columns| [(columns, 24), (columns, 5)]) {
            let room = Room {
                columns,
                lines: height,
            };
            let lines = lines(&config, &answers, ago, room);
            assert!(lines.len() <= height && lines.iter().all(|line| line.len() <= columns));
            let text = lines.join("\n");
            if columns >= 50 {
                assert!(text.contains("123,456,789,012,345"), "{text}");
                assert!(text.contains("replica 3: it has waited 12 s"), "{text}");
            }
            assert!(columns < 80 || text.contains("tx/s"), "{text}");
        }
    }
}
