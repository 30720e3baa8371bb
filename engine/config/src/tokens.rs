//! Changing which HTTP tokens a `cluster.toml` admits.

use std::path::Path;

use zeroize::Zeroizing;

use crate::credentials::{load, rewrite};
use crate::error::{ConfigError, check_name};
pub use crate::token::TokenInfo;
use crate::token::check_distinct;
use crate::typed::TOKEN_PREFIX;
pub use crate::typed::is_secret;

/// Makes a token and admits it in the `cluster.toml` at `path`. Its text is kept nowhere else.
pub fn issue(
    path: &Path,
    name: &str,
    read_only: bool,
) -> Result<(Zeroizing<String>, TokenInfo), ConfigError> {
    let (text, token) = TokenInfo::generate(name, read_only);
    Ok((text, admit(path, name, token.hash, read_only)?))
}

/// Whether `text` has the form of a token from [`issue`].
pub fn is_named(text: &str) -> bool {
    text.trim().starts_with(TOKEN_PREFIX) && is_secret(text)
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
