//! One pinned executor per CPU of the core map, running the roles that the map puts there.

use super::fairness::PREEMPTION_NEVER;
use super::host;
use crate::boards::Stop;
use crate::error::Error;
use alea_config::ReplicaConfig;
use futures_lite::FutureExt;
use glommio::{LocalExecutor, LocalExecutorBuilder, Task};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;

/// Starts a role's task, on the thread that it stays on.
type Start = Box<dyn FnOnce() -> Task<()> + Send>;

/// The roles of each CPU, before their threads start.
pub(crate) struct Executors {
    roles: BTreeMap<usize, Vec<Start>>,
    config: Arc<ReplicaConfig>,
    stop: Arc<Stop>,
}

impl Executors {
    pub(crate) fn new(config: Arc<ReplicaConfig>, stop: Arc<Stop>) -> Self {
        let roles = BTreeMap::new();
        Self {
            roles,
            config,
            stop,
        }
    }

    /// Places a role that is cancelled when the replica stops.
    pub(crate) fn place(
        &mut self,
        cpu: usize,
        role: impl AsyncFnOnce(Arc<ReplicaConfig>) + Send + 'static,
    ) {
        let stop = self.stop.clone();
        self.place_to_end(cpu, async move |config| role(config).or(stop.wait()).await);
    }

    /// Places a role that is never cancelled, and so must end by itself.
    pub(crate) fn place_to_end(
        &mut self,
        cpu: usize,
        role: impl AsyncFnOnce(Arc<ReplicaConfig>) + Send + 'static,
    ) {
        let config = self.config.clone();
        let start = move || glommio::spawn_local(role(config));
        self.roles.entry(cpu).or_default().push(Box::new(start));
    }

    /// Starts the threads. If one does not start, the replica has failed.
    pub(crate) fn start(self) -> Vec<JoinHandle<()>> {
        let start = |(cpu, roles)| {
            let name = format!("alea-cpu{cpu}");
            let thread = spawn_thread(name, self.stop.clone(), move || run_on(cpu, roles));
            thread.map_err(|error| self.stop.fail(error)).ok()
        };
        self.roles.into_iter().filter_map(start).collect()
    }
}

/// Starts a thread that stops the replica when it ends, however it does.
pub(crate) fn spawn_thread(
    name: String,
    stop: Arc<Stop>,
    work: impl FnOnce() -> Result<(), Error> + Send + 'static,
) -> Result<JoinHandle<()>, Error> {
    let thread = std::thread::Builder::new().name(name).spawn(move || {
        let guard = StopAll(stop);
        if let Err(error) = work() {
            guard.0.fail(error);
        }
    });
    thread.map_err(|cause| Error::failure(format!("cannot start a thread: {cause}")))
}

struct StopAll(Arc<Stop>);

impl Drop for StopAll {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0
                .fail(Error::failure("a thread of the replica panicked"));
        }
        self.0.raise();
    }
}

fn run_on(cpu: usize, roles: Vec<Start>) -> Result<(), Error> {
    // Pinned first, so that the executor's memory and its kernel workers are local to the CPU.
    let mut only = rustix::thread::CpuSet::new();
    only.set(cpu);
    rustix::thread::sched_setaffinity(None, &only)
        .map_err(|cause| Error::failure(format!("cannot pin a thread to CPU {cpu}: {cause}")))?;
    make()?.run(async {
        for task in Vec::from_iter(roles.into_iter().map(|start| start())) {
            task.await;
        }
    });
    Ok(())
}

pub(super) fn make() -> Result<LocalExecutor, Error> {
    // Registered buffers count against memlock, and nothing here uses them.
    let builder = LocalExecutorBuilder::default().io_memory(0).ring_depth(64);
    let executor = builder.preempt_timer(PREEMPTION_NEVER).make();
    executor.map_err(|cause| match std::io::Error::from(cause) {
        cause if cause.kind() == std::io::ErrorKind::OutOfMemory => host::low_memlock(),
        cause => Error::failure(format!("cannot start an executor: {cause}")),
    })
}
