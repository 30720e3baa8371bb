//! `replica.toml`, and the key file that it names.

use std::path::{Path, PathBuf};

use alea_crypto::{LinkKey, SecretShare};
use alea_wire::membership::{Body, Epoch, ReconfigMessage, SignedReconfigMessage};
use alea_wire::{MemberId, ReplicaId, limits};

use crate::chain::Check;
use crate::defaults::*;
use crate::document::Document;
use crate::error::printable;
use crate::keys::{Keys, NEXT, SHARE, removed};
use crate::{ClientConfig, Cluster, ConfigError, ReplicaInfo, learner};

/// What a replica goes by until it is given an id.
const NO_MEMBER: MemberId = MemberId(u16::MAX);

const CONNECTIONS_MAX: usize = 1_000_000;

pub(crate) const KEYS: &[&str] = &[
    "version",
    "id",
    "member",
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
    /// Its seat: its place in `cluster.replicas`, or their number if it is not a member.
    pub id: ReplicaId,
    /// Its addresses and its member id, as its own files give them.
    pub advertised: ReplicaInfo,
    /// Whether `secret_share` is its share of the cluster's present key. If not, it only follows.
    pub has_share: bool,
    /// Its cluster, in the latest epoch that its data directory knows of.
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
        let (file, _) = Document::load_rules(path.as_ref(), "a replica.toml", KEYS)?;
        let path_of = |key| file.required(key, file.path(key)?);
        let count = |key, most: usize| {
            file.number(key, 1..=most as u64)
                .map(|number| number.map(|number| number as usize))
        };
        let cluster = Cluster::load(path_of("cluster")?)?;
        let keys = Keys::load(&path_of("secret_key")?)?;
        let advertised = identify(&file, &keys, &cluster)?;
        let listen = |key, default: &String| {
            file.address(key)
                .map(|own| own.unwrap_or_else(|| default.clone()))
        };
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
        let mut config = Self {
            id: advertised.id,
            link_key: keys.link_key.clone(),
            secret_share: no_share(),
            has_share: false,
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
            advertised,
            cluster,
        };
        config.catch_up()?;
        let is_dealt = keys.share.as_ref().is_some_and(|(epoch, _)| *epoch == 0);
        if is_dealt && config.cluster.epoch() == 0 && !config.has_share {
            return Err(mismatch(&file, &keys, config.advertised.member));
        }
        Ok(config)
    }

    /// How much of the log it keeps, unless that is all of it.
    pub fn retention(&self) -> Option<u64> {
        Some(self.retention_bytes).filter(|&bytes| bytes < RETENTION_BYTES_DEFAULT)
    }

    /// The cluster of a `replica.toml`, in the latest epoch that its data directory knows of. It
    /// needs no keys, so a replica that was removed can still tell who took over.
    pub fn load_cluster(path: &Path) -> Result<Cluster, ConfigError> {
        let (file, _) = Document::load_rules(path, "a replica.toml", KEYS)?;
        let path_of = |key| file.required(key, file.path(key)?);
        let (mut cluster, data) = (Cluster::load(path_of("cluster")?)?, path_of("data")?);
        // One that cannot be read would pass for one without handovers.
        std::fs::read_dir(&data).map_err(|cause| {
            let remedy = "Run this as the replica's user, or at a replica that has its data.";
            ConfigError::in_file(&data, format!("cannot read it: {cause}\n{remedy}"))
        })?;
        cluster.follow_pages(&data, Check::First).map(|()| cluster)
    }

    /// Moves on to the latest epoch that its data directory knows of, and finds its share there.
    pub fn catch_up(&mut self) -> Result<(), ConfigError> {
        self.cluster.follow_pages(&self.data, Check::First)?;
        let (cluster, key) = (&self.cluster, self.link_key.public());
        let seated = cluster.replica_with_key(&key);
        self.id = seated.map_or(ReplicaId(cluster.replicas.len() as u16), |it| it.id);
        let member = seated.map(|it| it.member).or(cluster.former_member(&key));
        (self.advertised.id, self.advertised.member) = (self.id, member.unwrap_or(NO_MEMBER));
        self.has_share =
            self.secret_share.index() == self.id.0 && self.secret_share.matches(&cluster.keys);
        if !self.has_share {
            let share = self.find_share()?;
            (self.has_share, self.secret_share) = (share.is_some(), share.unwrap_or_else(no_share));
        }
        Ok(())
    }

    /// Its share of the present key, if the file at `path` holds that.
    pub(crate) fn share_in(&self, path: &Path) -> Result<Option<SecretShare>, ConfigError> {
        let held = Keys::share_at(path)?.filter(|it| it.0 == self.cluster.epoch());
        let share = held.and_then(|(_, bytes)| SecretShare::from_bytes(self.id.0, &bytes).ok());
        Ok(share.filter(|share| share.matches(&self.cluster.keys)))
    }

    fn find_share(&self) -> Result<Option<SecretShare>, ConfigError> {
        let paths = [
            self.secret_key.clone(),
            self.data.join(NEXT),
            self.data.join(SHARE),
        ];
        let mut shares = paths
            .iter()
            .filter_map(|path| self.share_in(path).transpose());
        shares.next().transpose()
    }

    /// A reconfiguration message of this replica's, in its present epoch.
    pub fn sign(&self, number: u64, body: Body) -> SignedReconfigMessage {
        let message = ReconfigMessage {
            epoch: Epoch(self.cluster.epoch()),
            sender: self.link_key.public().0,
            number,
            body,
        };
        let signature = self.link_key.sign(&message.signed_bytes(self.cluster.id));
        SignedReconfigMessage { message, signature }
    }

    /// How to reach this replica from its own machine, with its own key.
    pub fn as_client(&self) -> ClientConfig {
        let mut cluster = self.cluster.clone();
        if let Some(own) = cluster.replicas.get_mut(self.id.index()) {
            // Linux takes the address that stands for all of them as this machine's.
            own.client_address.clone_from(&self.listen_client);
        }
        ClientConfig::new(cluster, self.link_key.clone())
    }
}

