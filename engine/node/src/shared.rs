//! What the roles of one replica have in common: settings, and each other's mailboxes.

use crate::admission::{Admission, Limits};
use crate::agreement::{Command, Input, Submission};
use crate::application::{Delivery, Inbox};
use crate::health::Health;
use crate::meter::Meters;
use crate::network::{Acquaintances, Established};
use crate::queue::{Budget, Flag, Mailbox, Outbound};
use crate::reading::Reading;
use crate::storage::{Lookup, Reader, Write};
use crate::{CoreMap, Error};
use alea_config::{Cluster, ReplicaConfig};
use alea_crypto::LinkPublicKey;
use alea_protocol::{Event, Job};
use alea_wire::frame::FrameLimits;
use alea_wire::{Parameters, Request};
use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, RwLock};
use tokio::sync::watch;

/// The capacity of each role's mailbox. Large items are bounded in bytes as well.
const MAILBOX_ITEMS: usize = 1024;

/// The bytes of clients' other commands that may be on their way, in all.
const COMMAND_BYTES: usize = 4 << 20;

/// The bytes of clients' requests that may be on their way to the agreement role, in all.
const INTAKE_BYTES: usize = 8 << 20;

/// The application's check of one transaction.
pub(crate) type Check = dyn Fn(&[u8]) -> bool + Send + Sync;

/// How much of the intake, and of the commands, the connections of one key may hold while they send
/// a frame. A client that is slow on purpose then holds up only itself.
#[derive(Clone)]
pub(crate) struct Share {
    pub(crate) intake: Arc<Budget>,
    pub(crate) commands: Arc<Budget>,
}

pub(crate) struct Shared {
    pub(crate) config: ReplicaConfig,
    pub(crate) parameters: Parameters,
    pub(crate) protocol: &'static str,
    pub(crate) peer_limits: FrameLimits,
    pub(crate) check: Option<Arc<Check>>,
    /// The admitted clients.
    clients: RwLock<HashMap<LinkPublicKey, Share>>,
    /// Where to dial each replica.
    pub(crate) peer_addresses: watch::Sender<Vec<String>>,
    /// The random number by which peers tell this process from others with its key.
    pub(crate) run: u64,
    /// Set once the log is recovered: whether the replica starts without its past.
    pub(crate) forgetful: OnceLock<bool>,
    /// Raised once the agreement role runs.
    pub(crate) started: Flag,
    /// What the machine says for the log, set before it hands on any record that this depends on.
    pub(crate) is_covered: AtomicBool,
    /// What the log says for the machine, set before it reports a commit.
    pub(crate) awaits_checkpoint: AtomicBool,

    /// To the agreement role, taken only while the other roles and the application keep up.
    pub(crate) inputs: Mailbox<Input>,
    /// To the agreement role, always taken.
    pub(crate) commands: Mailbox<Command>,
    /// To the agreement role, taken only while it has room for requests.
    pub(crate) submissions: Mailbox<Submission>,
    /// To the agreement role, from the verify and storage roles. Always taken.
    pub(crate) results: Mailbox<Event>,
    /// To each verify shard.
    pub(crate) jobs: Vec<Mailbox<Job>>,
    /// To the storage role, from the agreement role.
    pub(crate) writes: Mailbox<Write>,
    /// To the storage role, served between commits.
    pub(crate) lookups: Mailbox<Lookup>,
    /// To the storage role, served in turn with those.
    pub(crate) readers: Mailbox<Reader>,
    /// To each network shard.
    pub(crate) connections: Vec<Mailbox<Established>>,

    /// To the application, if there is one. Bounded by the agreement role's holding back.
    pub(crate) deliveries: Arc<Outbound<Delivery>>,
    /// To the application, from its peers.
    pub(crate) snapshots: Inbox,

    pub(crate) intake: Arc<Budget>,
    pub(crate) command_budget: Arc<Budget>,
    pub(crate) admission: Admission,
    pub(crate) reading: Reading,
    pub(crate) health: Health,
    acquaintances: Mutex<Acquaintances>,
    pub(crate) meters: Meters,
    pub(crate) stop: Flag,
    pub(crate) failure: OnceLock<Error>,
}

