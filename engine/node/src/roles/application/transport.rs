//! How the role's two threads tell the rules what happens, send to peers, wait, and end together.

use super::{Halt, Ports, SnapshotWriter};
use crate::channels::agreement::Command;
use crate::channels::{Mailbox, lock};
use crate::shared::Stop;
use alea_protocol::Time;
use alea_protocol::snapshots::{Event, Id, Snapshots};
use alea_wire::ReplicaId;
use alea_wire::peer::{Message, Snapshot};
use futures_lite::{FutureExt, future::block_on};
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

/// Nothing is sent while this many commands wait. That queue counts items, and chunks are large.
const COMMANDS_WAITING_MAX: usize = 64;

/// What the threads share in all epochs. Neither holds a lock while it waits or uses the disk.
pub(super) struct Shared {
    pub(super) rules: Mutex<Snapshots>,
    /// The states that are set aside, until they are written.
    pub(super) states: Mutex<BTreeMap<Id, SnapshotWriter>>,
    /// The server rings whenever the rules may have a step for the application.
    pub(super) bell: Mailbox<()>,
    started: Instant,
}

impl Shared {
    pub(super) fn new(rules: Snapshots) -> Self {
        Self {
            rules: rules.into(),
            states: Mutex::default(),
            bell: Mailbox::new(1),
            started: Instant::now(),
        }
    }
}

pub(super) struct Transport<'a> {
    pub(super) ports: &'a Ports,
    pub(super) shared: &'a Shared,
    /// Raised when either thread has ended.
    pub(super) ended: Stop,
}

impl Transport<'_> {
    /// Runs one thread's work. However that ends, the other thread's ends too.
    pub(super) fn run(&self, work: impl FnOnce() -> Result<(), Halt>) {
        struct End<'a>(&'a Stop);
        impl Drop for End<'_> {
            fn drop(&mut self) {
                self.0.raise();
            }
        }
        let end = End(&self.ended);
        if let Err(Halt::Failed(error)) = work() {
            end.0.fail(error);
        }
    }

    pub(super) fn rules<T>(&self, call: impl FnOnce(&mut Snapshots, Time) -> T) -> T {
        let mut rules = lock(&self.shared.rules);
        let result = call(&mut rules, self.shared.started.elapsed());
        (self.ports.replay.needed_from).store(rules.needed_from(), Release);
        result
    }

    pub(super) fn tell(&self, event: Event) -> Result<(), Halt> {
        Ok(self.rules(|rules, now| rules.handle(now, event))?)
    }

    /// Tells the rules who is admitted and how the log stands, and then the `message`, if any.
    pub(super) fn hear(&self, message: Option<(ReplicaId, Snapshot)>) -> Result<(), Halt> {
        let ports = self.ports;
        let admitted = (ports.membership_status.borrow().as_ref()).map(|it| it.non_members.clone());
        self.tell(Event::NonMembers(admitted.unwrap_or_default()))?;
        let oldest = ports.log.reading.oldest.load(Acquire);
        let wanted = ports.replay.wanted_from.load(Acquire);
        self.tell(Event::Log { oldest, wanted })?;
        message.map_or(Ok(()), |(from, it)| self.tell(Event::Message(from, it)))
    }

    /// Drops the message once the epoch has ended, so that the work that follows it is still done.
    pub(super) fn send(&self, to: ReplicaId, message: Snapshot) {
        let soon = || Instant::now() + Duration::from_millis(1);
        while self.ports.commands.depth() >= COMMANDS_WAITING_MAX
            && (self.wait_until(soon(), std::future::pending::<()>())).is_ok()
        {}
        let packet = Message::Snapshot(message).into();
        let _ = self.wait(self.ports.commands.send(Command::Send { to, packet }));
    }

    pub(super) fn wait<T>(&self, future: impl Future<Output = T>) -> Result<T, Halt> {
        block_on(self.unless_stopped(future))
    }

    /// Like [`wait`](Self::wait), but gives up at `deadline`.
    pub(super) fn wait_until<T>(
        &self,
        deadline: Instant,
        future: impl Future<Output = T>,
    ) -> Result<Option<T>, Halt> {
        struct Unpark(std::thread::Thread);
        impl Wake for Unpark {
            fn wake(self: Arc<Self>) {
                self.0.unpark();
            }
        }
        let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
        let mut future = std::pin::pin!(self.unless_stopped(future));
        loop {
            if let Poll::Ready(outcome) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                return outcome.map(Some);
            }
            match deadline.checked_duration_since(Instant::now()) {
                Some(rest) => std::thread::park_timeout(rest),
                None => return Ok(None),
            }
        }
    }

    async fn unless_stopped<T>(&self, future: impl Future<Output = T>) -> Result<T, Halt> {
        let stopped = async {
            self.ports.stop.wait().or(self.ended.wait()).await;
            Err(Halt::Stopped)
        };
        stopped.or(async { Ok(future.await) }).await
    }
}
