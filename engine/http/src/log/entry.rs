//! One transaction of the log, written a part at a time: as JSON it may be eight times its size.

use crate::answer::{BINARY, LINES};
use alea_client::line::{self, Output};
use std::io::Write;

/// The most bytes of a transaction that one step takes.
const STEP_BYTES: usize = 2048;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Format {
    Json,
    /// The length in 4 little-endian bytes, then the transaction.
    Binary,
    /// As `alea tail` prints it.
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
    Escaped(usize),
}

impl Format {
    /// That of an answer, where one in JSON has the type `json`.
    pub(super) fn content_type(self, json: &'static str) -> &'static str {
        match self {
            Self::Json => json,
            Self::Binary => BINARY,
            Self::Lines => LINES,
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
            (Self::Lines, Progress::Start) if Output::Pipe.is_ordinary(transaction) => {
                *progress = Progress::Line(0);
            }
            (Self::Lines, Progress::Start) => {
                out.push(line::MARK);
                *progress = Progress::Escaped(0);
            }
            _ => {}
        }
        progress.step(position, transaction, out)
    }
}

impl Progress {
    fn step(&mut self, position: u64, transaction: &[u8], out: &mut Vec<u8>) -> bool {
        let part = |offset: usize| first_part(&transaction[offset..]);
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
                let text = str::from_utf8(part(offset)).expect("no character is cut");
                line::write_json(text, out);
                Self::Text(offset + text.len())
            }
            Self::Text(_) => {
                out.extend_from_slice(br#""}"#);
                Self::Start
            }
            Self::Raw(offset) | Self::Line(offset) | Self::Escaped(offset) => {
                let part = part(offset);
                match self {
                    Self::Escaped(_) => Output::Pipe.escape(part, out),
                    _ => out.extend_from_slice(part),
                }
                match (*self, offset + part.len()) {
                    (Self::Raw(_), next) if next < transaction.len() => Self::Raw(next),
                    (Self::Line(_), next) if next < transaction.len() => Self::Line(next),
                    (_, next) if next < transaction.len() => Self::Escaped(next),
                    (Self::Raw(_), _) => Self::Start,
                    _ => {
                        out.push(b'\n');
                        Self::Start
                    }
                }
            }
        };
        *self == Self::Start
    }
}

/// At most a step of `bytes`. A character that would be cut in two is left to the next.
fn first_part(bytes: &[u8]) -> &[u8] {
    let is_boundary = |end: &usize| bytes.get(*end).is_none_or(|byte| byte & 0xc0 != 0x80);
    let end = (STEP_BYTES - 3..=STEP_BYTES).rfind(is_boundary);
    &bytes[..end.unwrap_or(STEP_BYTES).min(bytes.len())]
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
