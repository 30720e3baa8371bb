//! Running a user's state machine on the ordered log.
//!
//! The rules are in [`alea_protocol::snapshots`], and two threads share them. The application's own
//! thread, the `runner`, takes their steps. All that peers may ask at any time is answered by the
//! server of `snapshots`, so that no peer can hold up applying.

mod runner;
mod snapshots;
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
use alea_protocol::snapshots::{Diverged, Limits, Seats, Snapshots};
use runner::Runner;
use snapshots::{Directory, Server};
use std::sync::{Arc, mpsc};
use tokio::sync::watch;
use transport::{Shared, Transport};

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
pub(crate) fn run(mut application: impl LargeApplication, epochs: Epochs) -> Result<(), Error> {
    let Ok((config, ports)) = epochs.recv() else {
        return Ok(());
    };
    let directory = Directory::new(&config.data, config.segment_bytes);
    directory.remove_offered();
    let start = runner::progress(&application, application.applied());
    let (saved, partial) = (directory.saved().map(|it| it.0).max(), directory.partial());
    let rules = Snapshots::new(Limits::default(), seats(&config), start, saved, partial);
    // Both hold parts of the application, and so are dropped before it.
    let (shared, mut server) = (Shared::new(rules), Server::new(directory.clone()));
    ports.applied.send_replace(start.applied);
    for (config, ports) in std::iter::once((config, ports)).chain(epochs) {
        lock(&shared.rules).begin_epoch(seats(&config));
        let transport = Transport {
            ports: &ports,
            shared: &shared,
            ended: Stop::default(),
        };
        let runner = Runner {
            application: &mut application,
            transport: &transport,
            directory: &directory,
            partial: None,
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().name("alea-snapshots".into());
            let serve = || transport.run(|| server.run(&transport));
            (thread.spawn_scoped(scope, serve)).map_err(Error::no_thread)?;
            transport.run(|| runner.run());
            Ok::<_, Error>(())
        })?;
        transport.ended.outcome()?;
    }
    Ok(())
}

fn seats(config: &ReplicaConfig) -> Seats {
    let handover = config.cluster.handovers.last().map(|it| &**it);
    Seats::new(config.cluster.committee(), config.id, handover)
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

impl From<Diverged> for Halt {
    fn from(diverged: Diverged) -> Self {
        let (position, count) = (diverged.position, diverged.differing.len());
        Self::Failed(Error::failure(format!(
            "the application has diverged: its state at position {position} differs from that of {count} other replicas\nIt is not deterministic, or its state is damaged. Mend it, delete its state and any snapshot-*.saved but not the log, and start again."
        )))
    }
}
