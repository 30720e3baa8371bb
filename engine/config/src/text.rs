//! Reading a small text file, however an editor saved it.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use encoding_rs::UTF_8;
use zeroize::Zeroizing;

use crate::{ConfigError, format_size};

/// The most of a file without a handover in it. Their number has no limit of its own.
const SPAN_BYTES: usize = 4 << 20;
const HANDOVER: &[u8] = b"[[handovers]]";

/// Reads a text file of up to 4 MiB, besides any handovers, in UTF-8, or in UTF-16 with a byte-order mark.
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
    let read = source.and_then(|mut source| {
        for checked in (0..).step_by(SPAN_BYTES) {
            let wanted = checked + SPAN_BYTES + 1 - bytes.len();
            let got = source
                .by_ref()
                .take(wanted as u64)
                .read_to_end(&mut bytes)?;
            if got < wanted || check_size(&bytes[checked..]).is_err() {
                break;
            }
        }
        Ok(())
    });
    if let Err(cause) = read {
        let remedy = match cause.kind() {
            ErrorKind::PermissionDenied => "Run as the user who owns it.",
            _ => if_missing,
        };
        return Err(error(format!("cannot read it: {cause}\n{remedy}")));
    }
    check_size(&bytes).map_err(|problem| error(format!("{problem}\n{if_missing}")))?;
    let (text, encoding, is_lossy) = UTF_8.decode(&bytes);
    let text = Zeroizing::new(text.into_owned());
    // A legacy code page does no harm in a comment. In a value, `Document::text` refuses it.
    let problem = match is_lossy && encoding != UTF_8 {
        _ if text.contains('\0') => {
            "it has zero bytes, as UTF-32 has, or UTF-16 without a byte-order mark"
        }
        true => "not valid UTF-16 text",
        false => return Ok(text),
    };
    Err(error(format!("{problem}\nSave it as UTF-8.")))
}

/// Whether a file with these bytes is read to its end.
pub(crate) fn check_size(bytes: &[u8]) -> Result<(), String> {
    let has_handover = |span: &[u8]| {
        // Without its zeros, UTF-16 spells it as UTF-8 does.
        let text = Vec::from_iter(span.iter().copied().filter(|&byte| byte != 0));
        text.windows(HANDOVER.len()).any(|it| it == HANDOVER)
    };
    match bytes.chunks(SPAN_BYTES).rev().skip(1).all(has_handover) {
        true => Ok(()),
        false => Err(format!(
            "over {}, too large",
            format_size(SPAN_BYTES as u64)
        )),
    }
}
