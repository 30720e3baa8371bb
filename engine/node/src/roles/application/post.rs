//! How the role's two threads send to peers, wait, and end together.

use super::{Halt, Ports};
use crate::boards::Stop;
use crate::error::Error;
use crate::mail::agreement::Command;
use crate::mail::application::{Answer, Delivery};
use alea_wire::peer::{Message, Snapshot};
use alea_wire::{Committee, ReplicaId};
use futures_lite::{FutureExt, future::block_on};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

/// Nothing is sent while this many commands wait. That queue counts items, and chunks are large.
const COMMANDS_WAITING_MAX: usize = 64;

pub(super) struct Post<'a> {
    pub(super) ports: &'a Ports,
    pub(super) committee: Committee,
    pub(super) me: ReplicaId,
    /// The end of the durable log, as last heard.
    end: AtomicU64,
    /// Raised when either thread has ended.
    ended: Stop,
}

impl<'a> Post<'a> {
    pub(super) fn new(ports: &'a Ports, committee: Committee, me: ReplicaId) -> Self {
        Self {
            ports,
            committee,
            me,
            end: AtomicU64::new(0),
            ended: Stop::default(),
        }
    }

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

    pub(super) fn outcome(&self) -> Result<(), Error> {
        self.ended.outcome()
    }

    /// The members other than this replica.
    pub(super) fn peers(&self) -> impl Iterator<Item = ReplicaId> {
        self.committee.replicas().filter(|&peer| peer != self.me)
    }

    pub(super) fn send(&self, to: ReplicaId, message: impl Into<Snapshot>) -> Result<(), Halt> {
        while self.ports.commands.depth() >= COMMANDS_WAITING_MAX {
            self.pause(Duration::from_millis(1))?;
        }
        let packet = Message::Snapshot(message.into()).into();
        self.wait(self.ports.commands.send(Command::Send { to, packet }))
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

    pub(super) fn pause(&self, time: Duration) -> Result<(), Halt> {
        let waited = self.wait_until(Instant::now() + time, std::future::pending::<()>());
        waited.map(drop)
    }

    async fn unless_stopped<T>(&self, future: impl Future<Output = T>) -> Result<T, Halt> {
        let stopped = async {
            self.ports.stop.wait().or(self.ended.wait()).await;
            Err(Halt::Stopped)
        };
        stopped.or(async { Ok(future.await) }).await
    }

    pub(super) fn end(&self) -> u64 {
        self.end.load(Relaxed)
    }

    pub(super) fn note(&self, delivery: &Delivery) {
        self.end.fetch_max(delivery.end(), Relaxed);
    }

    /// Lets the replica go on. What it has delivered can be read back from the log later.
    pub(super) fn skip_deliveries(&self) {
        while let Some((delivery, _)) = self.ports.deliveries.try_receive() {
            self.note(&delivery);
        }
    }

    /// A member's next answer, if one comes soon. The replica goes on meanwhile.
    pub(super) fn next_answer(&self) -> Result<Option<(ReplicaId, Answer)>, Halt> {
        self.skip_deliveries();
        let soon = Instant::now() + Duration::from_millis(20);
        let answer = self.wait_until(soon, self.ports.snapshots.answers.receive())?;
        Ok(answer.filter(|(from, _)| self.committee.contains(*from)))
    }
}
