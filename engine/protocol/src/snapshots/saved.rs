//! The snapshot that an application starts from when its log is pruned and it keeps no state itself.
//!
//! If all replicas restart, no peer has a snapshot to give. So the log is pruned only up to the
//! position that the application has made durable, or that a saved snapshot has. When retention wants
//! to go further, another is saved first.

use super::{Context, Id, Step, Task};
use crate::Time;
use alea_wire::peer::Offer;

#[derive(Debug, Default)]
pub(super) struct Saved {
    /// The position of the latest snapshot that is saved.
    pub position: Option<u64>,
    /// The position up to which retention would prune the log.
    pub wanted: u64,
    /// The position that the application's own storage holds.
    durable: u64,
    writing: Option<Id>,
    retry: Time,
}

impl Saved {
    pub fn needed_from(&self) -> u64 {
        self.durable.max(self.position.unwrap_or(0))
    }

    pub fn on_durable(&mut self, position: u64) {
        self.durable = self.durable.max(position);
    }

    pub fn on_saved(&mut self, position: u64) {
        self.position = self.position.max(Some(position));
    }

    pub fn remove_needless(&mut self) -> Option<Step> {
        (self.position.take_if(|it| *it <= self.durable)).map(Step::RemoveSaved)
    }

    /// Whether retention waits for the state at `applied` to be saved.
    pub fn is_due(&self, cx: &Context, applied: u64) -> bool {
        let is_free = self.writing.is_none() && self.retry <= cx.now;
        is_free && self.needed_from() < self.wanted && self.wanted <= applied
    }

    pub fn write(&mut self, cx: &mut Context, id: Id, at: u64) {
        self.writing = Some(id);
        cx.tasks.push(Task::Write { id, at, save: true });
    }

    pub fn on_written(&mut self, cx: &Context, id: Id, offer: Option<Offer>) {
        match (self.writing.take_if(|it| *it == id), offer) {
            (Some(_), Some(offer)) => self.on_saved(offer.applied),
            (Some(_), None) => self.retry = cx.now + cx.limits.save_retry,
            (None, _) => {}
        }
    }
}
