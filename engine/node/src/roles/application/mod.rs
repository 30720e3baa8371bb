//! Running a user's state machine on the ordered log.
//!
//! The application's own thread applies blocks, and fetches a snapshot when the log does not reach
//! back to it (`fetch`). All that peers may ask at any time is answered by a second thread, the
//! `server`, so that no peer can hold up applying: it serves snapshots (`serve`) and compares
//! state `hashes`. Before the log is pruned, a third writes a snapshot to start from (`saved`).

mod fetch;
mod files;
mod hashes;
mod manifest;
mod runner;
mod saved;
mod serve;
mod server;
#[cfg(test)]
mod tests;
mod traits;
mod transport;

pub(crate) use traits::Small;
pub use traits::{Application, ApplicationError, LargeApplication, SnapshotWriter};

use crate::channels::agreement::Command;
use crate::channels::application::{Delivery, Inbox};
use crate::channels::{Outbound, Sender, lock};
use crate::error::Error;
use crate::reading::LogReader;
use crate::shared::{Replay, Stop};
use alea_config::ReplicaConfig;
use alea_protocol::members::MembershipStatus;
use files::Directory;
use hashes::Hashes;
use runner::{Runner, State};
use saved::Saved;
use serve::{Requests, Store};
use std::sync::{Arc, Mutex, mpsc};
use tokio::sync::watch;
use transport::{Predecessors, Transport};

pub(crate) struct Ports {
    pub(crate) deliveries: Arc<Outbound<Delivery>>,
    /// From the peers' applications. What is for them goes out as a command.
    pub(crate) snapshots: Arc<Inbox>,
    pub(crate) commands: Sender<Command>,
    pub(crate) log: Arc<LogReader>,
    /// How far it has come. A replica is admitted to an epoch only once that has caught up.
    pub(crate) applied: watch::Sender<u64>,
    pub(crate) replay: Arc<Replay>,
    /// It names the outgoing members.
    pub(crate) membership_status: watch::Receiver<Option<MembershipStatus>>,
    /// Raised at the end of the epoch.
    pub(crate) stop: Arc<Stop>,
}

/// The configuration and the ports of each epoch in turn.
pub(crate) type Epochs = mpsc::Receiver<(Arc<ReplicaConfig>, Ports)>;

/// [`run`] with its application, whose type it hides.
pub(crate) type Run = Box<dyn FnOnce(Epochs) -> Result<(), Error> + Send>;

/// Blocks until the replica stops, or the application fails.
pub(crate) fn run(application: impl LargeApplication, epochs: Epochs) -> Result<(), Error> {
    let Ok(first) = epochs.recv() else {
        return Ok(());
    };
    let mut role = Role::new(&first.0, &first.1, application);
    (std::iter::once(first).chain(epochs))
        .try_for_each(|(config, ports)| role.run_epoch(&config, &ports))
}

/// What outlasts an epoch.
struct Role<A> {
    /// First, so that its writers end before the application is dropped.
    store: Store,
    state: State<A>,
    directory: Directory,
    hashes: Mutex<Hashes>,
}

impl<A: LargeApplication> Role<A> {
    fn new(config: &ReplicaConfig, ports: &Ports, application: A) -> Self {
        let directory = Directory::new(&config.data, config.segment_bytes);
        directory.remove_offered();
        Self {
            state: State::new(
                application,
                Saved::new(directory.clone(), ports.replay.clone()),
            ),
            store: Store::new(directory.clone()),
            directory,
            hashes: Mutex::default(),
        }
    }

    fn run_epoch(&mut self, config: &ReplicaConfig, ports: &Ports) -> Result<(), Error> {
        let mut transport = Transport::new(ports, config.cluster.committee(), config.id);
        transport.predecessors = config
            .cluster
            .handovers
            .last()
            .and_then(|it| Predecessors::of(it));
        let (requests, hashes, store) = (Requests::default(), &self.hashes, &mut self.store);
        store.forget_seats();
        lock(hashes).forget_seats();
        let runner = Runner {
            state: &mut self.state,
            transport: &transport,
            requests: &requests,
            hashes,
            fetcher: fetch::Fetcher::new(&transport, &self.directory),
        };
        std::thread::scope(|scope| {
            let server = || transport.run(|| server::run(&transport, store, &requests, hashes));
            let thread = std::thread::Builder::new().name("alea-snapshots".into());
            thread
                .spawn_scoped(scope, server)
                .map_err(Error::no_thread)?;
            transport.run(|| runner.run());
            Ok(())
        })?;
        transport.outcome()
    }
}

/// Why a thread of this role ends.
#[derive(Debug)]
enum Halt {
    Stopped,
    Failed(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<ApplicationError> for Halt {
    fn from(cause: ApplicationError) -> Self {
        Error::failure(format!("the application failed: {cause}")).into()
    }
}
