//! Named HTTP tokens: the `[[tokens]]` of a `cluster.toml`, which holds only their hashes.

use std::path::Path;

use toml_edit::{Table, value};
use zeroize::Zeroizing;

use crate::ConfigError;
use crate::cluster::{check_name, distinct};
use crate::credentials::{load, rewrite};
use crate::document::Document;

const KEYS: &[&str] = &["name", "hash", "access"];

/// Keeps a token from being pasted in place of its hash, which is public.
const PREFIX: &str = "alea_";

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

    fn to_table(&self) -> Table {
        let values = [&self.name, &hex::encode(self.hash), self.access()];
        Table::from_iter(KEYS.iter().copied().zip(values.map(value)))
    }

    pub(crate) fn to_toml(&self) -> String {
        format!("\n[[tokens]]\n{}", self.to_table())
    }
}

/// Makes a token and admits it in the `cluster.toml` at `path`. Its text is kept nowhere else.
pub fn issue(
    path: &Path,
    name: &str,
    read_only: bool,
) -> Result<(Zeroizing<String>, TokenInfo), ConfigError> {
    let (text, token) = generate(name, read_only);
    Ok((text, admit(path, name, token.hash, read_only)?))
}

pub(crate) fn generate(name: &str, read_only: bool) -> (Zeroizing<String>, TokenInfo) {
    let text = Zeroizing::new([PREFIX, &random_digits()].concat());
    let token = TokenInfo {
        name: name.into(),
        hash: blake3::hash(text.as_bytes()).into(),
        read_only,
    };
    (text, token)
}

pub(crate) fn random_digits() -> Zeroizing<String> {
    let secret = Zeroizing::new(rand::random::<[u8; 32]>());
    Zeroizing::new(hex::encode(&secret[..]))
}

/// Whether `text` has the form of a token from [`issue`].
#[doc(hidden)]
pub fn is_named(text: &str) -> bool {
    text.trim().starts_with(PREFIX) && is_secret(text)
}

/// Whether `text` has the form of a key or a token. Given in place of its file's name, it would come
/// back in a "cannot read" error.
#[doc(hidden)]
pub fn is_secret(text: &str) -> bool {
    let digits = text.trim().trim_start_matches(PREFIX);
    digits.len() >= 64 && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Admits the token that has this `hash`.
pub fn admit(
    path: &Path,
    name: &str,
    hash: [u8; 32],
    read_only: bool,
) -> Result<TokenInfo, ConfigError> {
    check_name(name).map_err(ConfigError::new)?;
    let (mut cluster, _lock) = load(path)?;
    let token = TokenInfo {
        name: name.into(),
        hash,
        read_only,
    };
    cluster.tokens.push(token.clone());
    check_distinct(&cluster.tokens).map_err(|problem| ConfigError::in_file(path, problem))?;
    rewrite(path, &cluster, "tokens", |all| all.push(token.to_table()))?;
    Ok(token)
}

/// Stops admitting the token called `name`.
pub fn revoke(path: &Path, name: &str) -> Result<(), ConfigError> {
    let (mut cluster, _lock) = load(path)?;
    let Some(index) = cluster.tokens.iter().position(|token| token.name == name) else {
        let problem = format!("it lists no token {name:?}\n`alea token list` shows them.");
        return Err(ConfigError::in_file(path, problem));
    };
    cluster.tokens.remove(index);
    rewrite(path, &cluster, "tokens", |all| drop(all.remove(index)))
}

/// A token under two names would outlive the revoking of one.
fn check_distinct(tokens: &[TokenInfo]) -> Result<(), String> {
    distinct("token name", tokens.iter().map(|token| token.name.clone()))?;
    distinct("token hash", tokens.iter().map(|it| hex::encode(it.hash)))
}
