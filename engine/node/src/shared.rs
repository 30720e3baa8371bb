//! What the roles of one replica have in common: settings, and each other's mailboxes.

use crate::agreement::{Command, Input, Submission};
use crate::application::{Delivery, Inbox};
use crate::meter::Meters;
use crate::network::Established;
use crate::queue::{Budget, Flag, Mailbox, Outbound};
use crate::storage::{Lookup, Write};
use crate::{CoreMap, Error};
use alea_config::ReplicaConfig;
use alea_crypto::LinkPublicKey;
use alea_protocol::{Event, Job};
use alea_wire::frame::FrameLimits;

use alea_wire::{Parameters, Request};
use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock};

/// The capacity of each role's mailbox. Large items are bounded in bytes as well.
const MAILBOX_ITEMS: usize = 1024;

/// The bytes of clients' other commands that may be on their way, in all.
const COMMAND_BYTES: usize = 4 << 20;

/// The bytes of clients' requests that may be on their way to the agreement role, in all.
const INTAKE_BYTES: usize = 8 << 20;

/// The bytes of blocks that may be on their way to readers, in all.
const READ_BYTES: usize = 48 << 20;

/// The application's check of one transaction.
pub(crate) type Check = dyn Fn(&[u8]) -> bool + Send + Sync;

/// How much of each of those three the connections of one key may hold while they send or take a
/// frame. A client that is slow on purpose then holds up only itself.
#[derive(Clone)]
pub(crate) struct Share {
    pub(crate) intake: Arc<Budget>,
    pub(crate) commands: Arc<Budget>,
    pub(crate) reads: Arc<Budget>,
}

pub(crate) struct Shared {
    pub(crate) config: ReplicaConfig,
    pub(crate) parameters: Parameters,
    pub(crate) protocol: &'static str,
    pub(crate) peer_limits: FrameLimits,
    pub(crate) check: Option<Arc<Check>>,
    pub(crate) clients: RwLock<HashSet<LinkPublicKey>>,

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
    /// To each network shard.
    pub(crate) connections: Vec<Mailbox<Established>>,

    /// To the application, if there is one. Bounded by the agreement role's holding back.
    pub(crate) deliveries: Arc<Outbound<Delivery>>,
    /// To the application, from its peers.
    pub(crate) snapshots: Inbox,

    pub(crate) intake: Arc<Budget>,
    pub(crate) command_budget: Arc<Budget>,
    pub(crate) reads: Arc<Budget>,
    shares: Mutex<HashMap<LinkPublicKey, Share>>,
    /// The oldest position in the log.
    pub(crate) oldest: AtomicU64,
    pub(crate) meters: Meters,
    pub(crate) stop: Flag,
    pub(crate) failure: OnceLock<Error>,
}

impl Shared {
    pub(crate) fn new(config: ReplicaConfig, cores: &CoreMap) -> Self {
        let parameters = config.cluster.parameters();
        Self {
            parameters,
            protocol: "alea",
            peer_limits: alea_wire::peer::frame_limits(&parameters),
            check: None,
            clients: RwLock::new(config.cluster.clients.iter().map(|c| c.link_key).collect()),
            config,
            inputs: Mailbox::new(MAILBOX_ITEMS),
            commands: Mailbox::new(MAILBOX_ITEMS),
            deliveries: Outbound::new(usize::MAX / 2),
            snapshots: Inbox::new(parameters.committee),
            shares: Mutex::default(),
            submissions: Mailbox::new(MAILBOX_ITEMS),
            results: Mailbox::new(MAILBOX_ITEMS),
            jobs: cores
                .verify
                .iter()
                .map(|_| Mailbox::new(MAILBOX_ITEMS))
                .collect(),
            writes: Mailbox::new(MAILBOX_ITEMS),
            lookups: Mailbox::new(MAILBOX_ITEMS),
            connections: cores.network.iter().map(|_| Mailbox::new(64)).collect(),
            intake: Budget::new(INTAKE_BYTES),
            command_budget: Budget::new(COMMAND_BYTES),
            reads: Budget::new(READ_BYTES),
            oldest: AtomicU64::new(0),
            meters: Meters::new(cores),
            stop: Flag::default(),
            failure: OnceLock::new(),
        }
    }

    /// Stops the replica. The first failure is the one reported.
    pub(crate) fn fail(&self, error: Error) {
        self.failure.get_or_init(|| error);
        self.stop.raise();
    }

    pub(crate) fn admits(&self, client: &LinkPublicKey) -> bool {
        self.clients
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .contains(client)
    }

    pub(crate) fn share_of(&self, client: LinkPublicKey) -> Share {
        let mut shares = self.shares.lock().unwrap_or_else(PoisonError::into_inner);
        let share = shares.entry(client).or_insert_with(|| Share {
            intake: Budget::new(INTAKE_BYTES / 4),
            commands: Budget::new(COMMAND_BYTES / 4),
            reads: Budget::new(READ_BYTES / 2),
        });
        share.clone()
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
        self.connections.iter().for_each(Mailbox::close);
    }
}
