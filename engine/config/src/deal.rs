//! Making a new cluster: its keys, and the tree of files that holds them.

use std::path::Path;
use std::sync::Arc;

use alea_crypto::{LinkKey, LinkPublicKey, PublicKeys};
use alea_wire::membership::Contact;
use alea_wire::{ClusterId, Committee, MemberId, Preset, Version, limits};
use rand::Rng;

use crate::cluster::{BATCH_BYTES, WINDOW};
use crate::defaults::{RETENTION_BYTES, segment_default, segment_range};
use crate::document::VERSION;
use crate::error::{plain, within};
use crate::files::NewFile;
use crate::token::TokenInfo;
use crate::{
    BATCH_SIZE_DEFAULT, ClientInfo, Cluster, ConfigError, Layout, PIPELINE_DEFAULT,
    RETENTION_BYTES_DEFAULT, ReplicaInfo, address, format_size,
};

/// The default for [`Deal::base_port`].
pub const BASE_PORT_DEFAULT: u16 = 7400;
const PORTS_PER_REPLICA: u16 = 3;

/// The choices that make a new cluster. Start from the default and set what differs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Deal {
    /// N.
    pub replicas: usize,
    /// Replica I gets this port plus 3I for peers, and the next two for clients and HTTP.
    pub base_port: u16,
    /// One name or IP address for each replica, or one for all.
    pub hosts: Vec<String>,
    /// See [`Cluster::version`]. The default is the latest.
    pub version: Version,
    /// See [`Cluster::preset`].
    pub preset: Preset,
    /// See [`Cluster::window`].
    pub window: u64,
    /// See [`Cluster::batch_bytes_max`].
    pub batch_bytes_max: u64,
    /// See [`ReplicaConfig::retention_bytes`](crate::ReplicaConfig::retention_bytes).
    pub retention_bytes: u64,
    /// See [`ReplicaConfig::segment_bytes`](crate::ReplicaConfig::segment_bytes).
    pub segment_bytes: Option<u64>,
}

impl Default for Deal {
    fn default() -> Self {
        Self {
            replicas: 4,
            base_port: BASE_PORT_DEFAULT,
            hosts: vec!["127.0.0.1".into()],
            version: Version::LATEST,
            preset: Preset::default(),
            window: limits::WINDOW_DEFAULT,
            batch_bytes_max: limits::BATCH_BYTES_DEFAULT as u64,
            retention_bytes: RETENTION_BYTES_DEFAULT,
            segment_bytes: None,
        }
    }
}

impl Deal {
    /// Deals fresh keys and writes every file of the [`Layout`] under `directory`.
    ///
    /// It overwrites nothing, and leaves no file behind if it fails. It does not create the
    /// replicas' data directories: the engine does.
    pub fn write(&self, directory: impl AsRef<Path>) -> Result<Cluster, ConfigError> {
        let layout = Layout::new(directory.as_ref());
        let (cluster, files) = self
            .check()
            .and_then(|committee| self.deal(committee, &layout))
            .map_err(ConfigError::new)?;
        // A log left by another cluster would not open under the new keys.
        let logs = cluster.members().map(|id| layout.data(id));
        NewFile::refuse_existing(files.iter().rev().map(|file| file.path.clone()).chain(logs))?;
        NewFile::create_all(&files)?;
        Ok(cluster)
    }

    pub(crate) fn check(&self) -> Result<Committee, String> {
        let (count, most) = (self.replicas, limits::REPLICAS_MAX);
        let committee = Committee::new(count)
            .ok_or(format!("a cluster has 1 to {most} replicas, not {count}"))?;
        let highest = 65_536 - u64::from(PORTS_PER_REPLICA) * count as u64;
        within("the base port", self.base_port.into(), 1..=highest, plain)?;
        within("the window", self.window, WINDOW, plain)?;
        let size = |name, bytes, range| within(name, bytes, range, format_size);
        let retention = self.retention_bytes;
        size("the largest batch", self.batch_bytes_max, BATCH_BYTES)?;
        size("the retention", retention, RETENTION_BYTES)?;
        let segment = self.segment_bytes.unwrap_or(segment_default(retention));
        size("the segment size", segment, segment_range(retention))?;
        match self.hosts.len() {
            hosts if hosts == 1 || hosts == count => Ok(committee),
            hosts => Err(format!(
                "{hosts} hosts were given for {count} replicas: give one each, or one for all"
            )),
        }
    }