impl Shared {
    pub(crate) fn new(config: ReplicaConfig, cores: &CoreMap, limits: Limits) -> Self {
        let parameters = config.cluster.parameters();
        let shared = Self {
            parameters,
            protocol: "alea",
            peer_limits: alea_wire::peer::frame_limits(&parameters),
            check: None,
            clients: RwLock::default(),
            peer_addresses: watch::Sender::default(),
            run: rand::random(),
            forgetful: OnceLock::new(),
            started: Flag::default(),
            is_covered: AtomicBool::default(),
            awaits_checkpoint: AtomicBool::default(),
            config,
            inputs: Mailbox::new(MAILBOX_ITEMS),
            commands: Mailbox::new(MAILBOX_ITEMS),
            deliveries: Outbound::new(usize::MAX / 2),
            snapshots: Inbox::new(parameters.committee),
            submissions: Mailbox::new(MAILBOX_ITEMS),
            results: Mailbox::new(MAILBOX_ITEMS),
            jobs: cores
                .verify
                .iter()
                .map(|_| Mailbox::new(MAILBOX_ITEMS))
                .collect(),
            writes: Mailbox::new(MAILBOX_ITEMS),
            lookups: Mailbox::new(MAILBOX_ITEMS),
            readers: Mailbox::new(MAILBOX_ITEMS),
            connections: cores.network.iter().map(|_| Mailbox::new(64)).collect(),
            intake: Budget::new(INTAKE_BYTES),
            command_budget: Budget::new(COMMAND_BYTES),
            admission: Admission::new(limits),
            reading: Reading::new(cores.network.len()),
            health: Health::default(),
            acquaintances: Mutex::new(Acquaintances::new(parameters.committee)),
            meters: Meters::new(cores),
            stop: Flag::default(),
            failure: OnceLock::new(),
        };
        shared.set_clients(&shared.config.cluster);
        shared.set_peer_addresses(&shared.config.cluster);
        shared
    }

    /// Stops the replica. The first failure is the one reported.
    pub(crate) fn fail(&self, error: Error) {
        self.failure.get_or_init(|| error);
        self.stop.raise();
    }

    pub(crate) fn set_clients(&self, cluster: &Cluster) {
        let fresh = || Share {
            intake: Budget::new(INTAKE_BYTES / 4),
            commands: Budget::new(COMMAND_BYTES / 4),
        };
        let keys = cluster.clients.iter().map(|client| client.link_key);
        let clients = keys.map(|key| (key, self.share_of(&key).unwrap_or_else(fresh)));
        let clients = clients.collect();
        *self.clients.write().unwrap_or_else(PoisonError::into_inner) = clients;
    }

    pub(crate) fn set_peer_addresses(&self, cluster: &Cluster) {
        let addresses = cluster.replicas.iter().map(|r| r.peer_address.clone());
        self.peer_addresses.send_replace(addresses.collect());
    }

    pub(crate) fn admits(&self, client: &LinkPublicKey) -> bool {
        self.share_of(client).is_some()
    }

    /// None if the client is not admitted.
    pub(crate) fn share_of(&self, client: &LinkPublicKey) -> Option<Share> {
        let clients = self.clients.read().unwrap_or_else(PoisonError::into_inner);
        clients.get(client).cloned()
    }

    pub(crate) fn acquaintances(&self) -> MutexGuard<'_, Acquaintances> {
        (self.acquaintances.lock()).unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn is_valid(&self, request: Request<'_>) -> bool {
        self.check
            .as_ref()
            .is_none_or(|check| request.transactions().all(&**check))
    }

    /// Drops what waits for roles that have ended, which tells its senders.
    pub(crate) fn close_mailboxes(&self) {
        self.inputs.close();
        self.commands.close();
        self.deliveries.abandon();
        self.submissions.close();
        self.results.close();
        self.writes.close();
        self.lookups.close();
        self.readers.close();
        self.connections.iter().for_each(Mailbox::close);
    }
}
