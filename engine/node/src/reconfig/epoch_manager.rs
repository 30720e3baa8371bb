//! A running replica: one epoch's roles after another, behind one handle and the same ports.

use super::role::Ending;
use crate::error::Error;
use crate::handle::Handle;
use crate::replica::{Program, Resources, Term};
use crate::runtime;
use crate::shared::Stop;
use alea_config::ReplicaConfig;
use std::fs::File;
use std::sync::Arc;
use std::thread::JoinHandle;

/// A running replica. Dropping it stops it.
pub struct Replica {
    handle: Handle,
    stop: Arc<Stop>,
    threads: Vec<JoinHandle<()>>,
    /// Keeps other processes out of the data directory.
    _lock: File,
}

impl Replica {
    /// Returns once the log is recovered and every role runs.
    pub(crate) fn start(
        config: ReplicaConfig,
        mut resources: Resources,
        mut program: Program,
        lock: File,
    ) -> Result<Self, Error> {
        let (handle, stop) = (resources.handle(&program), resources.stop.clone());
        let mut replica = Self {
            handle,
            stop: stop.clone(),
            threads: Vec::new(),
            _lock: lock,
        };
        let application = program
            .application
            .take()
            .map(|run| (run, resources.attach_application()));
        let first = resources.begin(Arc::new(config), &mut program)?;
        let succeed = move || succeed(first, resources, program);
        (replica.threads).push(runtime::spawn_thread(
            "alea-members".into(),
            stop.clone(),
            succeed,
        )?);
        if let Some((run, epochs)) = application {
            let thread =
                runtime::spawn_thread("alea-application".into(), stop, move || run(epochs));
            replica.threads.push(thread?);
        }
        Ok(replica)
    }

    /// A way to submit, read and ask from inside this process.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// A way to stop it from any thread.
    pub fn stopper(&self) -> Stopper {
        Stopper(self.stop.clone())
    }

    /// Blocks until it is stopped, has been removed from its cluster, or fails.
    pub fn wait(mut self) -> Result<(), Error> {
        self.join()
    }

    fn join(&mut self) -> Result<(), Error> {
        for thread in self.threads.drain(..) {
            // A panic has been recorded as the failure already.
            let _ = thread.join();
        }
        self.stop.outcome()
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.stop.raise();
        let _ = self.join();
    }
}

/// Runs each epoch to its end, and starts the next.
fn succeed(mut term: Term, mut resources: Resources, mut program: Program) -> Result<(), Error> {
    loop {
        let mut config = ReplicaConfig::clone(&term.config);
        match term.finish(&resources.stop)? {
            Ending::Stopped => return Ok(()),
            Ending::Removed => {
                let (member, epoch) = (config.advertised.member.0, config.cluster.epoch());
                if let Err(cause) = config.erase_secrets() {
                    tracing::error!(cause = ?cause.to_string(), "destroy this replica's key file by hand");
                }
                tracing::info!(
                    member,
                    epoch,
                    "this replica was removed from the cluster, and stops"
                );
                return Ok(());
            }
            Ending::HandedOver => {}
        }
        (config.catch_up()).map_err(|cause| Error::failure(cause.to_string()))?;
        resources.turn_to(&mut config.cluster);
        let members = Vec::from_iter(config.cluster.members().map(|id| id.0));
        tracing::info!(
            epoch = config.cluster.epoch(),
            ?members,
            "a new epoch begins"
        );
        term = resources.begin(Arc::new(config), &mut program)?;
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
