//! The token and the certificate, which can be replaced while the server runs.

use crate::{Error, certificate};
use alea_config::ReplicaConfig;
use std::path::Path;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

const TOKEN_BYTES: std::ops::RangeInclusive<usize> = 16..=1024;

/// A token and a certificate, read and checked.
#[derive(Clone)]
pub struct Credentials {
    /// The token's hash. Hashes compare in constant time.
    pub(crate) token: Option<blake3::Hash>,
    pub(crate) tls: Option<TlsAcceptor>,
}

/// Replaces the credentials of a [`Server`](crate::Server).
#[derive(Clone)]
pub struct Reloader {
    pub(crate) on_loopback: bool,
    pub(crate) current: watch::Sender<Credentials>,
}

impl Credentials {
    pub(crate) fn read(config: &ReplicaConfig, on_loopback: bool) -> Result<Self, Error> {
        let secured = !on_loopback || config.http_tls.is_some();
        Ok(Self {
            token: config.http_token.as_deref().map(read_token).transpose()?,
            tls: secured.then(|| certificate::acceptor(config)).transpose()?,
        })
    }
}

impl Reloader {
    /// Reads the files that `config` names, and changes nothing yet.
    pub fn read(&self, config: &ReplicaConfig) -> Result<Credentials, Error> {
        Credentials::read(config, self.on_loopback)
    }

    /// The token holds for every request from now on, and the certificate for every connection.
    /// Streams that were opened with another token end.
    pub fn apply(&self, credentials: Credentials) {
        self.current.send_replace(credentials);
    }
}

/// Checks the token and the certificate as a start would, but makes no certificate.
#[doc(hidden)]
pub fn check(config: &ReplicaConfig, on_loopback: bool) -> Result<(), Error> {
    Credentials::read(config, on_loopback || certificate::is_to_be_made(config)).map(drop)
}

fn read_token(path: &Path) -> Result<blake3::Hash, Error> {
    let refuse = |problem: &str| {
        Error::configuration(format!(
            "{problem}\nPut a long random HTTP token in it, or correct http_token in replica.toml."
        ))
    };
    let text = alea_config::read_text(path)
        .map_err(|cause| refuse(cause.to_string().lines().next().unwrap_or_default()))?;
    let token = text.trim();
    if !TOKEN_BYTES.contains(&token.len()) || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        let (least, most) = TOKEN_BYTES.into_inner();
        return Err(refuse(&format!(
            "{}: the HTTP token must be {least} to {most} ASCII characters without spaces",
            path.display()
        )));
    }
    Ok(blake3::hash(token.as_bytes()))
}
