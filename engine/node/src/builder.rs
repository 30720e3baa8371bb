//! What a replica is to run, and the checks before it starts.

use crate::admission::Limits;
use crate::channels::agreement::Check;
use crate::error::Error;
use crate::listening::Port;
use crate::reconfig::epoch_manager::Replica;
use crate::replica::{Program, Resources};
use crate::roles::application::{self, Application, LargeApplication, Small};
use crate::roles::network::connector::Listeners;
use crate::roles::storage::{self, Rejoin};
use crate::runtime::{CoreMap, host};
use alea_config::ReplicaConfig;
use alea_protocol::{Machine, Settings};
use alea_wire::limits::{BATCH_SIZE_MAX, PIPELINE_MAX};
use alea_wire::store::Recovered;

/// A replica about to start.
pub struct Builder {
    config: ReplicaConfig,
    rejoin: Rejoin,
    program: Program,
}

impl Builder {
    /// A replica with this configuration.
    pub fn new(config: ReplicaConfig) -> Self {
        let program = Program {
            protocol: alea_wire::link::PROTOCOL,
            control_bytes_max: 0,
            factory: None,
            check: Check::default(),
            application: None,
        };
        Self {
            config,
            rejoin: Rejoin::No,
            program,
        }
    }

    /// Whether to start afresh if the data directory holds no log. The replica then signs nothing
    /// that could contradict its lost past. A rejoin that was interrupted goes on with or without
    /// this. Any other log is used as it is, with a warning: never leave a backup there.
    pub fn rejoin(mut self, rejoin: bool) -> Self {
        self.rejoin = if rejoin { Rejoin::IfLost } else { Rejoin::No };
        self
    }

    /// Like [`rejoin`](Self::rejoin), but the start fails on a log that is not a rejoin's. Use it
    /// for a flag that an operator gives once.
    pub fn rejoin_or_refuse(mut self) -> Self {
        self.rejoin = Rejoin::OrRefuse;
        self
    }

    /// Feeds `application` with the ordered log, and takes its check of transactions.
    pub fn application<A: Application>(self, application: A) -> Self {
        self.large_application(Small(application))
    }

    /// Like [`application`](Self::application), for one whose state is in a database.
    pub fn large_application<A: LargeApplication>(mut self, application: A) -> Self {
        self.program.application = Some(Box::new(|epochs| application::run(application, epochs)));
        self.check(A::check)
    }

    /// Refuses transactions for which `check` is false: it takes none from clients, and signs no
    /// batch that holds one. The check runs on the network threads, and must give the same answer
    /// on every replica at every time. A transaction must pass every check that is given, and the
    /// application's too.
    pub fn check(mut self, check: impl Fn(&[u8]) -> bool + Send + Sync + 'static) -> Self {
        self.program.check = self.program.check.and(check);
        self
    }

    /// Runs another state machine over the same links and log, to measure it. Replicas link up
    /// only if their protocols have the same `name`.
    pub fn protocol(
        mut self,
        name: &'static str,
        control_bytes_max: usize,
        factory: impl FnOnce(Settings, Recovered) -> Box<dyn Machine> + Send + 'static,
    ) -> Self {
        self.program.protocol = name;
        self.program.control_bytes_max = control_bytes_max;
        self.program.factory = Some(Box::new(factory));
        self
    }

    /// Recovers the log and starts the replica's threads. Returns once it is serving.
    pub fn start(self) -> Result<Replica, Error> {
        let mut config = self.config;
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
        let lock = storage::claim_data_directory(&mut config, self.rejoin)?;
        if let Some(bytes) = config.retention() {
            let retention_bytes = alea_config::format_size(bytes);
            tracing::info!(
                retention_bytes,
                "the oldest part of the log is deleted; remove retention_bytes to keep all of it"
            );
        }
        let listeners = Listeners {
            peers: Port::Peer.listen(&config)?,
            clients: Port::Client.listen(&config)?,
        };
        let resources = Resources::new(&config, cores.clone(), limits, listeners);
        let replica = Replica::start(config.clone(), resources, self.program, lock)?;
        tracing::info!(
            // A learner has no id yet.
            replica = Some(config.advertised.member.0).filter(|&id| id < u16::MAX),
            epoch = config.cluster.epoch(),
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