/// What stands in for a share that a replica does not have.
fn no_share() -> SecretShare {
    SecretShare::from_bytes(u16::MAX, &[1; 32]).expect("it is below the order")
}

/// Whose `replica.toml` this is. One that was made with the cluster has an `id`, and a later one
/// names its `member.toml`.
fn identify(file: &Document, keys: &Keys, cluster: &Cluster) -> Result<ReplicaInfo, ConfigError> {
    let key = keys.link_key.public();
    let listed = cluster.replica_with_key(&key);
    if let Some(path) = file.path("member")? {
        let contact = learner::load(&path, cluster)?;
        if contact.link_key != key.0 {
            return Err(keys.file.error(
                "these are not the keys of its member.toml\nBoth files must come from the same `alea member new`.",
            ));
        }
        let unseated = ReplicaInfo::new(ReplicaId(u16::MAX), NO_MEMBER, contact);
        return Ok(listed.cloned().unwrap_or(unseated));
    }
    let last =
        (cluster.epoch_config()).map_or(cluster.replicas.len() as u16, |it| it.next_id.0) - 1;
    let id = MemberId(file.required("id", file.number("id", 0..=last.into())?)? as u16);
    match listed {
        Some(owner) if owner.member == id => Ok(owner.clone()),
        Some(ReplicaInfo { member, .. }) => Err(keys.file.error(format!(
            "these are the keys of replica {member}, not of replica {id}\nCorrect `id` or `secret_key` in replica.toml."
        ))),
        None if cluster.former_member(&key) == Some(id) => Err(file.error(removed(id))),
        None => Err(mismatch(file, keys, id)),
    }
}

fn mismatch(file: &Document, keys: &Keys, id: MemberId) -> ConfigError {
    let cluster_path = file.path("cluster").ok().flatten().unwrap_or_default();
    keys.file.error(format!(
        "these keys do not match replica {id} in {}\nBoth files must come from the same `alea init`.",
        printable(&cluster_path.to_string_lossy())
    ))
}
