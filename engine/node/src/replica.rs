//! The one place that makes the queues and hands out the ports: once for what lasts as long as the
//! replica, and again for the roles of each epoch.

use crate::admission::{Admission, Allowance, Clients, Limits};
use crate::channels::agreement::{Check, Command, Submission};
use crate::channels::application::{Delivery, Inbox};
use crate::channels::storage::Reader;
use crate::channels::{Outbound, Queues, Receiver, Sender, after};
use crate::error::Error;
use crate::handle::{self, Handle};
use crate::reading::{LogReader, Reading};
use crate::reconfig::{Members, role as members};
use crate::roles::network::{connector, shard};
use crate::roles::{agreement, application, storage, verify};
use crate::runtime::{CoreMap, Executors, Roles, Running};
use crate::shared::acquaintances::Acquaintances;
use crate::shared::{Health, Meters, Pruning, Replay, Stop};
use alea_config::{Cluster, ReplicaConfig};
use futures_lite::{FutureExt, future};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;
use tokio::sync::watch;

/// The capacity of each role's mailbox. Large items are bounded in bytes as well.
const MAILBOX_ITEMS: usize = 1024;

/// How many new connections may wait for their shard.
const CONNECTIONS_WAITING: usize = 64;

/// How many commands may wait for the members role.
const DKG_COMMANDS_WAITING: usize = 16;

/// How often a recovery that has not ended is logged.
const SLOW_RECOVERY: Duration = Duration::from_secs(10);

/// What a replica runs: a protocol, and perhaps an application.
pub(crate) struct Program {
    pub(crate) protocol: &'static str,
    pub(crate) control_bytes_max: usize,
    /// None for Alea. Any other protocol lasts one epoch.
    pub(crate) factory: Option<agreement::Factory>,
    pub(crate) check: Check,
    pub(crate) application: Option<application::Run>,
}

/// What lasts from one epoch to the next: the threads, the ports, all that the handle uses, and the
/// application.
pub(crate) struct Resources {
    pub(crate) stop: Arc<Stop>,
    cores: CoreMap,
    executors: Executors,
    listeners: connector::Listeners,
    _queues: Queues,
    /// network, handle → agreement. The application and the members role also command.
    submissions: (Sender<Submission>, Receiver<Submission>),
    commands: (Sender<Command>, Receiver<Command>),
    /// network, application, handle → storage, through `log`
    readers: Receiver<Reader>,
    log: Arc<LogReader>,
    /// Gives the application the ports of each epoch.
    application: Option<mpsc::Sender<(Arc<ReplicaConfig>, application::Ports)>>,
    applied: watch::Sender<u64>,
    replay: Arc<Replay>,
    admission: Admission,
    allowance: Allowance,
    clients: Arc<Clients>,
    members: Arc<Members>,
}

/// The roles of one epoch. Dropping it stops them.
pub(crate) struct Term {
    pub(crate) config: Arc<ReplicaConfig>,
    stop: Arc<Stop>,
    roles: Running,
    deliveries: Arc<Outbound<Delivery>>,
    /// For the role that runs on the thread that waits for this to end.
    members: Option<members::Ports>,
    _queues: Queues,
}

impl Resources {
    pub(crate) fn new(
        config: &ReplicaConfig,
        cores: CoreMap,
        limits: Limits,
        listeners: connector::Listeners,
    ) -> Self {
        let (mut queues, stop) = (Queues::default(), Arc::new(Stop::default()));
        let (to_readers, readers) = queues.open(MAILBOX_ITEMS);
        let clients = Arc::new(Clients::default());
        clients.set(&config.cluster, &config.cluster);
        Self {
            submissions: queues.open(MAILBOX_ITEMS),
            commands: queues.open(MAILBOX_ITEMS),
            readers,
            log: Arc::new(LogReader {
                reading: Arc::new(Reading::new(cores.network.len())),
                readers: to_readers,
                health: Arc::new(Health::default()),
                stop: stop.clone(),
            }),
            application: None,
            applied: watch::Sender::new(u64::MAX),
            replay: Arc::default(),
            admission: Admission::new(limits),
            allowance: Allowance::whole(),
            clients,
            members: Arc::new(Members::new(&config.cluster)),
            _queues: queues,
            stop,
            executors: Executors::new(&cores),
            cores,
            listeners,
        }
    }

