//! Starting and stopping a replica.

use crate::admission::Limits;
use crate::application::{self, Starter};
use crate::executor::{self, Parts};
use crate::listening::Port;
use crate::network::Listeners;
use crate::shared::{Check, Shared};
use crate::storage::Rejoin;
use crate::{Application, CoreMap, Error, Handle, host, storage};
use alea_config::ReplicaConfig;
use alea_protocol::{Machine, Settings};
use alea_wire::limits::{BATCH_SIZE_MAX, PIPELINE_MAX};
use alea_wire::store::Recovered;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

/// How often a recovery that has not ended is logged.
const SLOW_RECOVERY: Duration = Duration::from_secs(10);

/// Makes the state machine, on the agreement role's thread.
pub(crate) type Factory = Box<dyn FnOnce(Settings, Recovered) -> Box<dyn Machine> + Send>;

/// A replica about to start.
pub struct Builder {
    config: ReplicaConfig,
    rejoin: Rejoin,
    check: Option<Arc<Check>>,
    application: Option<Starter>,
    protocol: &'static str,
    control_bytes_max: usize,
    factory: Factory,
}

impl Builder {
    /// A replica with this configuration.
    pub fn new(config: ReplicaConfig) -> Self {
        Self {
            config,
            rejoin: Rejoin::No,
            check: None,
            application: None,
            protocol: "alea",
            control_bytes_max: 0,
            factory: Box::new(|settings, recovered| {
                Box::new(alea_protocol::Replica::new(settings, recovered))
            }),
        }
    }

    /// Whether to start afresh if the data directory holds no log. The replica then signs nothing
    /// that could contradict its lost past. A rejoin that was interrupted goes on with or without
    /// this. Any other log is used as it is, with a warning: never leave a backup there.
    pub fn rejoin(mut self, rejoin: bool) -> Self {
        self.rejoin = if rejoin { Rejoin::IfLost } else { Rejoin::No };
        self
    }

    /// Like [`rejoin`](Self::rejoin), but the start fails on a log that is not a rejoin's.
    #[doc(hidden)]
    pub fn rejoin_or_refuse(mut self) -> Self {
        self.rejoin = Rejoin::OrRefuse;
        self
    }

    /// Feeds `application` with the ordered log, and takes its check of transactions.
    pub fn application<A: Application>(mut self, application: A) -> Self {
        self.application = Some(application::starter(application));
        self.check(A::check)
    }

    /// Refuses transactions for which `check` is false: it takes none from clients, and signs no
    /// batch that holds one. The check runs on the network threads, and must give the same answer
    /// on every replica at every time.
    pub fn check(mut self, check: impl Fn(&[u8]) -> bool + Send + Sync + 'static) -> Self {
        self.check = Some(Arc::new(check));
        self
    }

    /// Runs another state machine over the same links and log, to measure it. Replicas link up
    /// only if their protocols have the same `name`.
    #[doc(hidden)]
    pub fn protocol(
        mut self,
        name: &'static str,
        control_bytes_max: usize,
        factory: impl FnOnce(Settings, Recovered) -> Box<dyn Machine> + Send + 'static,
    ) -> Self {
        (self.protocol, self.control_bytes_max) = (name, control_bytes_max);
        self.factory = Box::new(factory);
        self
    }

    /// Recovers the log and starts the replica's threads. Returns once it is serving.
    pub fn start(self) -> Result<Replica, Error> {
        let config = self.config;
        for (name, value, most) in [
            ("batch_size", config.batch_size, BATCH_SIZE_MAX),
            ("pipeline", config.pipeline, PIPELINE_MAX),
        ] {
            if !(1..=most).contains(&value) {
                return Err(Error::configuration(format!(
                    "{name} is {value}, but must be from 1 to {most}"
                )));
            }
        }
        let cores = CoreMap::resolve(&config.cores)?;
        host::raise_limits();
        host::check_io_uring()?;
        host::check_system_calls()?;
        let limits = Limits::of(&config, cores.cpus().len())?;
        let lock = storage::claim_data_directory(&config, self.rejoin)?;
        let listeners = Listeners {
            peers: Port::Peer.listen(&config)?,
            clients: Port::Client.listen(&config)?,
        };

        let mut shared = Shared::new(config, &cores, limits);
        shared.check = self.check;
        shared.protocol = self.protocol;
        shared.peer_limits.control = shared.peer_limits.control.max(self.control_bytes_max);
        if self.application.is_none() {
            shared.deliveries.close();
            shared.snapshots.close();
        }
        let shared = Arc::new(shared);
        let (ready, is_ready) = mpsc::channel();
        let parts = Parts {
            listeners,
            factory: self.factory,
            ready,
        };
        let threads = executor::spawn_all(&shared, &cores, parts);
        let mut replica = Replica {
            shared,
            threads,
            _lock: lock,
        };
        while let Err(cause) = is_ready.recv_timeout(SLOW_RECOVERY) {
            if cause == mpsc::RecvTimeoutError::Disconnected {
                replica.join()?;
                break;
            }
            tracing::warn!("still recovering the log; if this goes on, its disk is stuck");
        }
        if let Some(start) = self.application {
            let thread = start(replica.shared.clone());
            replica.threads.push(
                thread
                    .map_err(|cause| Error::failure(format!("cannot start a thread: {cause}")))?,
            );
        }
        let config = &replica.shared.config;
        tracing::info!(
            replica = config.id.0,
            peers = config.listen_peer,
            clients = config.listen_client,
            %cores,
            clients_max = limits.clients,
            readers_max = limits.readers,
            "serving"
        );
        Ok(replica)
    }
}

/// A running replica. Dropping it stops it.
pub struct Replica {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    /// Keeps other processes out of the data directory.
    _lock: std::fs::File,
}

impl Replica {
    /// A way to submit, read and ask from inside this process.
    pub fn handle(&self) -> Handle {
        Handle::new(self.shared.clone())
    }

    /// A way to stop it from any thread.
    pub fn stopper(&self) -> Stopper {
        Stopper(self.shared.clone())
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
        self.shared.close_mailboxes();
        self.shared.failure.get().cloned().map_or(Ok(()), Err)
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.shared.stop.raise();
        let _ = self.join();
    }
}

/// Stops a [`Replica`].
#[derive(Clone)]
pub struct Stopper(Arc<Shared>);

impl Stopper {
    /// Asks the replica to finish the write it is in and stop. Does not wait for that.
    pub fn stop(&self) {
        self.0.stop.raise();
    }
}
