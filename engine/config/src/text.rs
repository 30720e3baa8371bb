//! Reading a small text file, however an editor saved it.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use zeroize::Zeroizing;

use crate::{ConfigError, format_size};

const FILE_BYTES_MAX: u64 = 4 << 20;

/// Reads a text file of up to 4 MiB in UTF-8 or UTF-16, with or without a byte-order mark.
///
/// Bytes that are not UTF-8 become U+FFFD. No error quotes the file's content.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>, ConfigError> {
    read(path, File::open(path), "Check the path.")
}

/// Reads `source`, which errors call `path`. `if_missing` is the remedy for a wrong path.
pub(crate) fn read(
    path: &Path,
    source: io::Result<impl Read>,
    if_missing: &str,
) -> Result<Zeroizing<String>, ConfigError> {
    let error = |message: String| ConfigError::in_file(path, message);
    // Room for any key file, so that growing leaves no copy of a secret behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(16 << 10));
    let read = source.and_then(|source| source.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes));
    if let Err(cause) = read {
        let remedy = match cause.kind() {
            ErrorKind::PermissionDenied => "Run as the user who owns it.",
            _ => if_missing,
        };
        return Err(error(format!("cannot read it: {cause}\n{remedy}")));
    }
    if bytes.len() as u64 > FILE_BYTES_MAX {
        let limit = format_size(FILE_BYTES_MAX);
        return Err(error(format!("over {limit}, too large\n{if_missing}")));
    }
    decode(&bytes)
        .map(Zeroizing::new)
        .ok_or_else(|| error("not valid UTF-16 text\nSave it as UTF-8.".into()))
}

/// Each of these files starts with an ASCII character, so a zero among the first two bytes also marks UTF-16.
fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text =
            char::decode_utf16(pairs.iter().map(|&pair| unit(pair))).collect::<Result<_, _>>();
        text.ok().filter(|_| odd.is_empty())
    };
    let mut text: String = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        // A legacy code page does no harm in a comment. In a value, `Document::text` refuses it.
        _ => String::from_utf8_lossy(bytes).into(),
    };
    let marks = text.len() - text.trim_start_matches('\u{feff}').len();
    text.drain(..marks);
    Some(text)
}
