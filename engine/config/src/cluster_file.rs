//! Reading and writing `cluster.toml`.

use std::path::Path;
use std::sync::Arc;

use alea_crypto::{LinkPublicKey, PublicKeys};
use alea_wire::membership::{Contact, Handover};
use alea_wire::{ClusterId, Committee, MemberId, Preset, ReplicaId, limits};

use crate::chain::{self, Check};
use crate::cluster::{BATCH_BYTES, WINDOW};
use crate::document::Document;
use crate::token::TokenInfo;
use crate::{ClientInfo, Cluster, ConfigError, ReplicaInfo, format_size};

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
        let read = |(table, seat): (&Document, ReplicaId)| {
            if is_first_epoch {
                return ReplicaInfo::read_founder(table, MemberId(seat.0));
            }
            let id = table.required("id", table.number("id", 0..=u16::MAX.into())?)?;
            let contact = ReplicaInfo::read_contact(table)?;
            Ok(ReplicaInfo::new(seat, MemberId(id as u16), contact))
        };
        let replicas = tables.iter().zip(committee.replicas()).map(read);
        let replicas = replicas.collect::<Result<_, _>>()?;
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

    /// Adds the past that a `cluster.toml` of a later epoch gives, if it leads to its present.
    fn read_past(
        &mut self,
        file: &Document,
        (handovers, check): (Vec<Arc<Handover>>, Check),
    ) -> Result<(), ConfigError> {
        if handovers.is_empty() {
            return Ok(());
        }
        let mut followed = self.clone();
        let first_key = *file.hex("first_group_key")?;
        let first_keys = PublicKeys::from_bytes(1, &first_key, &[first_key]);
        followed.keys = Arc::new(first_keys.map_err(|cause| file.error(cause))?);
        let remedy = "Restore the file that `alea member cluster` wrote.";
        (followed.extend(&handovers, check))
            .map_err(|cause| file.error(format!("{cause}\n{remedy}")))?;
        followed.clients.clone_from(&self.clients);
        self.handovers = handovers;
        if *self != followed {
            return Err(file.error(format!(
                "its replicas, keys or batch_bytes_max are not those of its last handover\n{remedy}"
            )));
        }
        self.first_group_key = first_key;
        Ok(())
    }

    /// Writes its `cluster.toml` at `path`, in place of any file there.
    pub fn save(&self, path: &Path) -> Result<(), ConfigError> {
        crate::files::NewFile::public(path.into(), self.to_toml()).replace()
    }

    /// The text of its `cluster.toml`.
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

    pub(crate) fn read_founder(table: &Document, id: MemberId) -> Result<Self, ConfigError> {
        if table.required("id", table.number("id", 0..=u64::MAX)?)? != u64::from(id.0) {
            return Err(table.error(format!(
                "`id` must be {id}: replicas are listed in order, from 0"
            )));
        }
        Ok(Self::founder(id, Self::read_contact(table)?))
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
    fn read(table: &Document) -> Result<Self, ConfigError> {
        let name = table.required("name", table.text("name")?)?;
        Self::new(name, LinkPublicKey(*table.hex("link_key")?))
            .map_err(|problem| table.error(problem))
    }
}
