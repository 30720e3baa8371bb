//! A transaction as one line of text, for every program that prints the log.
//!
//! An ordinary transaction is its own line. Any other line begins with a backslash, as `sha256sum`
//! marks one, and the rest is escaped with `\\`, `\n`, `\r` and `\xHH`. So no two transactions share
//! a line, and every line is UTF-8 that no usual reader splits or cuts short.

use std::io::Write;

/// What an escaped line begins with.
pub const MARK: u8 = b'\\';

/// Readers drop it from the start of their input.
const BYTE_ORDER_MARK: char = '\u{feff}';

/// Line breaks to Python's `splitlines` and Java's `Scanner`, which JSON allows in a string.
const UNICODE_BREAKS: [char; 3] = ['\u{85}', '\u{2028}', '\u{2029}'];

/// Who reads the lines.
#[derive(Clone, Copy, PartialEq)]
pub enum Output {
    /// A program.
    Pipe,
    /// A person, whose terminal other clients' bytes must not steer.
    Terminal,
}

impl Output {
    /// Appends the line of `transaction`, without its end.
    pub fn write(self, transaction: &[u8], out: &mut Vec<u8>) {
        if self.is_ordinary(transaction) {
            return out.extend_from_slice(transaction);
        }
        out.push(MARK);
        self.escape(transaction, out);
    }

    /// Whether `transaction` is its own line.
    pub fn is_ordinary(self, transaction: &[u8]) -> bool {
        // Without an early exit this is vectorised, and it settles nearly every transaction.
        let is_printable = |all, byte: &u8| all & (b' '..=b'~').contains(byte);
        let is_harmless = |text: &str| {
            !text.starts_with(BYTE_ORDER_MARK) && !text.chars().any(|it| self.is_harmful(it))
        };
        transaction.first() != Some(&MARK)
            && (transaction.iter().fold(true, is_printable)
                || str::from_utf8(transaction).is_ok_and(is_harmless))
    }

    /// Appends what follows the [`MARK`]. It may be given in parts that cut no character in two.
    pub fn escape(self, bytes: &[u8], out: &mut Vec<u8>) {
        for chunk in bytes.utf8_chunks() {
            for character in chunk.valid().chars() {
                let mut buffer = [0; 4];
                let encoded = character.encode_utf8(&mut buffer).as_bytes();
                match character {
                    '\\' => out.extend_from_slice(br"\\"),
                    '\n' => out.extend_from_slice(br"\n"),
                    '\r' => out.extend_from_slice(br"\r"),
                    _ if character == BYTE_ORDER_MARK || self.is_harmful(character) => {
                        in_hex(encoded, out);
                    }
                    _ => out.extend_from_slice(encoded),
                }
            }
            in_hex(chunk.invalid(), out);
        }
    }

    fn is_harmful(self, character: char) -> bool {
        matches!(character, '\0' | '\n'..='\r' | '\x1c'..='\x1e')
            || UNICODE_BREAKS.contains(&character)
            || (self == Self::Terminal && character.is_control() && character != '\t')
    }
}

fn in_hex(bytes: &[u8], out: &mut Vec<u8>) {
    for &byte in bytes {
        let mut escape = *br"\x00";
        hex::encode_to_slice([byte], &mut escape[2..]).expect("it has the room");
        out.extend_from_slice(&escape);
    }
}

/// Appends `text` as the inside of a JSON string that stays on one line.
pub fn write_json(text: &str, out: &mut Vec<u8>) {
    let quoted = serde_json::to_string(text).expect("any text is JSON");
    let (inside, mut start) = (&quoted[1..quoted.len() - 1], 0);
    if !inside.is_ascii() {
        for (at, character) in inside.char_indices() {
            if UNICODE_BREAKS.contains(&character) {
                let (before, code) = (&inside[start..at], u32::from(character));
                write!(out, r"{before}\u{code:04x}").expect("memory takes all");
                start = at + character.len_utf8();
            }
        }
    }
    out.extend_from_slice(&inside.as_bytes()[start..]);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rule for readers, as docs/client.md gives it.
    fn read(line: &[u8]) -> Vec<u8> {
        let Some(mut rest) = line.strip_prefix(br"\") else {
            return line.into();
        };
        let mut bytes = Vec::new();
        while !rest.is_empty() {
            let (byte, length) = match rest {
                [b'\\', b'n', ..] => (b'\n', 2),
                [b'\\', b'r', ..] => (b'\r', 2),
                [b'\\', b'\\', ..] => (b'\\', 2),
                [b'\\', b'x', ..] => (hex::decode(&rest[2..4]).unwrap()[0], 4),
                _ => (rest[0], 1),
            };
            bytes.push(byte);
            rest = &rest[length..];
        }
        bytes
    }

    #[test]
    fn every_short_transaction_is_one_line_of_text_that_gives_it_back() {
        let alphabet = b"\\nx0\n\r\0\x1b\xc2\x85\xe2\x80\xa8";
        for number in 0..alphabet.len().pow(4) {
            let digit = |place| alphabet[number / alphabet.len().pow(place) % alphabet.len()];
            let transaction = [0, 1, 2, 3].map(digit);
            for output in [Output::Pipe, Output::Terminal] {
                let mut line = Vec::new();
                output.write(&transaction, &mut line);
                assert_eq!(read(&line), transaction);
                let text = String::from_utf8(line).unwrap();
                assert!(!text.contains(['\n', '\r', '\0', '\u{85}', '\u{2028}']));
                assert!(output == Output::Pipe || !text.contains('\x1b'));
            }
        }
    }
}
