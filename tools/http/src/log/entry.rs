//! One transaction of the log, written a part at a time: as JSON it may be eight times its size.

use crate::answer::BINARY;
use std::io::Write;

/// The most bytes of a transaction that one step takes.
const STEP_BYTES: usize = 2048;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    Json,
    /// The length in 4 little-endian bytes, then the transaction.
    Binary,
    /// As `alea tail` prints it: a line feed is written as `\n`, and one follows.
    Lines,
}

/// How far the writing of an entry has come.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Progress {
    #[default]
    Start,
    Hex(usize),
    Text(usize),
    Raw(usize),
    Line(usize),
}

impl Format {
    /// That of an answer, where one in JSON has the type `json`.
    pub(super) fn content_type(self, json: &'static str) -> &'static str {
        match self {
            Self::Json => json,
            Self::Binary => BINARY,
            Self::Lines => "application/x-lines",
        }
    }

    /// Appends the next part to `out`. True if that was the last, and `progress` is at the start again.
    pub(super) fn step(
        self,
        progress: &mut Progress,
        position: u64,
        transaction: &[u8],
        out: &mut Vec<u8>,
    ) -> bool {
        match (self, *progress) {
            (Self::Binary, Progress::Start) => {
                out.extend((transaction.len() as u32).to_le_bytes());
                *progress = Progress::Raw(0);
            }
            (Self::Lines, Progress::Start) => *progress = Progress::Line(0),
            _ => {}
        }
        progress.step(position, transaction, out)
    }
}

impl Progress {
    fn step(&mut self, position: u64, transaction: &[u8], out: &mut Vec<u8>) -> bool {
        let part = |offset: usize| &transaction[offset..transaction.len().min(offset + STEP_BYTES)];
        *self = match *self {
            Self::Start => {
                out.extend_from_slice(br#"{"hex":""#);
                Self::Hex(0)
            }
            Self::Hex(offset) if offset < transaction.len() => {
                let (part, start) = (part(offset), out.len());
                out.resize(start + 2 * part.len(), 0);
                hex::encode_to_slice(part, &mut out[start..]).expect("it has the room");
                Self::Hex(offset + part.len())
            }
            Self::Hex(_) => {
                write!(out, r#"","position":{position},"text":"#).expect("memory takes all");
                let (opening, next) = match str::from_utf8(transaction) {
                    Ok(_) => ("\"", Self::Text(0)),
                    Err(_) => ("null}", Self::Start),
                };
                out.extend_from_slice(opening.as_bytes());
                next
            }
            Self::Text(offset) if offset < transaction.len() => {
                // A character that the part cuts in two is left to the next.
                let text = part(offset).utf8_chunks().next().map_or("", |c| c.valid());
                let quoted = serde_json::to_vec(text).expect("any text is JSON");
                out.extend_from_slice(&quoted[1..quoted.len() - 1]);
                Self::Text(offset + text.len())
            }
            Self::Text(_) => {
                out.extend_from_slice(br#""}"#);
                Self::Start
            }
            Self::Raw(offset) => {
                out.extend_from_slice(part(offset));
                match offset + STEP_BYTES {
                    next if next < transaction.len() => Self::Raw(next),
                    _ => Self::Start,
                }
            }
            Self::Line(offset) => {
                let part = part(offset);
                let (run, end, next) = match memchr::memchr(b'\n', part) {
                    Some(at) => (&part[..at], "\\n", Self::Line(offset + at + 1)),
                    None if offset + part.len() == transaction.len() => (part, "\n", Self::Start),
                    None => (part, "", Self::Line(offset + part.len())),
                };
                out.extend_from_slice(run);
                out.extend_from_slice(end.as_bytes());
                next
            }
        };
        *self == Self::Start
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn small_parts_add_up_to_the_json_of_the_whole() {
        let long = format!("a{}", "é€𝄞\"\n\0".repeat(3000));
        let broken = [long.as_bytes(), &[0xff]].concat();
        for transaction in [b"", &b"pay"[..], long.as_bytes(), &broken] {
            let (mut progress, mut out, mut is_done) = (Progress::Start, Vec::new(), false);
            while !is_done {
                let before = out.len();
                is_done = progress.step(7, transaction, &mut out);
                assert!(out.len() - before <= 6 * STEP_BYTES);
            }
            let (hex, text) = (hex::encode(transaction), str::from_utf8(transaction).ok());
            let whole = json!({ "hex": hex, "position": 7, "text": text });
            assert_eq!(String::from_utf8(out).unwrap(), whole.to_string());
        }
    }
}
