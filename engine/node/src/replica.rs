//! A running replica. This is the one place that makes the queues and hands out the ports.

use crate::admission::{Admission, Allowance, Clients, Limits};
use crate::boards::acquaintances::Acquaintances;
use crate::boards::{Health, Meters, Pruning, Stop};
use crate::error::Error;
use crate::handle::{self, Handle};
use crate::mail::agreement::Check;
use crate::mail::application::{Delivery, Inbox};
use crate::mail::{Outbound, Queues};
use crate::reading::{LogReader, Reading};
use crate::roles::network::{connector, shard};
use crate::roles::{agreement, application, storage, verify};
use crate::runtime::{self, CoreMap, Executors};
use alea_config::ReplicaConfig;
use std::fs::File;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;
use tokio::sync::watch;

/// The capacity of each role's mailbox. Large items are bounded in bytes as well.
const MAILBOX_ITEMS: usize = 1024;

/// How many new connections may wait for their shard.
const CONNECTIONS_WAITING: usize = 64;

/// How often a recovery that has not ended is logged.
const SLOW_RECOVERY: Duration = Duration::from_secs(10);

/// What a replica runs: a protocol, and perhaps an application.
pub(crate) struct Program {
    pub(crate) protocol: &'static str,
    pub(crate) control_bytes_max: usize,
    pub(crate) factory: agreement::Factory,
    pub(crate) check: Check,
    pub(crate) application: Option<application::Run>,
}

/// A running replica. Dropping it stops it.
pub struct Replica {
    handle: Handle,
    stop: Arc<Stop>,
    queues: Queues,
    deliveries: Arc<Outbound<Delivery>>,
    threads: Vec<JoinHandle<()>>,
    /// Keeps other processes out of the data directory.
    _lock: File,
}

