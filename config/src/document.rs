//! The one reader of configuration files: encoding, syntax, version, keys and types.
//!
//! Values are taken from the table by hand. A derived reader would quote them in its errors, and
//! any of them may be a secret pasted in the wrong place.

use std::fmt::Display;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use toml::{Table, Value};
use zeroize::{Zeroize, Zeroizing};

use crate::error::{plain, printable, within};
use crate::{ConfigError, address, format_size, parse_size};

/// The version of every file format in this crate.
pub const VERSION: u64 = 1;
const FILE_BYTES_MAX: u64 = 4 << 20;
/// An unknown key longer than this may be a secret, and is not repeated.
const KEY_SHOWN_MAX: usize = 40;

/// A TOML table whose keys are all known.
pub struct Document {
    path: PathBuf,
    /// Where in the file this table is, for messages.
    place: String,
    table: Table,
}

impl Document {
    /// Reads a `kind` of file that may hold only `keys`.
    pub fn load(path: &Path, kind: &str, keys: &[&str]) -> Result<Self, ConfigError> {
        let text = read_text(path, kind)?;
        let table = text.parse::<Table>().map_err(|error| {
            let before = text.bytes().take(error.span().map_or(0, |span| span.start));
            let line = 1 + before.filter(|&byte| byte == b'\n').count();
            let cause = printable(error.message().trim());
            ConfigError::in_file(path, format!("line {line} is not valid TOML: {cause}"))
        })?;
        let document = Self {
            path: path.into(),
            place: String::new(),
            table,
        };
        // A newer version explains unknown keys, and a misspelt key explains a missing version.
        let version = document.number("version", 0..=u64::MAX)?;
        if let Some(other) = version.filter(|&version| version != VERSION) {
            return Err(document.error(format!(
                "this file has version {other}, and this release reads version {VERSION}\nUse the release that wrote it."
            )));
        }
        document.check_keys(kind, keys)?;
        document.required("version", version)?;
        Ok(document)
    }

    fn check_keys(&self, kind: &str, keys: &[&str]) -> Result<(), ConfigError> {
        let Some(unknown) = self.table.keys().find(|key| !keys.contains(&key.as_str())) else {
            return Ok(());
        };
        let all = format!("The keys of {kind} are: {}.", keys.join(", "));
        if unknown.len() > KEY_SHOWN_MAX {
            return Err(self.error(format!("unknown key of {} bytes\n{all}", unknown.len())));
        }
        let distance = |key: &&str| {
            (
                strsim::damerau_levenshtein(&unknown.to_lowercase(), key),
                key.to_string(),
            )
        };
        let remedy = match keys.iter().map(distance).min() {
            Some((distance, key)) if distance <= 2 && distance < key.len() => {
                format!("Did you mean `{key}`?")
            }
            _ => all,
        };
        Err(self.error(format!("unknown key `{}`\n{remedy}", printable(unknown))))
    }

    pub fn error(&self, message: impl Display) -> ConfigError {
        ConfigError::in_file(&self.path, format!("{}{message}", self.place))
    }

    pub fn required<T>(&self, key: &str, value: Option<T>) -> Result<T, ConfigError> {
        value.ok_or_else(|| self.error(format!("the key `{key}` is missing")))
    }

    fn get<'a, T>(
        &'a self,
        key: &str,
        expected: &str,
        read: impl FnOnce(&'a Value) -> Option<T>,
    ) -> Result<Option<T>, ConfigError> {
        let wrong = || self.error(format!("`{key}` must be {expected}"));
        self.table
            .get(key)
            .map(|value| read(value).ok_or_else(wrong))
            .transpose()
    }

    fn in_range(
        &self,
        key: &str,
        value: Option<u64>,
        range: RangeInclusive<u64>,
        show: fn(u64) -> String,
    ) -> Result<Option<u64>, ConfigError> {
        let checked = value.map(|value| within(&format!("`{key}`"), value, range, show));
        checked.transpose().map_err(|message| self.error(message))
    }

    pub fn number(
        &self,
        key: &str,
        range: RangeInclusive<u64>,
    ) -> Result<Option<u64>, ConfigError> {
        let expected = "a whole number, not negative and not in quotes";
        let value = self.get(key, expected, |value| value.as_integer()?.try_into().ok())?;
        self.in_range(key, value, range, plain)
    }

