//! A named HTTP token: one of the `[[tokens]]` of a `cluster.toml`, which holds only their hashes.

use toml_edit::{Table, value};
use zeroize::Zeroizing;

use crate::document::Document;
use crate::error::{ConfigError, check_name, distinct};
use crate::files::random_digits;
use crate::typed::TOKEN_PREFIX;

const KEYS: &[&str] = &["name", "hash", "access"];

/// A token that opens the `/v1` routes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TokenInfo {
    /// Up to 64 ASCII letters, digits and `-_.@`.
    pub name: String,
    /// The BLAKE3 hash of the token's text.
    pub hash: [u8; 32],
    /// Whether it may not submit.
    pub read_only: bool,
}

impl TokenInfo {
    /// What it may do, as the file spells it.
    pub fn access(&self) -> &'static str {
        match self.read_only {
            true => "read-only",
            false => "read-write",
        }
    }

    pub(crate) fn generate(name: &str, read_only: bool) -> (Zeroizing<String>, Self) {
        let text = Zeroizing::new([TOKEN_PREFIX, &random_digits()].concat());
        let token = Self {
            name: name.into(),
            hash: blake3::hash(text.as_bytes()).into(),
            read_only,
        };
        (text, token)
    }

    pub(crate) fn read_all(file: &Document) -> Result<Vec<Self>, ConfigError> {
        let tables = file.tables("tokens", KEYS)?;
        let tokens = tables.iter().map(Self::read);
        let tokens = tokens.collect::<Result<Vec<_>, _>>()?;
        check_distinct(&tokens).map_err(|problem| file.error(problem))?;
        Ok(tokens)
    }

    fn read(table: &Document) -> Result<Self, ConfigError> {
        let name = table.required("name", table.text("name")?)?;
        check_name(name).map_err(|problem| table.error(problem))?;
        // It has no default, so that a lost line cannot widen a token's rights.
        let read_only = match &*table.required("access", table.word("access")?)? {
            "read-only" => true,
            "read-write" => false,
            _ => return Err(table.error("`access` must be \"read-only\" or \"read-write\"")),
        };
        Ok(Self {
            name: name.into(),
            hash: *table.hex("hash")?,
            read_only,
        })
    }

    pub(crate) fn to_table(&self) -> Table {
        let values = [&self.name, &hex::encode(self.hash), self.access()];
        Table::from_iter(KEYS.iter().copied().zip(values.map(value)))
    }

    pub(crate) fn to_toml(&self) -> String {
        format!("\n[[tokens]]\n{}", self.to_table())
    }
}

/// A token under two names would outlive the revoking of one.
pub(crate) fn check_distinct(tokens: &[TokenInfo]) -> Result<(), String> {
    distinct("token name", tokens.iter().map(|token| token.name.clone()))?;
    distinct("token hash", tokens.iter().map(|it| hex::encode(it.hash)))
}