    pub(crate) fn handle(&self, program: &Program) -> Handle {
        Handle(Arc::new(handle::Ports {
            submissions: self.submissions.0.clone(),
            commands: self.commands.0.clone(),
            intake: self.allowance.intake.clone(),
            check: program.check.clone(),
            log: self.log.clone(),
            clients: self.clients.clone(),
            members: self.members.clone(),
            http_limiter: self.admission.http.clone(),
        }))
    }

    pub(crate) fn attach_application(&mut self) -> application::Epochs {
        let (sender, epochs) = mpsc::channel();
        self.applied.send_replace(0);
        self.replay.needed_from.store(0, Ordering::Release);
        self.application = Some(sender);
        epochs
    }

    /// Clears away the last epoch. Its clients send their requests again, in order, so none that
    /// they sent before may be left to overtake those.
    pub(crate) fn turn_to(&self, cluster: &mut Cluster) {
        self.submissions.1.clear();
        self.commands.1.clear();
        self.members.turn_to(cluster);
        self.clients.dismiss_operators(cluster);
    }

    /// Returns once the log is recovered and every role of the epoch runs.
    pub(crate) fn begin(
        &mut self,
        config: Arc<ReplicaConfig>,
        program: &mut Program,
    ) -> Result<Term, Error> {
        let (committee, cores) = (config.cluster.committee(), &self.cores);
        let (network_shards, verify_shards) = (cores.network.len(), cores.verify.len());
        let (protocol, control_bytes_max) = (program.protocol, program.control_bytes_max);
        let (factory, listeners) = (program.factory.take(), self.listeners.share()?);

        // The queues, as (sender, receiver).
        let mut queues = Queues::default();
        // network → agreement
        let (to_inputs, inputs) = queues.open(MAILBOX_ITEMS);
        // agreement → each verify shard
        let jobs = (0..verify_shards).map(|_| queues.open(MAILBOX_ITEMS));
        let (to_jobs, jobs): (Vec<_>, Vec<_>) = jobs.unzip();
        // agreement → storage
        let (to_writes, writes) = queues.open(MAILBOX_ITEMS);
        let (to_lookups, lookups) = queues.open(MAILBOX_ITEMS);
        let (to_block_ranges, block_ranges) = queues.open(1);
        // verify, storage → agreement
        let (to_results, results) = queues.open(MAILBOX_ITEMS);
        // agreement, connector → members
        let (to_dkg_commands, dkg_commands) = queues.open(DKG_COMMANDS_WAITING);
        // agreement → application
        let deliveries = Outbound::new(usize::MAX / 2);
        // network → application
        let snapshots = Arc::new(Inbox::default());
        // connector → each network shard. A connection then brings its own queue for the way back
        // from the agreement role, in `Input::LinkUp` or in a `Session`.
        let connections = (0..network_shards).map(|_| queues.open(CONNECTIONS_WAITING));
        let (to_connections, connections): (Vec<_>, Vec<_>) = connections.unzip();
        // Once, at the start: storage → agreement → connector, and this thread.
        let (to_recovered, recovered) = queues.open(1);
        let (to_started, started) = queues.open(1);
        let (to_ready, ready) = mpsc::channel();
        if self.application.is_none() {
            deliveries.close();
            snapshots.close();
        }

        // What is looked at rather than sent.
        let stop = Arc::new(Stop::default());
        let pruning = Arc::new(Pruning::default());
        let acquaintances = Arc::new(Mutex::new(Acquaintances::new(committee)));
        let (health, reading) = (&self.log.health, &self.log.reading);
        let (admission, clients, members) = (&self.admission, &self.clients, &self.members);
        let (pools, waiting) = (admission.clone(), self.log.readers.clone());
        let meters = Meters::new(network_shards, verify_shards, pools, waiting);

        // The roles, each with its ports.
        let mut roles = Roles::new(config.clone(), stop.clone());
        for (index, connections) in connections.into_iter().enumerate() {
            let ports = shard::Ports {
                connections,
                inputs: to_inputs.clone(),
                submissions: self.submissions.0.clone(),
                commands: self.commands.0.clone(),
                snapshots: snapshots.clone(),
                log: self.log.clone(),
                members: members.clone(),
                own_key: config.link_key.public(),
                check: program.check.clone(),
                allowance: self.allowance.clone(),
                limiter: admission.client.clone(),
                clients: clients.clone(),
                acquaintances: acquaintances.clone(),
                links: meters.links.clone(),
                received: meters.received[index].clone(),
                cpu: meters.network[index].clone(),
            };
            roles.place(cores.network[index], async move |config| {
                shard::run(&config, index, control_bytes_max, ports).await
            });
        }

        let ports = connector::Ports {
            started,
            connections: to_connections,
            dkg_commands: to_dkg_commands.clone(),
            members: members.clone(),
            peer_strangers: admission.peer.clone(),
            client_strangers: admission.client.strangers.clone(),
            clients: clients.clone(),
            acquaintances: acquaintances.clone(),
            health: health.clone(),
            cpu: meters.network[0].clone(),
            stop: stop.clone(),
        };
        roles.place(cores.network[0], async move |config| {
            connector::run(config, protocol, listeners, ports).await
        });

        for (index, jobs) in jobs.into_iter().enumerate() {
            let ports = verify::Ports {
                jobs,
                results: to_results.clone(),
                cpu: meters.verify[index].clone(),
            };
            roles.place(cores.verify[index], async move |config| {
                verify::run(&config, ports).await
            });
        }

        let ports = storage::Ports {
            writes,
            lookups,
            block_ranges,
            readers: self.readers.reissue(),
            recovered: to_recovered,
            results: to_results,
            reading: reading.clone(),
            pruning: pruning.clone(),
            replay: self.replay.clone(),
            meters: meters.storage.clone(),
            stop: stop.clone(),
        };
        roles.place_to_end(cores.storage, async move |config| {
            storage::run(&config, ports).await
        });

        let ports = agreement::Ports {
            recovered,
            started: to_started,
            ready: to_ready,
            inputs,
            submissions: self.submissions.1.reissue(),
            commands: self.commands.1.reissue(),
            results,
            jobs: to_jobs,
            writes: to_writes,
            lookups: to_lookups,
            block_ranges: to_block_ranges,
            deliveries: deliveries.clone(),
            dkg_commands: to_dkg_commands,
            reading: reading.clone(),
            members: members.clone(),
            health: health.clone(),
            pruning,
            clients: clients.clone(),
            acquaintances,
            meters,
        };
        roles.place(cores.agreement, async move |config| {
            agreement::run(&config, factory, ports).await
        });

        let mut term = Term {
            config: config.clone(),
            stop: stop.clone(),
            roles: self.executors.start(roles),
            deliveries: deliveries.clone(),
            members: Some(members::Ports {
                dkg_commands,
                commands: self.commands.0.clone(),
                applied: self.applied.subscribe(),
                members: self.members.clone(),
            }),
            _queues: queues,
        };
        term.wait_until_ready(&ready)?;
        if let Some(application) = &self.application {
            let ports = application::Ports {
                deliveries,
                snapshots,
                commands: self.commands.0.clone(),
                log: self.log.clone(),
                applied: self.applied.clone(),
                replay: self.replay.clone(),
                membership_status: self.members.status.subscribe(),
                stop,
            };
            // If it has failed, it has stopped the replica.
            let _ = application.send((config, ports));
        }
        Ok(term)
    }
}