    pub fn size(&self, key: &str, range: RangeInclusive<u64>) -> Result<Option<u64>, ConfigError> {
        let expected = "a whole number of bytes, or a size such as \"64MiB\" or \"2GiB\"";
        let value = self.get(key, expected, |value| match value {
            Value::String(text) => parse_size(text).ok(),
            other => other.as_integer()?.try_into().ok(),
        })?;
        self.in_range(key, value, range, format_size)
    }

    pub fn text(&self, key: &str) -> Result<Option<&str>, ConfigError> {
        let read = |value| Value::as_str(value).filter(|text| !text.is_empty());
        match self.get(key, "text in quotes, not empty", read)? {
            Some(text) if text.contains(char::REPLACEMENT_CHARACTER) => Err(self.error(format!(
                "`{key}` is in an unknown encoding\nSave the file as UTF-8."
            ))),
            text => Ok(text),
        }
    }

    pub fn path(&self, key: &str) -> Result<Option<PathBuf>, ConfigError> {
        // A key pasted in place of its file's name would come back in a "cannot read" error.
        let is_key =
            |text: &str| text.len() >= 64 && text.trim().bytes().all(|b| b.is_ascii_hexdigit());
        match self.text(key)? {
            Some(text) if is_key(text) => {
                Err(self.error(format!("`{key}` must be the path of a file, not a key")))
            }
            text => Ok(text.map(|text| self.path.parent().unwrap_or(Path::new("")).join(text))),
        }
    }

    pub fn address(&self, key: &str) -> Result<Option<String>, ConfigError> {
        let expected = "a host and port, such as \"db1.example.com:7400\" or \"[::1]:7400\"";
        self.get(key, expected, |value| {
            value
                .as_str()
                .map(str::trim)
                .filter(|text| address::is_valid(text))
                .map(String::from)
        })
    }

    pub fn hex<const BYTES: usize>(
        &self,
        key: &str,
    ) -> Result<Zeroizing<[u8; BYTES]>, ConfigError> {
        let value = self.get(
            key,
            &format!("{} hexadecimal digits in quotes", 2 * BYTES),
            |value| {
                let mut bytes = Zeroizing::new([0; BYTES]);
                hex::decode_to_slice(value.as_str()?.trim(), &mut *bytes)
                    .ok()
                    .map(|()| bytes)
            },
        )?;
        self.required(key, value)
    }

    /// The `[[key]]` tables, each of which may hold only `keys`.
    pub fn tables(&self, key: &str, keys: &[&str]) -> Result<Vec<Self>, ConfigError> {
        let tables: Option<Vec<&Table>> =
            self.get(key, &format!("a list of [[{key}]] tables"), |value| {
                value.as_array()?.iter().map(Value::as_table).collect()
            })?;
        let open = |(index, table): (usize, &Table)| {
            let place = format!("{key}[{index}]: ");
            let document = Self {
                path: self.path.clone(),
                place,
                table: table.clone(),
            };
            document
                .check_keys(&format!("[[{key}]]"), keys)
                .map(|()| document)
        };
        tables.into_iter().flatten().enumerate().map(open).collect()
    }
}

impl Drop for Document {
    fn drop(&mut self) {
        for (_, value) in self.table.iter_mut() {
            if let Value::String(text) = value {
                text.zeroize();
            }
        }
    }
}

fn read_text(path: &Path, kind: &str) -> Result<Zeroizing<String>, ConfigError> {
    let error = |message: String| ConfigError::in_file(path, message);
    // Room for any key file, so that growing leaves no copy of a secret behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
    let read =
        File::open(path).and_then(|file| file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes));
    if let Err(cause) = read {
        let remedy = match cause.kind() {
            ErrorKind::PermissionDenied => "Run as the user who owns it.".into(),
            _ => format!("Give the path of {kind}; `alea init` writes one."),
        };
        return Err(error(format!("cannot read it: {cause}\n{remedy}")));
    }
    if bytes.len() as u64 > FILE_BYTES_MAX {
        return Err(error(format!(
            "over {}, too large for {kind}",
            format_size(FILE_BYTES_MAX)
        )));
    }
    decode(&bytes)
        .map(Zeroizing::new)
        .ok_or_else(|| error("not valid UTF-16 text\nSave it as UTF-8.".into()))
}

/// TOML starts with an ASCII character, so a zero among the first two bytes also marks UTF-16.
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
