//! Why a configuration cannot be used, and the checks that say so of plain values.

use std::collections::HashSet;
use std::fmt;
use std::ops::RangeInclusive;
use std::path::Path;

/// A cause and its remedy, in one or two lines. It never quotes a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    pub(crate) fn in_file(path: &Path, message: impl fmt::Display) -> Self {
        Self(format!("{}: {message}", printable(&path.to_string_lossy())))
    }
}

/// Escapes control characters, so that text can neither add lines nor steer a terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character.is_control() && character != '\t' {
            true => shown.extend(character.escape_default()),
            false => shown.push(character),
        }
    }
    shown
}

/// `value`, or a sentence about `name` if it is out of range.
pub(crate) fn within(
    name: &str,
    value: u64,
    range: RangeInclusive<u64>,
    show: fn(u64) -> String,
) -> Result<u64, String> {
    if range.contains(&value) {
        return Ok(value);
    }
    let [value, low, high] = [value, *range.start(), *range.end()].map(show);
    Err(format!(
        "{name} is {value}, but must be from {low} to {high}"
    ))
}

pub(crate) fn plain(number: u64) -> String {
    number.to_string()
}

pub(crate) fn check_name(name: &str) -> Result<(), &'static str> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte);
    if !(1..=64).contains(&name.len()) || !name.bytes().all(plain) {
        return Err("`name` must be up to 64 ASCII letters, digits and -_.@");
    }
    Ok(())
}

pub(crate) fn distinct(what: &str, mut items: impl Iterator<Item = String>) -> Result<(), String> {
    let mut seen = HashSet::new();
    match items.find(|item| !seen.insert(item.clone())) {
        Some(twice) => Err(format!(
            "the {what} {twice} is listed twice\nEach must be different."
        )),
        None => Ok(()),
    }
}
