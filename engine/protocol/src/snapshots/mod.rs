//! The rules for an application that is fed with the log: what it applies and where it waits, and how
//! its state is passed on (`serve`, `fetch`), kept for a restart (`saved`) and compared (`hashes`).
//!
//! [`Snapshots`] is a machine beside the [`Replica`](crate::Replica), and outlasts its epochs. It has
//! two outputs, so that no peer can hold up applying: [`Step`]s are for the application's thread, and
//! [`Task`]s for another. Ask for both after each event, and at least once in each [`Limits::tick`].

mod context;
mod events;
mod fetch;
mod hashes;
mod limits;
mod manifest;
mod saved;
mod serve;
#[cfg(test)]
mod tests;

pub use context::Seats;
pub use events::{Event, Id, Note, Progress, Step, Task};
pub use hashes::Diverged;
pub use limits::Limits;
pub use manifest::{Manifest, Node};

use crate::Time;
use alea_wire::ReplicaId;
use alea_wire::peer::Snapshot;
use context::Context;
use std::ops::RangeInclusive;

/// The rules for one replica's application, from the start of its process to the end.
#[derive(Debug)]
pub struct Snapshots {
    cx: Context,
    /// The application is at the last of these positions. That is the first end of a block from any
    /// of them on.
    reached: RangeInclusive<u64>,
    /// Where the log began or last jumped to, until the replica is told that it has come so far.
    awaited: Option<u64>,
    is_settled: bool,
    /// How often the next block was found damaged, and when to read it again.
    repair: (u32, Time),
    /// The last [`Step::SetAside`]: its id, when it began, and the peer that it is for, if any.
    set_aside: (Id, Time, Option<ReplicaId>),
    /// Whether a peer had this state set aside. The next block goes before another's wish, or
    /// enough peers could take turns and leave no time for applying.
    has_granted: bool,
    next_tick: Time,
    fetcher: fetch::Fetcher,
    store: serve::Store,
    saved: saved::Saved,
    hashes: hashes::Hashes,
}

impl Snapshots {
    /// For an application at `start`, and a disk with a `saved` and a `partial` snapshot at these
    /// positions. It applies nothing until [`Event::Reached`].
    pub fn new(
        limits: Limits,
        seats: Seats,
        start: Progress,
        saved: Option<u64>,
        partial: Option<u64>,
    ) -> Self {
        let mut this = Self {
            cx: Context {
                limits,
                seats,
                now: Time::ZERO,
                oldest: 0,
                end: 0,
                steps: Default::default(),
                tasks: Vec::new(),
            },
            reached: 0..=0,
            awaited: None,
            is_settled: false,
            repair: Default::default(),
            set_aside: Default::default(),
            has_granted: false,
            next_tick: Time::ZERO,
            fetcher: Default::default(),
            store: Default::default(),
            saved: Default::default(),
            hashes: Default::default(),
        };
        (this.saved.position, this.fetcher.partial) = (saved, partial);
        (this.reach(start.applied, start)).expect("no peer has been heard");
        this
    }

    /// Forgets all that it knew by seat, since seats may have moved. [`Event::Reached`] must follow.
    pub fn begin_epoch(&mut self, seats: Seats) {
        (self.cx.seats, self.cx.end) = (seats, 0);
        self.cx.steps.clear();
        (self.cx.tasks).retain(|task| matches!(task, Task::Write { .. } | Task::Discard(_)));
        (self.awaited, self.is_settled) = (None, false);
        self.fetcher.rest();
        self.store.forget_seats();
        self.hashes.forget_seats();
    }

    /// How many transactions the application has applied.
    pub fn applied(&self) -> u64 {
        *self.reached.end()
    }

    /// The position from which the log must be kept, for the application to go on after a restart.
    pub fn needed_from(&self) -> u64 {
        self.saved.needed_from()
    }

