//! Printing transactions, one to a line.

use std::io::{IsTerminal, Write};

use alea_client::line::{self, Output};
use alea_command::failure::Outcome;
use alea_command::terminal::write;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    /// Its bytes; if they are not one line of text, a backslash and then the bytes escaped
    Lines,
    /// Its bytes in hexadecimal
    Hex,
    /// An object with position, hex, and text (null unless it is UTF-8)
    Json,
}

pub struct Printer {
    format: Format,
    output: Output,
    buffer: Vec<u8>,
}

impl Printer {
    pub fn new(format: Format) -> Self {
        Self {
            format,
            output: match std::io::stdout().is_terminal() {
                true => Output::Terminal,
                false => Output::Pipe,
            },
            buffer: Vec::new(),
        }
    }

    /// Prints transactions, each given with its position.
    pub fn print<'a>(&mut self, transactions: impl Iterator<Item = (u64, &'a [u8])>) -> Outcome {
        self.buffer.clear();
        for (position, transaction) in transactions {
            match self.format {
                Format::Lines => self.output.write(transaction, &mut self.buffer),
                Format::Hex => self.buffer.extend(hex::encode(transaction).as_bytes()),
                Format::Json => self.json(position, transaction),
            }
            self.buffer.push(b'\n');
        }
        write(&self.buffer)
    }

    fn json(&mut self, position: u64, transaction: &[u8]) {
        let _ = write!(self.buffer, r#"{{"position":{position},"text":"#);
        if let Ok(text) = str::from_utf8(transaction) {
            self.buffer.push(b'"');
            line::write_json(text, &mut self.buffer);
            self.buffer.push(b'"');
        } else {
            self.buffer.extend(b"null");
        }
        let _ = write!(self.buffer, r#","hex":"{}"}}"#, hex::encode(transaction));
    }
}
