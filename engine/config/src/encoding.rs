//! The encoding of an input: marks are dropped, UTF-16 becomes UTF-8, and other bytes pass as they are.

use encoding_rs::{DecoderResult, Encoding, UTF_8};

/// Enough for any byte-order mark, and for [`refuse_other_formats`].
const PREFIX_BYTES: usize = 4;

/// Decodes lines of transactions, for `alea submit` and for HTTP alike.
pub struct Decoder {
    /// The caller's way to send binary data.
    binary: &'static str,
    /// The start of the input, until there is enough of it to read the mark.
    prefix: Option<Vec<u8>>,
    utf16: Option<encoding_rs::Decoder>,
}

impl Decoder {
    /// Errors name `binary` as the way to send what is not text.
    pub fn new(binary: &'static str) -> Self {
        Self {
            binary,
            prefix: Some(Vec::new()),
            utf16: None,
        }
    }

    /// Appends the text of `chunk` to `text`. An empty chunk is the end of the input.
    pub fn decode(&mut self, chunk: &[u8], text: &mut Vec<u8>) -> Result<(), String> {
        let is_last = chunk.is_empty();
        let Some(mut prefix) = self.prefix.take() else {
            return self.convert(chunk, is_last, text);
        };
        prefix.extend_from_slice(chunk);
        // A short line typed at a terminal must not wait for the next.
        if prefix.len() < PREFIX_BYTES && !is_last && !prefix.contains(&b'\n') {
            self.prefix = Some(prefix);
            return Ok(());
        }
        refuse_other_formats(&prefix, self.binary)?;
        let (encoding, mark) = Encoding::for_bom(&prefix).unwrap_or((UTF_8, 0));
        self.utf16 = (encoding != UTF_8).then(|| encoding.new_decoder_without_bom_handling());
        self.convert(&prefix[mark..], is_last, text)
    }

    fn convert(&mut self, bytes: &[u8], is_last: bool, text: &mut Vec<u8>) -> Result<(), String> {
        let Some(utf16) = &mut self.utf16 else {
            text.extend_from_slice(bytes);
            return Ok(());
        };
        let (start, room) = (text.len(), utf16.max_utf8_buffer_length(bytes.len()));
        text.resize(start + room.expect("a chunk is in memory"), 0);
        let (result, _, written) =
            utf16.decode_to_utf8_without_replacement(bytes, &mut text[start..], is_last);
        text.truncate(start + written);
        match result {
            DecoderResult::InputEmpty => Ok(()),
            _ => Err("the text is not valid UTF-16; save it as UTF-8".into()),
        }
    }
}

/// A transaction may hold any bytes, so these would be ordered as garbage, and for ever.
fn refuse_other_formats(prefix: &[u8], binary: &str) -> Result<(), String> {
    Err(match prefix {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            "the text is UTF-32; save it as UTF-8".into()
        }
        [1..=255, 0, 1..=255, 0, ..] | [0, 1..=255, 0, 1..=255, ..] => format!(
            "this looks like UTF-16 without a byte-order mark; save it as UTF-8, or use {binary} for binary data"
        ),
        [0x1f, 0x8b, 8, ..] => "the input is compressed with gzip; pipe it through zcat".into(),
        [b'P', b'K', 3, 4, ..] => {
            "the input is a zip archive or a workbook; give a text file".into()
        }
        _ => return Ok(()),
    })
}
