//! The tokens and the certificate, which can be replaced while the server runs.

use crate::{Error, certificate};
use alea_config::{Cluster, ReplicaConfig, tokens};
use std::path::Path;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

const TOKEN_BYTES: std::ops::RangeInclusive<usize> = 16..=1024;

/// Tokens and a certificate, read and checked.
#[derive(Clone)]
pub struct Credentials {
    pub(crate) grants: Vec<Grant>,
    pub(crate) tls: Option<TlsAcceptor>,
}

/// What one token may do.
#[derive(Clone, Copy)]
pub(crate) struct Grant {
    /// The token's hash. Hashes compare in constant time.
    pub(crate) token: blake3::Hash,
    /// Whose idempotency keys it uses: those of its name, which outlast a reissue, or else its own.
    pub(crate) owner: [u8; 32],
    pub(crate) read_only: bool,
}

/// Replaces the credentials of a [`Server`](crate::Server).
#[derive(Clone)]
pub struct Reloader {
    pub(crate) on_loopback: bool,
    pub(crate) current: watch::Sender<Credentials>,
}

impl Credentials {
    pub(crate) fn read(config: &ReplicaConfig, on_loopback: bool) -> Result<Self, Error> {
        let tls = is_secured(config, on_loopback).then(|| certificate::acceptor(config));
        Self::of_replica(config, tls.transpose()?)
    }

    fn of_replica(config: &ReplicaConfig, tls: Option<TlsAcceptor>) -> Result<Self, Error> {
        Self::new(
            config.http_token.as_deref(),
            "http_token in replica.toml",
            &config.cluster,
            tls,
        )
    }

    /// Admits the named tokens of `cluster`, and the one in `file`, which `setting` names.
    pub(crate) fn new(
        file: Option<&Path>,
        setting: &str,
        cluster: &Cluster,
        tls: Option<TlsAcceptor>,
    ) -> Result<Self, Error> {
        let own = file.map(|path| read_token(path, setting)).transpose()?;
        let named = cluster.tokens.iter().map(|it| Grant {
            token: it.hash.into(),
            owner: blake3::derive_key("alea v3 keys of a named token", it.name.as_bytes()),
            read_only: it.read_only,
        });
        let unnamed = own.flatten().map(|token| Grant {
            token,
            owner: blake3::derive_key("alea v3 keys of an unnamed token", token.as_bytes()),
            read_only: false,
        });
        let grants = named.chain(unnamed).collect();
        Ok(Self { grants, tls })
    }

    /// Whether there is no token that they accept.
    pub fn admits_nobody(&self) -> bool {
        self.grants.is_empty()
    }

    pub(crate) fn grant(&self, token: blake3::Hash) -> Option<Grant> {
        self.grants.iter().copied().find(|it| it.token == token)
    }
}

impl Reloader {
    /// Reads the files that `config` names, and changes nothing yet.
    pub fn read(&self, config: &ReplicaConfig) -> Result<Credentials, Error> {
        Credentials::read(config, self.on_loopback)
    }

    /// The tokens hold for every request from now on, and the certificate for every connection.
    /// Streams that were opened with a token that is gone end.
    pub fn apply(&self, credentials: Credentials) {
        self.current.send_replace(credentials);
    }
}

fn is_secured(config: &ReplicaConfig, on_loopback: bool) -> bool {
    !on_loopback || config.http_tls.is_some()
}

/// Checks the token and the certificate as a start would, but makes no certificate.
pub fn check(config: &ReplicaConfig, on_loopback: bool) -> Result<(), Error> {
    if is_secured(config, on_loopback) {
        certificate::existing(config).transpose()?;
    }
    Credentials::of_replica(config, None).map(drop)
}

/// None for a named token, which has only the rights that `cluster.toml` gives it, until it is revoked.
fn read_token(path: &Path, setting: &str) -> Result<Option<blake3::Hash>, Error> {
    if path.to_str().is_some_and(tokens::is_secret) {
        let problem = format!("{setting} must be the path of a file, not a token");
        return Err(Error::configuration(problem));
    }
    let refuse = |problem: &str| {
        Error::configuration(format!(
            "{problem}\nPut a long random HTTP token in it, or correct {setting}."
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
    Ok((!tokens::is_named(token)).then(|| blake3::hash(token.as_bytes())))
}
