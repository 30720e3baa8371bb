//! One pinned executor per CPU of the core map, running the roles that the map puts there.

use crate::fairness::PREEMPTION_NEVER;
use crate::network::Listeners;
use crate::queue::Mailbox;
use crate::replica::Factory;
use crate::shared::Shared;
use crate::{CoreMap, Error, agreement, host, network, storage, verify};
use alea_wire::store::Recovered;
use futures_lite::FutureExt;
use glommio::{LocalExecutor, LocalExecutorBuilder, Task};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

/// What the roles get once, at the start.
pub(crate) struct Parts {
    pub(crate) listeners: Listeners,
    pub(crate) factory: Factory,
    /// Signalled by the agreement role once it runs.
    pub(crate) ready: mpsc::Sender<()>,
}

/// The roles of one executor.
struct Roles {
    network: Option<usize>,
    listeners: Option<Listeners>,
    verify: Option<usize>,
    agreement: Option<(Factory, mpsc::Sender<()>)>,
    storage: bool,
    recovered: Arc<Mailbox<Recovered>>,
}

/// Stops the other threads when one ends, however it does.
pub(crate) struct StopAll(pub(crate) Arc<Shared>);

impl Drop for StopAll {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0
                .fail(Error::failure("a thread of the replica panicked"));
        }
        self.0.stop.raise();
    }
}

pub(crate) fn spawn_all(
    shared: &Arc<Shared>,
    cores: &CoreMap,
    parts: Parts,
) -> Vec<JoinHandle<()>> {
    let mut listeners = Some(parts.listeners);
    let mut agreement = Some((parts.factory, parts.ready));
    let recovered = Arc::new(Mailbox::new(1));
    let spawn = |cpu: usize| {
        let roles = Roles {
            network: cores.network.iter().position(|&other| other == cpu),
            listeners: listeners.take_if(|_| cpu == cores.network[0]),
            verify: cores.verify.iter().position(|&other| other == cpu),
            agreement: agreement.take_if(|_| cpu == cores.agreement),
            storage: cpu == cores.storage,
            recovered: recovered.clone(),
        };
        let guard = StopAll(shared.clone());
        let thread = std::thread::Builder::new()
            .name(format!("alea-cpu{cpu}"))
            .spawn(move || {
                if let Err(error) = run_on(cpu, &guard.0, roles) {
                    guard.0.fail(error);
                }
            });
        let failed = |cause| shared.fail(Error::failure(format!("cannot start a thread: {cause}")));
        thread.map_err(failed).ok()
    };
    cores.cpus().into_iter().filter_map(spawn).collect()
}

fn run_on(cpu: usize, shared: &Arc<Shared>, roles: Roles) -> Result<(), Error> {
    // Pinned first, so that the executor's memory and its kernel workers are local to the CPU.
    let mut only = rustix::thread::CpuSet::new();
    only.set(cpu);
    rustix::thread::sched_setaffinity(None, &only)
        .map_err(|cause| Error::failure(format!("cannot pin a thread to CPU {cpu}: {cause}")))?;
    make()?.run(run_roles(shared, roles));
    Ok(())
}

pub(crate) fn make() -> Result<LocalExecutor, Error> {
    // Registered buffers count against memlock, and nothing here uses them.
    let builder = LocalExecutorBuilder::default().io_memory(0).ring_depth(64);
    let executor = builder.preempt_timer(PREEMPTION_NEVER).make();
    executor.map_err(|cause| match std::io::Error::from(cause) {
        cause if cause.kind() == std::io::ErrorKind::OutOfMemory => host::low_memlock(),
        cause => Error::failure(format!("cannot start an executor: {cause}")),
    })
}

async fn run_roles(shared: &Arc<Shared>, roles: Roles) {
    let mut tasks = Vec::new();
    if let Some(shard) = roles.network {
        tasks.push(spawn(shared, async move |shared| {
            network::serve(shared, shard).await
        }));
    }
    if let Some(listeners) = roles.listeners {
        tasks.push(spawn(shared, async move |shared| {
            network::connect(shared, listeners).await
        }));
    }
    if let Some(shard) = roles.verify {
        tasks.push(spawn(shared, async move |shared| {
            shared.meters.verify[shard]
                .time(verify::run(shared, shard))
                .await;
        }));
    }
    if let Some((factory, ready)) = roles.agreement {
        let recovered = roles.recovered.clone();
        tasks.push(spawn(shared, async move |shared| {
            let role = agreement::Role::new(shared, factory, recovered.receive().await);
            shared.started.raise();
            let _ = ready.send(());
            shared.meters.agreement.time(role.run()).await;
        }));
    }
    // Storage is never cancelled: it ends by itself, between commits.
    if roles.storage
        && let Err(error) = shared
            .meters
            .storage
            .time(storage::run(shared, &roles.recovered))
            .await
    {
        shared.fail(error);
    }
    for task in tasks {
        task.await;
    }
}

/// Starts a task that lives until the replica stops.
fn spawn(shared: &Arc<Shared>, role: impl AsyncFnOnce(&Arc<Shared>) + 'static) -> Task<()> {
    let shared = shared.clone();
    glommio::spawn_local(async move { role(&shared).or(shared.stop.wait()).await })
}
