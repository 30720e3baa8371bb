//! What every replica and client knows of a cluster. It holds no secret.

use std::ops::RangeInclusive;
use std::sync::Arc;

use alea_crypto::{LinkPublicKey, PublicKeys};
use alea_wire::MemberId;
use alea_wire::link::Settings;
use alea_wire::membership::{Epoch, Handover, PointKey};
use alea_wire::{ClusterId, Committee, Digest, Parameters, Preset, ReplicaId, Version, limits};

use crate::error::{check_name, distinct};
use crate::token::TokenInfo;

pub(crate) const WINDOW: RangeInclusive<u64> = limits::WINDOW_LOWEST..=limits::WINDOW_HIGHEST;
pub(crate) const BATCH_BYTES: RangeInclusive<u64> =
    limits::BATCH_BYTES_LOWEST as u64..=limits::BATCH_BYTES_HIGHEST as u64;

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
    /// The replicas, by seat.
    pub replicas: Vec<ReplicaInfo>,
    /// The clients that may connect.
    pub clients: Vec<ClientInfo>,
    /// The named tokens that open the HTTP routes.
    pub tokens: Vec<TokenInfo>,
    /// What ended each earlier epoch.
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
    pub member: MemberId,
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
    /// The replicas, and the thresholds that follow from their number.
    pub fn committee(&self) -> Committee {
        Committee::new(self.replicas.len()).expect("a loaded cluster has 1 to 128 replicas")
    }

    /// The members' ids, by seat.
    pub fn members(&self) -> impl Iterator<Item = MemberId> {
        self.replicas.iter().map(|replica| replica.member)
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
}

impl ClientInfo {
    pub(crate) fn new(name: &str, link_key: LinkPublicKey) -> Result<Self, &'static str> {
        check_name(name)?;
        Ok(Self {
            name: name.into(),
            link_key,
        })
    }
}
