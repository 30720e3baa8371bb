//! Cuts an input into transactions, one per line, in bounded memory.

use std::io::{ErrorKind, Read};

use alea_client::Transactions;
use alea_config::Decoder;
use alea_wire::limits::TRANSACTION_BYTES_MAX;

const CHUNK_BYTES: usize = 64 << 10;
/// Room for a carriage return, a `0x` and some spaces around the largest transaction.
const LINE_SLACK_BYTES: usize = 64;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    /// The line's bytes
    Lines,
    /// Hexadecimal digits, with or without 0x
    Hex,
}

/// The transactions of one read, and the number of each one's line.
#[derive(Default)]
pub struct Group {
    pub transactions: Transactions,
    pub lines: Vec<u64>,
}

/// Yields the transactions of each read as they arrive, then any error, which names its line.
pub struct Input<R> {
    source: R,
    format: Format,
    decoder: Decoder,
    chunk: Vec<u8>,
    /// Decoded text whose line has not ended.
    text: Vec<u8>,
    /// The number of the line being read.
    line: u64,
    /// `Some` once the input has ended, with the error if it has yet to be yielded.
    end: Option<Option<String>>,
}

impl<R: Read> Input<R> {
    pub fn new(source: R, format: Format) -> Self {
        Self {
            source,
            format,
            decoder: Decoder::new("--format hex"),
            chunk: vec![0; CHUNK_BYTES],
            text: Vec::new(),
            line: 1,
            end: None,
        }
    }

    /// Reads once. Returns whether there may be more.
    fn read(&mut self, group: &mut Group) -> Result<bool, String> {
        let length = match self.source.read(&mut self.chunk) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(true),
            result => result.map_err(|error| format!("cannot read it: {error}"))?,
        };
        let searched = self.text.len();
        let decoded = self.decoder.decode(&self.chunk[..length], &mut self.text);
        let mut start = 0;
        for feed in memchr::memchr_iter(b'\n', &self.text[searched..]) {
            self.add(&self.text[start..searched + feed], group)?;
            start = searched + feed + 1;
            self.line += 1;
        }
        self.text.drain(..start);
        decoded?;
        let digits = if self.format == Format::Hex { 2 } else { 1 };
        let too_long = self.text.len() > digits * TRANSACTION_BYTES_MAX + LINE_SLACK_BYTES;
        if (length == 0 || too_long)
            && self.line == 1
            && self.text.trim_ascii_end().contains(&b'\r')
        {
            return Err("lines end in a lone CR; convert them with tr '\\r' '\\n'".into());
        }
        if too_long {
            return Err(too_large());
        }
        if length == 0 {
            self.add(&self.text, group)?;
        }
        Ok(length > 0)
    }

    fn add(&self, line: &[u8], group: &mut Group) -> Result<(), String> {
        parse(line, self.format, &mut group.transactions)?;
        group.lines.resize(group.transactions.len(), self.line);
        Ok(())
    }
}

impl<R: Read> Iterator for Input<R> {
    type Item = Result<Group, String>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut group = Group::default();
        while group.transactions.is_empty() {
            if let Some(error) = &mut self.end {
                return error.take().map(Err);
            }
            self.end = match self.read(&mut group) {
                Ok(more) => (!more).then_some(None),
                Err(cause) => Some(Some(format!("line {}: {cause}", self.line))),
            };
        }
        Some(Ok(group))
    }
}

fn parse(line: &[u8], format: Format, transactions: &mut Transactions) -> Result<(), String> {
    let line = match format {
        Format::Lines => line.strip_suffix(b"\r").unwrap_or(line),
        Format::Hex => line.trim_ascii(),
    };
    match format {
        _ if line.is_empty() => Ok(()),
        Format::Lines => transactions.push(line),
        Format::Hex => {
            let digits = line
                .strip_prefix(b"0x")
                .or(line.strip_prefix(b"0X"))
                .unwrap_or(line);
            transactions.push(
                &hex::decode(digits)
                    .map_err(|_| "not pairs of hexadecimal digits, as --format hex needs")?,
            )
        }
    }
    .map_err(|_| too_large())
}

fn too_large() -> String {
    format!("the transaction is over the limit of {TRANSACTION_BYTES_MAX} bytes (1 MiB)")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives one byte per read, so that every boundary is met.
    struct Trickle<'a>(&'a [u8]);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            self.0.read(&mut buffer[..1])
        }
    }

    fn collect(source: impl Read, format: Format) -> (Vec<Vec<u8>>, Option<String>) {
        let (mut all, mut error) = (Vec::new(), None);
        for item in Input::new(source, format) {
            match item {
                Ok(group) => all.extend(group.transactions.iter().map(Vec::from)),
                Err(message) => error = Some(message),
            }
        }
        (all, error)
    }

    fn read(bytes: &[u8], format: Format) -> (Vec<Vec<u8>>, Option<String>) {
        let whole = collect(bytes, format);
        assert!(
            whole == collect(Trickle(bytes), format),
            "the size of reads changed the result"
        );
        whole
    }

    #[test]
    fn line_endings_marks_and_utf16_all_read_alike() {
        let expected = ["a", " é𝄞 ", "a"].map(Vec::from).to_vec();
        for text in ["a\n é𝄞 \na\n", "a\r\n é𝄞 \r\na\r\n", "\na\n\r\n\n é𝄞 \na"] {
            let marked = format!("\u{feff}{text}");
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), marked.as_bytes(), &little, &big] {
                assert_eq!(read(bytes, Format::Lines), (expected.clone(), None));
            }
        }
        assert_eq!(
            read(b"caf\xe9\0\rx\n", Format::Lines),
            (vec![b"caf\xe9\0\rx".to_vec()], None)
        );
        assert_eq!(read(b"", Format::Lines), (vec![], None));
    }

    #[test]
    fn what_would_be_misread_is_refused_by_name() {
        let cases: [(&[u8], &str); 5] = [
            (b"a\0b\0\n\0", "UTF-16"),
            (b"\xff\xfea\0b", "UTF-16"),
            (b"\xff\xfe\0\0a\0\0\0", "UTF-32"),
            (b"a\rb\rc\r", "lone CR"),
            (b"\x1f\x8b\x08\0", "gzip"),
        ];
        for (bytes, name) in cases {
            let (transactions, error) = read(bytes, Format::Lines);
            assert!(
                transactions.is_empty() && error.unwrap().contains(name),
                "{name}"
            );
        }
    }

    #[test]
    fn hex_is_decoded_up_to_the_first_bad_line() {
        let (transactions, error) = read(b"00fF\r\n 0x0a \n0x\n\nabc\n11\n", Format::Hex);
        assert_eq!(transactions, [vec![0, 255], vec![10], vec![]]);
        assert!(error.unwrap().starts_with("line 5: not pairs"));
    }

    #[test]
    fn the_limit_is_exact_and_an_endless_line_is_refused() {
        let line = |bytes| [b"\n", &vec![b'x'; bytes][..], b"\r\n"].concat();
        assert_eq!(
            read(&line(TRANSACTION_BYTES_MAX), Format::Lines).0[0].len(),
            TRANSACTION_BYTES_MAX
        );
        assert_eq!(
            read(&line(TRANSACTION_BYTES_MAX + 1), Format::Lines).1,
            Some(format!("line 2: {}", too_large()))
        );
        assert_eq!(
            collect(std::io::repeat(b'x'), Format::Lines).1,
            Some(format!("line 1: {}", too_large()))
        );
    }
}
