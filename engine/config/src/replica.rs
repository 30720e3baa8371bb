//! `replica.toml`, and the key file that it names.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use alea_crypto::{LinkKey, SecretShare};
use alea_wire::{ReplicaId, limits};

use crate::document::Document;
use crate::error::printable;
use crate::{Cluster, ConfigError};

/// The default for [`ReplicaConfig::batch_size`].
pub const BATCH_SIZE_DEFAULT: usize = 16_384;
/// The default for [`ReplicaConfig::pipeline`].
pub const PIPELINE_DEFAULT: usize = limits::PIPELINE_MAX;
/// The default for [`ReplicaConfig::retention_bytes`].
pub const RETENTION_BYTES_DEFAULT: u64 = 1 << 30;
/// The default for [`ReplicaConfig::segment_bytes`], unless a quarter of the retention is less.
pub const SEGMENT_BYTES_DEFAULT: u64 = 64 << 20;

const CONNECTIONS_MAX: usize = 1_000_000;
const SEGMENT_BYTES_LOWEST: u64 = 64 << 10;
const SEGMENT_BYTES_HIGHEST: u64 = 1 << 30;
pub(crate) const RETENTION_BYTES: RangeInclusive<u64> = 4 * SEGMENT_BYTES_LOWEST..=1 << 60;

pub(crate) const KEYS: &[&str] = &[
    "version",
    "id",
    "cluster",
    "secret_key",
    "data",
    "listen_peer",
    "listen_client",
    "listen_http",
    "cores",
    "batch_size",
    "pipeline",
    "retention_bytes",
    "segment_bytes",
    "clients_max",
    "readers_max",
    "http_token",
    "http_certificate",
    "http_key",
];

/// Everything one replica needs to run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReplicaConfig {
    /// Which replica this is.
    pub id: ReplicaId,
    /// Its cluster.
    pub cluster: Cluster,
    /// Its TLS key.
    pub link_key: LinkKey,
    /// Its share of the cluster's signing key.
    pub secret_share: SecretShare,
    /// The directory of its log.
    pub data: PathBuf,
    /// The `host:port` to listen on for peers. By default, the one it advertises.
    pub listen_peer: String,
    /// Likewise for clients.
    pub listen_client: String,
    /// Likewise for HTTP.
    pub listen_http: String,
    /// The core map, which the engine parses.
    pub cores: String,
    /// B: the most transactions in a batch that it proposes.
    pub batch_size: usize,
    /// How many of its batches may be undelivered at once.
    pub pipeline: usize,
    /// How much of the log it keeps.
    pub retention_bytes: u64,
    /// The size at which it starts a new log file.
    pub segment_bytes: u64,
    /// The most authenticated connections on each port that do not follow the log, if it is set.
    pub clients_max: Option<usize>,
    /// The most connections on each port that follow the log, if it is set.
    pub readers_max: Option<usize>,
    /// The file that holds the HTTP bearer token.
    pub http_token: Option<PathBuf>,
    /// The PEM files of the certificate chain and the key for HTTPS.
    pub http_tls: Option<(PathBuf, PathBuf)>,
    /// The file that its secrets came from.
    pub secret_key: PathBuf,
}

impl ReplicaConfig {
    /// Reads a `replica.toml` and the files it names, and checks that they belong together.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let file = Document::load(path.as_ref(), "a replica.toml", KEYS)?;
        let path_of = |key| file.required(key, file.path(key)?);
        let count = |key, most: usize| {
            file.number(key, 1..=most as u64)
                .map(|number| number.map(|number| number as usize))
        };
        let cluster = Cluster::load(path_of("cluster")?)?;
        let id = file.required(
            "id",
            file.number("id", 0..=cluster.replicas.len() as u64 - 1)?,
        )?;
        let advertised = &cluster.replicas[id as usize];
        let listen = |key, default: &String| {
            file.address(key)
                .map(|own| own.unwrap_or_else(|| default.clone()))
        };
        let (link_key, secret_share) = load_secrets(
            &path_of("secret_key")?,
            &cluster,
            &path_of("cluster")?,
            advertised.id,
        )?;
        let retention_bytes = file
            .size("retention_bytes", RETENTION_BYTES)?
            .unwrap_or(RETENTION_BYTES_DEFAULT);
        // Whoever lowers the retention means it, whatever size of segment the file spells out.
        let segment_bytes = file
            .size(
                "segment_bytes",
                SEGMENT_BYTES_LOWEST..=SEGMENT_BYTES_HIGHEST,
            )?
            .filter(|bytes| segment_range(retention_bytes).contains(bytes));
        Ok(Self {
            id: advertised.id,
            link_key,
            secret_share,
            data: path_of("data")?,
            listen_peer: listen("listen_peer", &advertised.peer_address)?,
            listen_client: listen("listen_client", &advertised.client_address)?,
            listen_http: listen("listen_http", &advertised.http_address)?,
            cores: file.word("cores")?.unwrap_or("auto".into()),
            batch_size: count("batch_size", limits::BATCH_SIZE_MAX)?.unwrap_or(BATCH_SIZE_DEFAULT),
            pipeline: count("pipeline", limits::PIPELINE_MAX)?.unwrap_or(PIPELINE_DEFAULT),
            retention_bytes,
            segment_bytes: segment_bytes.unwrap_or(segment_default(retention_bytes)),
            clients_max: count("clients_max", CONNECTIONS_MAX)?,
            readers_max: count("readers_max", CONNECTIONS_MAX)?,
            http_token: file.path("http_token")?,
            http_tls: match (file.path("http_certificate")?, file.path("http_key")?) {
                (None, None) => None,
                _ => Some((path_of("http_certificate")?, path_of("http_key")?)),
            },
            secret_key: path_of("secret_key")?,
            cluster,
        })
    }
}

/// The log is pruned a segment at a time, so the retention must hold at least two.
pub(crate) fn segment_range(retention_bytes: u64) -> RangeInclusive<u64> {
    SEGMENT_BYTES_LOWEST..=SEGMENT_BYTES_HIGHEST.min(retention_bytes / 2)
}

pub(crate) fn segment_default(retention_bytes: u64) -> u64 {
    SEGMENT_BYTES_DEFAULT.min(retention_bytes / 4 / SEGMENT_BYTES_LOWEST * SEGMENT_BYTES_LOWEST)
}

fn load_secrets(
    path: &Path,
    cluster: &Cluster,
    cluster_path: &Path,
    id: ReplicaId,
) -> Result<(LinkKey, SecretShare), ConfigError> {
    let file = Document::load(
        path,
        "a replica.key",
        &["version", "link_secret", "share_secret"],
    )?;
    let link_key = LinkKey::from_bytes(&*file.hex("link_secret")?);
    let share = SecretShare::from_bytes(id.0, &*file.hex("share_secret")?)
        .map_err(|cause| file.error(cause))?;
    match cluster.replica_with_key(&link_key.public()).map(|owner| owner.id) {
        Some(owner) if owner != id => Err(file.error(format!(
            "these are the keys of replica {owner}, not of replica {id}\nCorrect `id` or `secret_key` in replica.toml."
        ))),
        Some(_) if share.matches(&cluster.keys) => Ok((link_key, share)),
        _ => Err(file.error(format!(
            "these keys do not match replica {id} in {}\nBoth files must come from the same `alea init`.",
            printable(&cluster_path.to_string_lossy())
        ))),
    }
}
