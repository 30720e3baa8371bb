//! One executor per CPU of the core map, running the roles that the map puts there.
//!
//! The executors outlast the roles of an epoch. glommio frees a task only on its own executor, so a
//! waker that outlived that would keep the task and the executor's eventfd for good.

use super::fairness::PREEMPTION_NEVER;
use super::{CoreMap, host};
use crate::error::Error;
use crate::shared::Stop;
use alea_config::ReplicaConfig;
use futures_lite::FutureExt;
use glommio::{LocalExecutor, LocalExecutorBuilder, Task};
use std::collections::{BTreeMap, btree_map::Entry};
use std::convert::Infallible;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

/// Starts a role's task, on the thread that it stays on.
type Start = Box<dyn FnOnce() -> Task<()> + Send>;

/// One epoch's roles on each CPU, before they start.
pub(crate) struct Roles {
    roles: BTreeMap<usize, Vec<Start>>,
    config: Arc<ReplicaConfig>,
    stop: Arc<Stop>,
}

impl Roles {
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
}

/// One epoch's roles on one CPU. Dropping it stops those on the others.
struct Shift {
    roles: Vec<Start>,
    stop: StopAll,
    _running: mpsc::Sender<Infallible>,
}

/// Roles that were started.
pub(crate) struct Running(mpsc::Receiver<Infallible>);

impl Running {
    /// Blocks until all have ended.
    pub(crate) fn join(&self) {
        let Err(mpsc::RecvError) = self.0.recv();
    }
}

/// The thread of each CPU. Dropping this stops their roles, and ends them.
pub(crate) struct Executors {
    is_pinned: bool,
    threads: BTreeMap<usize, (mpsc::Sender<Shift>, JoinHandle<()>)>,
    stop: Arc<Stop>,
}

impl Executors {
    pub(crate) fn new(cores: &CoreMap) -> Self {
        Self {
            is_pinned: cores.is_pinned(),
            threads: BTreeMap::new(),
            stop: Arc::default(),
        }
    }

    /// The last roles must have ended. If a thread does not start, the replica has failed.
    pub(crate) fn start(&mut self, roles: Roles) -> Running {
        let (running, ended) = mpsc::channel();
        self.stop = roles.stop;
        for (cpu, roles) in roles.roles {
            let shift = Shift {
                roles,
                stop: StopAll(self.stop.clone()),
                _running: running.clone(),
            };
            match self.thread_of(cpu) {
                // Only a panic ends a thread, and no epoch follows that.
                Ok(shifts) => drop(shifts.send(shift)),
                Err(error) => self.stop.fail(error),
            }
        }
        Running(ended)
    }

    fn thread_of(&mut self, cpu: usize) -> Result<&mpsc::Sender<Shift>, Error> {
        if let Entry::Vacant(place) = self.threads.entry(cpu) {
            let (sender, shifts) = mpsc::channel();
            let pin = self.is_pinned.then_some(cpu);
            let thread = spawn(format!("alea-cpu{cpu}"), move || run_on(pin, shifts))?;
            place.insert((sender, thread));
        }
        Ok(&self.threads[&cpu].0)
    }
}

impl Drop for Executors {
    fn drop(&mut self) {
        self.stop.raise();
        for (shifts, thread) in std::mem::take(&mut self.threads).into_values() {
            drop(shifts);
            // A panic has been recorded as the failure already.
            let _ = thread.join();
        }
    }
}

/// Starts a thread that stops the replica when it ends, however it does.
pub(crate) fn spawn_thread(
    name: String,
    stop: Arc<Stop>,
    work: impl FnOnce() -> Result<(), Error> + Send + 'static,
) -> Result<JoinHandle<()>, Error> {
    spawn(name, move || {
        let guard = StopAll(stop);
        if let Err(error) = work() {
            guard.0.fail(error);
        }
    })
}

fn spawn(name: String, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, Error> {
    let thread = std::thread::Builder::new().name(name).spawn(work);
    thread.map_err(Error::no_thread)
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

fn run_on(cpu: Option<usize>, shifts: mpsc::Receiver<Shift>) {
    // Pinned first, so that the executor's memory and its kernel workers are local to the CPU.
    let executor = cpu.map_or(Ok(()), pin_to).and_then(|()| make());
    for mut shift in shifts {
        match &executor {
            Ok(executor) => executor.run(async {
                for task in Vec::from_iter(shift.roles.drain(..).map(|start| start())) {
                    task.await;
                }
            }),
            Err(error) => shift.stop.0.fail(error.clone()),
        }
    }
}

fn pin_to(cpu: usize) -> Result<(), Error> {
    let mut only = rustix::thread::CpuSet::new();
    only.set(cpu);
    rustix::thread::sched_setaffinity(None, &only)
        .map_err(|cause| Error::failure(format!("cannot pin a thread to CPU {cpu}: {cause}")))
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
