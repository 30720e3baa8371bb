//! `cluster.toml`: what every replica and client knows. It holds no secret.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use alea_crypto::{LinkPublicKey, PublicKeys};
use alea_wire::link::Settings;
use alea_wire::membership::{Contact, Epoch, Handover, PointKey};
use alea_wire::{ClusterId, Committee, Digest, Parameters, Preset, ReplicaId, Version, limits};

use crate::document::Document;
use crate::tokens::TokenInfo;
use crate::{ConfigError, chain, format_size};

pub(crate) const WINDOW: RangeInclusive<u64> = limits::WINDOW_LOWEST..=limits::WINDOW_HIGHEST;
pub(crate) const BATCH_BYTES: RangeInclusive<u64> =
    limits::BATCH_BYTES_LOWEST as u64..=limits::BATCH_BYTES_HIGHEST as u64;

const KEYS: &[&str] = &[
    "version",
    "id",
    "preset",
    "window",
    "batch_bytes_max",
    "group_key",
    "replicas",
    "clients",
    "tokens",
    "first_group_key",
    "handovers_hash",
    "handovers",
];
const REPLICA_KEYS: &[&str] = &[
    "id",
    "peer_address",
    "client_address",
    "http_address",
    "link_key",
    "share_key",
];
const CLIENT_KEYS: &[&str] = &["name", "link_key"];

/// A cluster's members, public keys and parameters.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cluster {
    /// Its random name.
    pub id: ClusterId,
    /// The version of its rules, and of this file.
    pub version: Version,
    /// Its variant of the protocol.
    pub preset: Preset,
    /// W: how many ordered requests replicas remember.
    pub window: u64,
    /// The largest encoded batch.
    pub batch_bytes_max: usize,
    /// The group key and each replica's share key. The threshold is the quorum.
    pub keys: Arc<PublicKeys>,
    /// The replicas, in order of id from 0.
    pub replicas: Vec<ReplicaInfo>,
    /// The clients that may connect.
    pub clients: Vec<ClientInfo>,
    /// The named tokens that open the HTTP routes.
    pub tokens: Vec<TokenInfo>,
    /// What ended each earlier epoch.
    #[doc(hidden)]
    pub handovers: Vec<Arc<Handover>>,
    pub(crate) first_group_key: PointKey,
    /// The members that its file does not list. Their addresses are the latest handover's.
    pub(crate) unlisted: Vec<LinkPublicKey>,
}

/// How to reach and recognise a replica. Addresses are `host:port`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReplicaInfo {
    /// Its place in the list, or *seat*. It may move when the members change.
    pub id: ReplicaId,
    /// The id that it has for life, by which clients and operators know it. In the first epoch
    /// that is its seat.
    pub member: ReplicaId,
    /// Where other replicas dial it.
    pub peer_address: String,
    /// Where clients dial it.
    pub client_address: String,
    /// Where it serves HTTP.
    pub http_address: String,
    /// Its TLS key.
    pub link_key: LinkPublicKey,
}

/// A client that may connect.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientInfo {
    /// Up to 64 ASCII letters, digits and `-_.@`, so it is safe in logs and labels.
    pub name: String,
    /// Its TLS key.
    pub link_key: LinkPublicKey,
}

