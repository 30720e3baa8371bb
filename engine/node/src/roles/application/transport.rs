//! How the role's two threads send to peers, wait, and end together.

use super::{Halt, Ports};
use crate::channels::agreement::Command;
use crate::channels::application::Delivery;
use crate::error::Error;
use crate::shared::Stop;
use alea_wire::membership::Handover;
use alea_wire::peer::Offer;
use alea_wire::peer::{Message, Snapshot};
use alea_wire::{Committee, ReplicaId, ReplicaSet};
use futures_lite::{FutureExt, future::block_on};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

/// Nothing is sent while this many commands wait. That queue counts items, and chunks are large.
const COMMANDS_WAITING_MAX: usize = 64;

/// The members of the epoch before, who can vouch for the state at its end.
#[derive(Clone, Copy)]
pub(super) struct Predecessors {
    committee: Committee,
    /// How many of them stayed. They have the first seats.
    stayed: usize,
    end: u64,
}

impl Predecessors {
    pub(super) fn of(handover: &Handover) -> Option<Self> {
        let committee = handover.outgoing_witnesses()?;
        Some(Self {
            committee,
            stayed: (committee.size()).checked_sub(handover.epoch_config.departed.len())?,
            end: handover.checkpoint.statement.ledger.position,
        })
    }
}

pub(super) struct Transport<'a> {
    pub(super) ports: &'a Ports,
    pub(super) committee: Committee,
    pub(super) me: ReplicaId,
    pub(super) predecessors: Option<Predecessors>,
    /// The end of the durable log, as last heard.
    end: AtomicU64,
    /// Where the log began or last jumped to, until the application has come so far.
    awaited: AtomicU64,
    is_settled: AtomicBool,
    /// Raised when either thread has ended.
    ended: Stop,
}

impl<'a> Transport<'a> {
    pub(super) fn new(ports: &'a Ports, committee: Committee, me: ReplicaId) -> Self {
        Self {
            ports,
            committee,
            me,
            predecessors: None,
            end: AtomicU64::new(0),
            awaited: AtomicU64::new(u64::MAX),
            is_settled: AtomicBool::new(false),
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

    /// The seats of the members of the epoch before that have not been let go.
    pub(super) fn outgoing(&self) -> ReplicaSet {
        let status = self.ports.membership_status.borrow();
        let non_members = status.iter().flat_map(|it| &it.non_members);
        non_members
            .filter(|it| it.is_outgoing)
            .map(|it| it.seat)
            .collect()
    }

    /// How many more must join `backers` before one of them is surely correct. Members of the epoch
    /// before count, by that epoch's bound, while the log stands at its end.
    pub(super) fn lacking(&self, offer: Offer, backers: ReplicaSet) -> usize {
        let members = backers.iter().filter(|&it| self.committee.contains(it));
        let lacking = self.committee.one_correct().saturating_sub(members.count());
        let old = (self.predecessors).filter(|it| it.end == offer.applied && it.end == self.end());
        old.map_or(lacking, |old| {
            let outgoing = self.outgoing();
            let was_member = |it: &ReplicaId| it.index() < old.stayed || outgoing.contains(*it);
            let backers = backers.iter().filter(was_member).count();
            lacking.min(old.committee.one_correct().saturating_sub(backers))
        })
    }

    /// Tells the agreement role once the application has come as far as that waits for.
    pub(super) fn report(&self, applied: u64) -> Result<(), Halt> {
        if applied < self.awaited.load(Relaxed) {
            return Ok(());
        }
        self.awaited.store(u64::MAX, Relaxed);
        self.wait(self.ports.commands.send(Command::Applied(applied)))
    }

    pub(super) fn send(&self, to: ReplicaId, message: Snapshot) -> Result<(), Halt> {
        while self.ports.commands.depth() >= COMMANDS_WAITING_MAX {
            self.pause(Duration::from_millis(1))?;
        }
        let packet = Message::Snapshot(message).into();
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

    /// Whether an application at `applied` must stay there, for peers that may need that state.
    pub(super) fn holds_at(&self, applied: u64) -> bool {
        !self.is_settled.load(Relaxed) && self.predecessors.is_some_and(|it| it.end == applied)
    }

    pub(super) fn note(&self, delivery: &Delivery) {
        self.end.fetch_max(delivery.end(), Relaxed);
        match delivery {
            Delivery::Reached(position) => self.awaited.store(*position, Relaxed),
            Delivery::EpochSettled => self.is_settled.store(true, Relaxed),
            Delivery::Block(_) => {}
        }
    }

    /// Lets the replica go on. What it has delivered can be read back from the log later.
    pub(super) fn skip_deliveries(&self) {
        while let Some((delivery, _)) = self.ports.deliveries.try_receive() {
            self.note(&delivery);
        }
    }

    /// A member's or an outgoing member's next answer, if one comes soon. The replica goes on
    /// meanwhile.
    pub(super) fn next_answer(&self) -> Result<Option<(ReplicaId, Snapshot)>, Halt> {
        self.skip_deliveries();
        let soon = Instant::now() + Duration::from_millis(20);
        let answer = self.wait_until(soon, self.ports.snapshots.answers.receive())?;
        Ok(answer
            .filter(|(from, _)| self.committee.contains(*from) || self.outgoing().contains(*from)))
    }
}
