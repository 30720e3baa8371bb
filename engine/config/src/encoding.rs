//! The encoding of an input: marks are dropped, UTF-16 becomes UTF-8, and other bytes pass as they are.

/// Enough to tell the encodings apart.
const PREFIX_BYTES: usize = 4;

#[derive(Clone, Copy)]
enum Encoding {
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
}

/// Decodes lines of transactions, for `alea submit` and for HTTP alike.
pub struct Decoder {
    /// The caller's way to send binary data.
    binary: &'static str,
    encoding: Option<Encoding>,
    /// Bytes that cannot be decoded until more arrive.
    held: Vec<u8>,
}

impl Decoder {
    /// Errors name `binary` as the way to send what is not text.
    pub fn new(binary: &'static str) -> Self {
        Self {
            binary,
            encoding: None,
            held: Vec::new(),
        }
    }

    /// Appends the text of `chunk` to `text`. An empty chunk is the end of the input.
    pub fn decode(&mut self, chunk: &[u8], text: &mut Vec<u8>) -> Result<(), String> {
        self.held.extend_from_slice(chunk);
        let encoding = match self.encoding {
            Some(encoding) => encoding,
            // A short line typed at a terminal must not wait for the next.
            None if self.held.len() < PREFIX_BYTES
                && !chunk.is_empty()
                && !self.held.contains(&b'\n') =>
            {
                return Ok(());
            }
            None => {
                let (encoding, mark) = detect(&self.held, self.binary)?;
                self.held.drain(..mark);
                *self.encoding.insert(encoding)
            }
        };
        let Encoding::Utf16(unit) = encoding else {
            text.append(&mut self.held);
            return Ok(());
        };
        let mut pairs = self.held.as_chunks().0;
        if let [whole @ .., last] = pairs
            && (0xd800..0xdc00).contains(&unit(*last))
        {
            pairs = whole;
        }
        const BROKEN: &str = "the text is not valid UTF-16; save it as UTF-8";
        for character in char::decode_utf16(pairs.iter().map(|&pair| unit(pair))) {
            text.extend(
                character
                    .map_err(|_| BROKEN)?
                    .encode_utf8(&mut [0; 4])
                    .as_bytes(),
            );
        }
        self.held.drain(..2 * pairs.len());
        if chunk.is_empty() && !self.held.is_empty() {
            Err(BROKEN.into())
        } else {
            Ok(())
        }
    }
}

/// The encoding, and the length of its mark.
fn detect(prefix: &[u8], binary: &str) -> Result<(Encoding, usize), String> {
    match prefix {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            Err("the text is UTF-32; save it as UTF-8".into())
        }
        [0xef, 0xbb, 0xbf, ..] => Ok((Encoding::Bytes, 3)),
        [0xff, 0xfe, ..] => Ok((Encoding::Utf16(u16::from_le_bytes), 2)),
        [0xfe, 0xff, ..] => Ok((Encoding::Utf16(u16::from_be_bytes), 2)),
        [1..=255, 0, 1..=255, 0, ..] | [0, 1..=255, 0, 1..=255, ..] => Err(format!(
            "this looks like UTF-16 without a byte-order mark; save it as UTF-8, or use {binary} for binary data"
        )),
        [0x1f, 0x8b, 8, ..] => {
            Err("the input is compressed with gzip; pipe it through zcat".into())
        }
        [b'P', b'K', 3, 4, ..] => {
            Err("the input is a zip archive or a workbook; give a text file".into())
        }
        _ => Ok((Encoding::Bytes, 0)),
    }
}