impl Replica {
    /// Returns once the log is recovered and every role runs.
    pub(crate) fn start(
        config: &Arc<ReplicaConfig>,
        program: Program,
        cores: &CoreMap,
        limits: Limits,
        listeners: connector::Listeners,
        lock: File,
    ) -> Result<Self, Error> {
        let committee = config.cluster.committee();
        let (network_shards, verify_shards) = (cores.network.len(), cores.verify.len());

        // The queues, as (sender, receiver).
        let mut queues = Queues::default();
        // network → agreement. The handle also submits and commands, and the application commands.
        let (to_inputs, inputs) = queues.open(MAILBOX_ITEMS);
        let (to_submissions, submissions) = queues.open(MAILBOX_ITEMS);
        let (to_commands, commands) = queues.open(MAILBOX_ITEMS);
        // agreement → each verify shard
        let jobs = (0..verify_shards).map(|_| queues.open(MAILBOX_ITEMS));
        let (to_jobs, jobs): (Vec<_>, Vec<_>) = jobs.unzip();
        // agreement → storage
        let (to_writes, writes) = queues.open(MAILBOX_ITEMS);
        let (to_lookups, lookups) = queues.open(MAILBOX_ITEMS);
        let (to_stretches, stretches) = queues.open(1);
        // verify, storage → agreement
        let (to_results, results) = queues.open(MAILBOX_ITEMS);
        // network, application, handle → storage
        let (to_readers, readers) = queues.open(MAILBOX_ITEMS);
        // agreement → application
        let deliveries = Outbound::new(usize::MAX / 2);
        // network → application
        let snapshots = Arc::new(Inbox::new(committee));
        // connector → each network shard. A connection then brings its own queue for the way back
        // from the agreement role, in `Input::LinkUp` or in a `Session`.
        let connections = (0..network_shards).map(|_| queues.open(CONNECTIONS_WAITING));
        let (to_connections, connections): (Vec<_>, Vec<_>) = connections.unzip();
        // Once, at the start: storage → agreement → connector, and this thread.
        let (to_recovered, recovered) = queues.open(1);
        let (to_started, started) = queues.open(1);
        let (to_ready, ready) = mpsc::channel();
        if program.application.is_none() {
            deliveries.close();
            snapshots.close();
        }

        // What is looked at rather than sent.
        let stop = Arc::new(Stop::default());
        let health = Arc::new(Health::default());
        let pruning = Arc::new(Pruning::default());
        let reading = Arc::new(Reading::new(network_shards));
        let acquaintances = Arc::new(Mutex::new(Acquaintances::new(committee)));
        let peer_addresses = watch::Sender::new(handle::peer_addresses(&config.cluster));
        let (admission, allowance) = (Admission::new(limits), Allowance::whole());
        let clients = Arc::new(Clients::default());
        clients.set(&config.cluster);
        let (rosters, waiting) = (admission.clone(), to_readers.clone());
        let meters = Meters::new(
            committee.size(),
            network_shards,
            verify_shards,
            rosters,
            waiting,
        );
        let log = Arc::new(LogReader {
            reading: reading.clone(),
            readers: to_readers,
            health: health.clone(),
            stop: stop.clone(),
        });

        // The roles, each with its ports.
        let mut executors = Executors::new(config.clone(), stop.clone());
        for (index, connections) in connections.into_iter().enumerate() {
            let ports = shard::Ports {
                connections,
                inputs: to_inputs.clone(),
                submissions: to_submissions.clone(),
                commands: to_commands.clone(),
                snapshots: snapshots.clone(),
                log: log.clone(),
                check: program.check.clone(),
                allowance: allowance.clone(),
                door: admission.client.clone(),
                clients: clients.clone(),
                acquaintances: acquaintances.clone(),
                health: health.clone(),
                links: meters.links.clone(),
                received: meters.received[index].clone(),
                cpu: meters.network[index].clone(),
            };
            executors.place(cores.network[index], async move |config| {
                shard::run(&config, index, program.control_bytes_max, ports).await
            });
        }

        let ports = connector::Ports {
            started,
            connections: to_connections,
            peer_addresses: peer_addresses.clone(),
            peer_strangers: admission.peer,
            client_strangers: admission.client.strangers,
            clients: clients.clone(),
            acquaintances: acquaintances.clone(),
            health: health.clone(),
            cpu: meters.network[0].clone(),
            stop: stop.clone(),
        };
        executors.place(cores.network[0], async move |config| {
            connector::run(config, program.protocol, listeners, ports).await
        });

        for (index, jobs) in jobs.into_iter().enumerate() {
            let ports = verify::Ports {
                jobs,
                results: to_results.clone(),
                cpu: meters.verify[index].clone(),
            };
            executors.place(cores.verify[index], async move |config| {
                verify::run(&config, ports).await
            });
        }

        let ports = storage::Ports {
            writes,
            lookups,
            stretches,
            readers,
            recovered: to_recovered,
            results: to_results,
            reading: reading.clone(),
            pruning: pruning.clone(),
            meters: meters.storage.clone(),
            stop: stop.clone(),
        };
        executors.place_to_end(cores.storage, async move |config| {
            storage::run(&config, ports).await
        });

        let ports = agreement::Ports {
            recovered,
            started: to_started,
            ready: to_ready,
            inputs,
            submissions,
            commands,
            results,
            jobs: to_jobs,
            writes: to_writes,
            lookups: to_lookups,
            stretches: to_stretches,
            deliveries: deliveries.clone(),
            reading,
            health: health.clone(),
            pruning,
            clients: clients.clone(),
            acquaintances,
            meters,
        };
        executors.place(cores.agreement, async move |config| {
            agreement::run(&config, program.factory, ports).await
        });

        let handle = Handle::new(handle::Ports {
            cluster: config.cluster.clone(),
            submissions: to_submissions,
            commands: to_commands.clone(),
            intake: allowance.intake,
            check: program.check,
            log: log.clone(),
            health,
            clients,
            peer_addresses,
            http_door: admission.http,
        });

        let mut replica = Self {
            handle,
            stop: stop.clone(),
            queues,
            deliveries: deliveries.clone(),
            threads: executors.start(),
            _lock: lock,
        };
        replica.wait_until_ready(&ready)?;
        if let Some(run) = program.application {
            let ports = application::Ports {
                deliveries,
                snapshots,
                commands: to_commands,
                log,
                stop: stop.clone(),
            };
            let (name, config) = ("alea-application".into(), config.clone());
            let thread = runtime::spawn_thread(name, stop, move || run(&config, ports))?;
            replica.threads.push(thread);
        }
        Ok(replica)
    }

    fn wait_until_ready(&mut self, ready: &mpsc::Receiver<()>) -> Result<(), Error> {
        while let Err(cause) = ready.recv_timeout(SLOW_RECOVERY) {
            if cause == mpsc::RecvTimeoutError::Disconnected {
                return self.join();
            }
            tracing::warn!("still recovering the log; if this goes on, its disk is stuck");
        }
        Ok(())
    }

    /// A way to submit, read and ask from inside this process.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// A way to stop it from any thread.
    pub fn stopper(&self) -> Stopper {
        Stopper(self.stop.clone())
    }

    /// Blocks until it is stopped, or fails.
    pub fn wait(mut self) -> Result<(), Error> {
        self.join()
    }

    fn join(&mut self) -> Result<(), Error> {
        for thread in self.threads.drain(..) {
            // A panic has been recorded as the failure already.
            let _ = thread.join();
        }
        self.queues.close();
        self.deliveries.abandon();
        self.stop.outcome()
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.stop.raise();
        let _ = self.join();
    }
}

/// Stops a [`Replica`].
#[derive(Clone)]
pub struct Stopper(Arc<Stop>);

impl Stopper {
    /// Asks the replica to finish the write it is in and stop. Does not wait for that.
    pub fn stop(&self) {
        self.0.raise();
    }
}
