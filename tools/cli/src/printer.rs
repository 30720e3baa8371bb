//! Printing transactions, one to a line.

use std::io::{IsTerminal, Write};

use alea_command::failure::Outcome;
use alea_command::terminal::{note, printable, write};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    /// Its bytes; a line feed inside it is shown as \n
    Lines,
    /// Its bytes in hexadecimal
    Hex,
    /// An object with position, hex, and text (null unless it is UTF-8)
    Json,
}

pub struct Printer {
    format: Format,
    /// Other clients' bytes must not steer a terminal. A pipe gets them as they are.
    terminal: bool,
    warned: bool,
    buffer: Vec<u8>,
}

impl Printer {
    pub fn new(format: Format) -> Self {
        Self {
            format,
            terminal: std::io::stdout().is_terminal(),
            warned: false,
            buffer: Vec::new(),
        }
    }

    /// Prints transactions, each given with its position.
    pub fn print<'a>(&mut self, transactions: impl Iterator<Item = (u64, &'a [u8])>) -> Outcome {
        self.buffer.clear();
        for (position, transaction) in transactions {
            match self.format {
                Format::Lines => self.line(position, transaction),
                Format::Hex => self.buffer.extend(hex::encode(transaction).as_bytes()),
                Format::Json => {
                    let (hex, text) = (
                        hex::encode(transaction),
                        serde_json::json!(str::from_utf8(transaction).ok()),
                    );
                    let _ = write!(
                        self.buffer,
                        r#"{{"position":{position},"text":{text},"hex":"{hex}"}}"#
                    );
                }
            }
            self.buffer.push(b'\n');
        }
        write(&self.buffer)
    }

    fn line(&mut self, position: u64, transaction: &[u8]) {
        if self.terminal {
            return self
                .buffer
                .extend(printable(&String::from_utf8_lossy(transaction)).as_bytes());
        }
        let mut start = 0;
        for feed in memchr::memchr_iter(b'\n', transaction) {
            self.buffer.extend(&transaction[start..feed]);
            self.buffer.extend(br"\n");
            start = feed + 1;
        }
        self.buffer.extend(&transaction[start..]);
        if start > 0 && !std::mem::replace(&mut self.warned, true) {
            note(format!(
                r"note: transaction {position} holds a line feed, shown as \n; --format hex is exact"
            ));
        }
    }
}