impl Cluster {
    /// Reads and checks a `cluster.toml`.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let (file, version) = Document::load_rules(path.as_ref(), "a cluster.toml", KEYS)?;
        let tables = file.tables("replicas", REPLICA_KEYS)?;
        let committee = Committee::new(tables.len()).ok_or_else(|| {
            let (count, most) = (tables.len(), limits::REPLICAS_MAX);
            file.error(format!(
                "there are {count} [[replicas]] tables, but a cluster has 1 to {most}"
            ))
        })?;
        let past = chain::read(&file)?;
        let is_first_epoch = past.0.is_empty();
        let replicas = tables
            .iter()
            .zip(committee.replicas())
            .map(|(table, seat)| {
                let id = table.required("id", table.number("id", 0..=u16::MAX.into())?)?;
                let member = if is_first_epoch {
                    seat
                } else {
                    ReplicaId(id as u16)
                };
                Ok(ReplicaInfo {
                    id: seat,
                    ..ReplicaInfo::read(table, member)?
                })
            });
        let replicas = replicas.collect::<Result<_, ConfigError>>()?;
        let share_keys = tables
            .iter()
            .map(|table| table.hex("share_key").map(|key| *key));
        let share_keys = share_keys.collect::<Result<Vec<_>, _>>()?;
        let keys =
            PublicKeys::from_bytes(committee.quorum(), &*file.hex("group_key")?, &share_keys)
                .map_err(|cause| {
                    file.error(format!(
                        "{cause}\nRestore the keys and the list of replicas that `alea init` wrote."
                    ))
                })?;
        let preset = file
            .word("preset")?
            .map_or(Ok(Preset::default()), |name| name.parse());
        let mut cluster = Self {
            id: ClusterId(*file.hex("id")?),
            version,
            preset: preset.map_err(|_| file.error("`preset` must be \"fast\" or \"paper\""))?,
            window: file
                .number("window", WINDOW)?
                .unwrap_or(limits::WINDOW_DEFAULT),
            batch_bytes_max: (file.size("batch_bytes_max", BATCH_BYTES)?)
                .map_or(limits::BATCH_BYTES_DEFAULT, |bytes| bytes as usize),
            first_group_key: keys.group_key(),
            keys: Arc::new(keys),
            replicas,
            clients: (file
                .tables("clients", CLIENT_KEYS)?
                .iter()
                .map(ClientInfo::read))
            .collect::<Result<_, _>>()?,
            tokens: TokenInfo::read_all(&file)?,
            handovers: Vec::new(),
            unlisted: Vec::new(),
        };
        cluster.read_past(&file, past)?;
        cluster
            .check_distinct()
            .map_err(|message| file.error(message))?;
        Ok(cluster)
    }

    /// The replicas, and the thresholds that follow from their number.
    pub fn committee(&self) -> Committee {
        Committee::new(self.replicas.len()).expect("a loaded cluster has 1 to 128 replicas")
    }

    /// What all replicas must have in common.
    pub fn parameters(&self) -> Parameters {
        Parameters {
            cluster: self.id,
            committee: self.committee(),
            preset: self.preset,
            window: self.window,
            keyed_window: limits::KEYED_WINDOW,
            batch_bytes_max: self.batch_bytes_max,
        }
    }

    /// What two replicas that run `protocol` compare before they link up.
    pub fn link_settings(&self, protocol: &str) -> Settings {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.keys.group_key());
        for replica in &self.replicas {
            hasher.update(&replica.link_key.0);
        }
        Settings {
            cluster: self.id,
            protocol: protocol.into(),
            epoch: Epoch(self.handovers.len() as u32),
            version: self.version,
            replicas: self.replicas.len() as u16,
            preset: self.preset,
            window: self.window,
            batch_bytes_max: self.batch_bytes_max as u64,
            keys: Digest(hasher.finalize().into()),
        }
    }

    /// The replica that holds `key`.
    pub fn replica_with_key(&self, key: &LinkPublicKey) -> Option<&ReplicaInfo> {
        self.replicas
            .iter()
            .find(|replica| replica.link_key == *key)
    }

    /// The client that holds `key`.
    pub fn client_with_key(&self, key: &LinkPublicKey) -> Option<&ClientInfo> {
        self.clients.iter().find(|client| client.link_key == *key)
    }

    /// A key held by two members would let one of them speak for both.
    pub(crate) fn check_distinct(&self) -> Result<(), String> {
        let keys = self.replicas.iter().map(|replica| replica.link_key);
        let keys = keys.chain(self.clients.iter().map(|client| client.link_key));
        let addresses = self
            .replicas
            .iter()
            .flat_map(|r| [&r.peer_address, &r.client_address, &r.http_address]);
        distinct("link key", keys.map(|key| key.to_string()))?;
        // In later epochs each member names its own, and a faulty one may name another's.
        let addresses = addresses.filter(|_| self.handovers.is_empty());
        distinct("address", addresses.map(|address| address.to_lowercase()))?;
        distinct(
            "client name",
            self.clients.iter().map(|client| client.name.clone()),
        )
    }

    /// Writes its `cluster.toml` at `path`, in place of any file there.
    #[doc(hidden)]
    pub fn save(&self, path: &Path) -> Result<(), ConfigError> {
        crate::files::NewFile::public(path.into(), self.to_toml()).replace()
    }

    /// The text of its `cluster.toml`.
    #[doc(hidden)]
    pub fn to_toml(&self) -> String {
        let Self {
            id,
            version,
            preset,
            window,
            ..
        } = self;
        let mut text = format!(
            "# Public. Every replica and client needs a copy, and all replicas' copies must agree.\n\
             # The version names the cluster's rules. Never change it.\n\
             version = {version}\n\
             id = \"{id}\"\n\
             preset = \"{preset}\"\n\
             window = {window}\n\
             batch_bytes_max = \"{}\"\n\
             group_key = \"{}\"\n",
            format_size(self.batch_bytes_max as u64),
            hex::encode(self.keys.group_key()),
        );
        if self.epoch() > 0 {
            text += &format!(
                "first_group_key = \"{}\"\n",
                hex::encode(self.first_group_key)
            );
            text += &chain::hash_line(&self.handovers);
        }
        for (replica, share_key) in self.replicas.iter().zip(self.keys.share_keys()) {
            let (replica, share_key) = (replica.to_toml(), hex::encode(share_key));
            text += &format!("\n[[replicas]]\n{replica}share_key = \"{share_key}\"\n");
        }
        for ClientInfo { name, link_key } in &self.clients {
            text += &format!("\n[[clients]]\nname = \"{name}\"\nlink_key = \"{link_key}\"\n");
        }
        text.extend(self.tokens.iter().map(TokenInfo::to_toml));
        text + &chain::tables(&self.handovers)
    }
}

