//! The one reader of configuration files: encoding, syntax, version, keys and types.
//!
//! Values are taken from the table by hand. A derived reader would quote them in its errors, and
//! any of them may be a secret pasted in the wrong place.

use std::fmt::Display;
use std::fs::File;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use alea_wire::Version;
use toml::{Table, Value};
use zeroize::{Zeroize, Zeroizing};

use crate::error::{plain, printable, within};
use crate::{ConfigError, address, expand_home, format_size, parse_count, parse_size, text};

/// The version of every file but those that fix a cluster's rules, which carry the rules' version.
pub const VERSION: u64 = 1;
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
    /// Reads a `kind` of file that may hold only `keys`. The path `-` is standard input.
    pub fn load(path: &Path, kind: &str, keys: &[&str]) -> Result<Self, ConfigError> {
        Self::load_up_to(path, kind, keys, VERSION).map(|(document, _)| document)
    }

    /// Like [`Document::load`], for a file whose version is that of a cluster's rules.
    pub fn load_rules(
        path: &Path,
        kind: &str,
        keys: &[&str],
    ) -> Result<(Self, Version), ConfigError> {
        let (document, number) = Self::load_up_to(path, kind, keys, Version::LATEST as u64)?;
        let version = document.required("version", Version::new(number))?;
        Ok((document, version))
    }

    fn load_up_to(
        path: &Path,
        kind: &str,
        keys: &[&str],
        newest: u64,
    ) -> Result<(Self, u64), ConfigError> {
        let if_missing = format!("Give the path of {kind}; `alea init` writes one.");
        let text = match path == Path::new("-") {
            true => text::read(path, Ok(std::io::stdin()), &if_missing)?,
            false => text::read(path, File::open(path), &if_missing)?,
        };
        let table = text.parse::<Table>().map_err(|error| {
            let before = text.bytes().take(error.span().map_or(0, |span| span.start));
            let line = 1 + before.filter(|&byte| byte == b'\n').count();
            let cause = printable(error.message().trim());
            let remedy = syntax_remedy(text.split('\n').nth(line - 1).unwrap_or_default());
            ConfigError::in_file(
                path,
                format!("line {line} is not valid TOML: {cause}\n{remedy}"),
            )
        })?;
        let document = Self {
            path: path.into(),
            place: String::new(),
            table,
        };
        // A later release explains unknown keys. Otherwise they explain the version: it is misspelt,
        // or this is another kind of file.
        let version = document.number("version", 0..=u64::MAX)?;
        if version.is_none_or(|version| version <= Version::LATEST as u64) {
            document.check_keys(kind, keys)?;
        }
        if let Some(other) = version.filter(|version| !(1..=newest).contains(version)) {
            return Err(document.error(format!(
                "this file has version {other}, and this release reads up to version {newest}\nUse the release that wrote it."
            )));
        }
        let version = document.required("version", version)?;
        Ok((document, version))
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

    fn quantity(
        &self,
        key: &str,
        expected: &str,
        parse: fn(&str) -> Result<u64, String>,
        range: RangeInclusive<u64>,
        show: fn(u64) -> String,
    ) -> Result<Option<u64>, ConfigError> {
        let value = self.get(key, expected, |value| match value {
            Value::String(text) => parse(text).ok(),
            // This takes 1e6, but not 16.000, which some write for sixteen thousand.
            Value::Float(number) if *number >= 1000.0 => number.to_string().parse().ok(),
            other => other.as_integer()?.try_into().ok(),
        })?;
        let checked = value.map(|value| within(&format!("`{key}`"), value, range, show));
        checked.transpose().map_err(|message| self.error(message))
    }

    pub fn number(
        &self,
        key: &str,
        range: RangeInclusive<u64>,
    ) -> Result<Option<u64>, ConfigError> {
        let expected = "a whole number, such as 250 or \"10k\"";
        self.quantity(key, expected, parse_count, range, plain)
    }

    pub fn size(&self, key: &str, range: RangeInclusive<u64>) -> Result<Option<u64>, ConfigError> {
        let expected = "a whole number of bytes, or a size such as \"64MiB\" or \"1.5GB\"";
        self.quantity(key, expected, parse_size, range, format_size)
    }

    /// Text whose case and surrounding spaces do not matter.
    pub fn word(&self, key: &str) -> Result<Option<String>, ConfigError> {
        Ok(self.text(key)?.map(|text| text.trim().to_lowercase()))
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
        match self.text(key)? {
            Some(text) if crate::typed::is_secret(text) => {
                Err(self.error(format!("`{key}` must be the path of a file, not a key")))
            }
            Some(text) => match expand_home(Path::new(text)) {
                Ok(path) => Ok(Some(self.path.parent().unwrap_or(Path::new("")).join(path))),
                Err(problem) => Err(self.error(format!("`{key}`: {problem}"))),
            },
            None => Ok(None),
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

/// How to mend a `line` that does not parse. Text that was pasted has faults that are hard to see.
fn syntax_remedy(line: &str) -> &'static str {
    let is_odd_space = |c: char| (c.is_whitespace() && !c.is_ascii()) || c == '\u{200b}';
    let code = line.split('#').next().unwrap_or_default();
    if line.trim_end().contains('\r') {
        "Its lines end in a lone CR. Save it with LF or CRLF line endings."
    } else if code.trim_start().starts_with("```") {
        "Remove the ``` lines that were pasted with it."
    } else if code.contains(is_odd_space) {
        "That line holds a no-break or other special space. Type plain spaces in its place."
    } else if code.contains(['“', '”', '„', '‘', '’']) {
        "That line holds curly quotes. Type straight ones in their place."
    } else {
        r#"Write key = value, and put all but plain numbers in quotes: "64MiB"."#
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