impl Drop for Resources {
    /// Before the queues close, so that the handle does not try again.
    fn drop(&mut self) {
        self.stop.raise();
    }
}

impl Term {
    fn wait_until_ready(&mut self, ready: &mpsc::Receiver<()>) -> Result<(), Error> {
        while let Err(cause) = ready.recv_timeout(SLOW_RECOVERY) {
            if cause == mpsc::RecvTimeoutError::Disconnected {
                return self.join();
            }
            tracing::warn!("still recovering the log; if this goes on, its disk is stuck");
        }
        storage::settle_secrets(&self.config)
    }

    /// Runs the members role until the epoch ends, or the `whole` replica is to stop.
    pub(crate) fn finish(mut self, whole: &Stop) -> Result<members::Ending, Error> {
        let ports = self.members.take().expect("a term is finished once");
        let stopped = whole.wait().or(self.stop.wait());
        let stopped = after(stopped, Ok(members::Ending::Stopped));
        let ending = future::block_on(stopped.or(members::run(&self.config, ports)));
        self.join()?;
        ending.map_err(|cause| Error::failure(cause.to_string()))
    }

    fn join(&mut self) -> Result<(), Error> {
        self.stop.raise();
        self.roles.join();
        self.deliveries.abandon();
        self.stop.outcome()
    }
}

impl Drop for Term {
    fn drop(&mut self) {
        let _ = self.join();
    }
}