impl ReplicaInfo {
    pub(crate) fn to_toml(&self) -> String {
        let Self {
            member: id,
            peer_address,
            client_address,
            http_address,
            link_key,
            ..
        } = self;
        format!(
            "id = {id}\n\
             peer_address = \"{peer_address}\"\n\
             client_address = \"{client_address}\"\n\
             http_address = \"{http_address}\"\n\
             link_key = \"{link_key}\"\n"
        )
    }

    pub(crate) fn read(table: &Document, id: ReplicaId) -> Result<Self, ConfigError> {
        if table.required("id", table.number("id", 0..=u64::MAX)?)? != u64::from(id.0) {
            return Err(table.error(format!(
                "`id` must be {id}: replicas are listed in order, from 0"
            )));
        }
        Ok(Self::new(id, id, Self::read_contact(table)?))
    }

    pub(crate) fn read_contact(table: &Document) -> Result<Contact, ConfigError> {
        let address = |key| table.required(key, table.address(key)?);
        Ok(Contact {
            addresses: [
                address("peer_address")?,
                address("client_address")?,
                address("http_address")?,
            ],
            link_key: *table.hex("link_key")?,
        })
    }
}

impl ClientInfo {
    pub(crate) fn new(name: &str, link_key: LinkPublicKey) -> Result<Self, &'static str> {
        check_name(name)?;
        Ok(Self {
            name: name.into(),
            link_key,
        })
    }

    fn read(table: &Document) -> Result<Self, ConfigError> {
        let name = table.required("name", table.text("name")?)?;
        Self::new(name, LinkPublicKey(*table.hex("link_key")?))
            .map_err(|problem| table.error(problem))
    }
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