    /// Takes in one event. If that fails, the replica must stop.
    pub fn handle(&mut self, now: Time, event: Event) -> Result<(), Diverged> {
        let (applied, cx) = (self.applied(), &mut self.cx);
        cx.now = now;
        match event {
            Event::Message(from, Snapshot::Hashes(all)) => self.hashes.hear(cx, from, &all)?,
            Event::Message(from, message) => {
                self.store.on_message(cx, from, &message);
                self.fetcher.on_message(cx, from, message);
            }
            Event::Delivered(end) => cx.end = end,
            Event::Reached(end) => (cx.end, self.awaited) = (end, Some(end)),
            Event::EpochSettled => self.is_settled = true,
            Event::NonMembers(admitted) => cx.seats.admit(&admitted),
            Event::Log { oldest, wanted } => (cx.oldest, self.saved.wanted) = (oldest, wanted),
            Event::Applied(progress) => self.reach(applied + 1, progress)?,
            Event::Pruned(oldest) => self.restore(oldest),
            Event::Damaged if self.repair.0 < cx.limits.repair_waits => {
                self.repair = (self.repair.0 + 1, now + cx.limits.repair_wait);
            }
            Event::Damaged => self.restore(applied + 1),
            Event::Restored(progress) => {
                self.saved.on_saved(progress.applied);
                self.reach(progress.applied, progress)?;
            }
            Event::Unusable => self.saved.position = None,
            Event::SetAside => match self.set_aside {
                (id, began, Some(peer)) => self.store.hold(cx, id, &self.reached, peer, began),
                (id, _, None) => self.saved.write(cx, id, applied),
            },
            Event::ReadBack(bytes) => self.fetcher.on_read_back(cx, bytes),
            Event::Written(id, offer) => {
                self.saved.on_written(cx, id, offer);
                self.store.on_written(cx, id, offer);
            }
            Event::Lost(id) => self.store.discard(cx, id),
        }
        Ok(())
    }

    /// What the application's thread must do next. It must have done the last step, and have given
    /// the answer that this takes.
    pub fn next_step(&mut self, now: Time) -> Option<Step> {
        let (applied, cx) = (self.applied(), &mut self.cx);
        cx.now = now;
        if cx.steps.is_empty() {
            self.fetcher.poll(cx);
        }
        let step = (cx.steps.pop_front())
            .or_else(|| (self.awaited.take_if(|it| *it <= applied)).map(|_| Step::Report(applied)))
            .or_else(|| self.fetcher.remove_needless(applied))
            .or_else(|| self.saved.remove_needless());
        if step.is_some() {
            return step;
        }
        // Peers may need the state at the handover: see `replica/application.rs`.
        let must_wait = !self.is_settled && cx.seats.handover() == Some(applied);
        let can_apply =
            applied < cx.end && !must_wait && !self.fetcher.is_busy() && self.repair.1 <= now;
        let payer = self.store.payer(cx, &self.reached);
        let payer = payer.filter(|_| !(self.has_granted && can_apply));
        if payer.is_some() || self.saved.is_due(cx, applied) {
            let id = Id(self.set_aside.0.0 + 1);
            self.set_aside = (id, now, payer);
            self.has_granted |= payer.is_some();
            return Some(Step::SetAside(id));
        }
        can_apply.then_some(Step::Apply(applied))
    }

    /// What the other thread must do, in this order.
    pub fn poll(&mut self, now: Time) -> Vec<Task> {
        self.cx.now = now;
        if self.next_tick <= now {
            self.next_tick = now + self.cx.limits.tick;
            self.store.tick(&mut self.cx);
            self.hashes.tick(&mut self.cx);
        }
        std::mem::take(&mut self.cx.tasks)
    }

    /// The application has passed the positions from `first` on in one step.
    fn reach(&mut self, first: u64, progress: Progress) -> Result<(), Diverged> {
        let applied = progress.applied;
        (self.reached, self.has_granted) = (first..=applied, false);
        self.repair = Default::default();
        self.fetcher.rest();
        self.saved.on_durable(progress.durable.min(applied));
        (progress.hash).map_or(Ok(()), |hash| self.hashes.record(&self.cx, applied, hash))
    }

    /// The log goes on only at `oldest`. It is tried again after each attempt at a snapshot, because
    /// peers may have filled it since.
    fn restore(&mut self, oldest: u64) {
        match self.saved.position.filter(|&it| it > self.applied()) {
            Some(position) => self.cx.steps.push_back(Step::Restore(position)),
            None => self.fetcher.begin(&mut self.cx, oldest),
        }
    }
}