    fn deal(
        &self,
        committee: Committee,
        layout: &Layout,
    ) -> Result<(Cluster, Vec<NewFile>), String> {
        let rng = &mut rand::rng();
        let (keys, shares) = alea_crypto::deal(committee.size(), committee.quorum(), rng);
        let (mut files, mut replicas) = (Vec::new(), Vec::new());
        for (id, share) in (0..).map(MemberId).zip(shares) {
            let key = LinkKey::generate(rng);
            replicas.push(self.replica(id, key.public())?);
            files.push(NewFile::replica_key(layout, &key, &share));
            files.push(NewFile::public(
                layout.replica(id),
                self.replica_toml(id, false),
            ));
        }
        let client = LinkKey::generate(rng);
        let (token, named) = TokenInfo::generate("default", false);
        let mut cluster = self.cluster(ClusterId(rng.random()), keys, replicas);
        cluster
            .clients
            .push(ClientInfo::new("default", client.public())?);
        cluster.tokens.push(named);
        files.push(NewFile::token(layout, &token));
        files.extend(NewFile::client(layout, &client));
        // Last, so that a tree with this file is whole.
        files.push(NewFile::public(layout.cluster(), cluster.to_toml()));
        Ok((cluster, files))
    }

    /// The cluster of these choices in its first epoch, which admits nobody yet.
    pub(crate) fn cluster(
        &self,
        id: ClusterId,
        keys: PublicKeys,
        replicas: Vec<ReplicaInfo>,
    ) -> Cluster {
        Cluster {
            id,
            version: self.version,
            preset: self.preset,
            window: self.window,
            batch_bytes_max: self.batch_bytes_max as usize,
            first_group_key: keys.group_key(),
            keys: Arc::new(keys),
            replicas,
            clients: Vec::new(),
            tokens: Vec::new(),
            handovers: Vec::new(),
            unlisted: Vec::new(),
        }
    }

    /// Replica `id` with its addresses. Call it only after [`Deal::check`].
    pub(crate) fn replica(
        &self,
        id: MemberId,
        link_key: LinkPublicKey,
    ) -> Result<ReplicaInfo, String> {
        let host = &self.hosts[usize::from(id.0) % self.hosts.len()];
        let address = |offset| {
            address::join(
                host.trim(),
                self.base_port + PORTS_PER_REPLICA * id.0 + offset,
            )
            .ok_or(format!(
                "{host:?} is not a host name or an IP address (give it without a port)"
            ))
        };
        address::check_dialable(&address(0)?)?;
        let contact = Contact {
            link_key: link_key.0,
            addresses: [address(0)?, address(1)?, address(2)?],
        };
        Ok(ReplicaInfo::founder(id, contact))
    }

    pub(crate) fn replica_toml(&self, id: MemberId, has_token: bool) -> String {
        let port = self.base_port + PORTS_PER_REPLICA * id.0;
        replica_toml(
            self,
            (VERSION, &format!("id = {id}")),
            ("../", has_token),
            port,
        )
    }
}

/// A `replica.toml` of this version, with a line that says whose it is. `up` leads to the files
/// that replicas on one machine share. It `has_token` only if no other server admits that one.
pub(crate) fn replica_toml(
    choices: &Deal,
    (version, whose): (u64, &str),
    (up, has_token): (&str, bool),
    port: u16,
) -> String {
    let token = match has_token {
        true => format!("http_token = \"{up}http.token\"\n"),
        false => String::new(),
    };
    let segment = choices.segment_bytes.map_or(String::new(), |bytes| {
        format!("segment_bytes = \"{}\"\n", format_size(bytes))
    });
    let retention = match choices.retention_bytes {
        RETENTION_BYTES_DEFAULT => "# retention_bytes = \"100GiB\"".into(),
        bytes => format!("retention_bytes = \"{}\"", format_size(bytes)),
    };
    format!(
        r#"# Relative paths start from this file's directory.
version = {version}
{whose}
cluster = "{up}cluster.toml"
secret_key = "replica.key"
{token}data = "data"

# Where to listen, if not on the addresses in cluster.toml.
# listen_peer = "0.0.0.0:{port}"
# listen_client = "0.0.0.0:{}"
# listen_http = "0.0.0.0:{}"

# "auto", or a map such as "network=0-1,verify=2-3,agreement=4,storage=5".
cores = "auto"
# The most transactions in a batch, and the most batches in flight. Within these,
# a replica adapts to its links and its load.
batch_size = {BATCH_SIZE_DEFAULT}
pipeline = {PIPELINE_DEFAULT}
# The whole log is kept, unless this is set. Then its oldest part is deleted.
{retention}
{segment}"#,
        port + 1,
        port + 2,
    )
}
