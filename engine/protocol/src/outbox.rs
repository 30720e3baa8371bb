//! Persist before send: nothing leaves before what it commits the replica to is durable.

use crate::{Action, Flaw, Settings};
use alea_wire::peer::Packet;
use alea_wire::store::Record;
use alea_wire::{ReplicaId, ReplicaSet};
use std::collections::VecDeque;

/// A machine's pending actions, some of them waiting for the log.
#[derive(Debug)]
pub struct Outbox {
    ready: Vec<Action>,
    /// Each with the number of records that must be durable first, ascending.
    held: VecDeque<(u64, Action)>,
    persisted: u64,
    durable: u64,
    reckless: bool,
}

impl Outbox {
    /// An empty outbox.
    pub fn new(settings: &Settings) -> Self {
        Self {
            ready: Vec::new(),
            held: VecDeque::new(),
            persisted: 0,
            durable: 0,
            reckless: settings.has(Flaw::SendBeforeSync),
        }
    }

    /// Appends a record to the log. Returns a mark for [`Outbox::is_durable`].
    pub fn persist(&mut self, record: Record) -> u64 {
        self.ready.push(Action::Persist(record));
        self.persisted += 1;
        self.persisted
    }

    /// The mark of the last record so far.
    pub fn mark(&self) -> u64 {
        self.persisted
    }

    /// Whether the record with this mark is durable. The mark 0 always is.
    pub fn is_durable(&self, mark: u64) -> bool {
        mark <= self.durable || self.reckless
    }

    /// Does something that commits the replica to nothing new.
    pub fn now(&mut self, action: Action) {
        self.ready.push(action);
    }

    /// Sends one peer something that commits the replica to nothing new.
    pub fn send(&mut self, to: ReplicaId, packet: impl Into<Packet>) {
        self.multicast([to].into_iter().collect(), packet);
    }

    /// Sends peers something that commits the replica to nothing new.
    pub fn multicast(&mut self, to: ReplicaSet, packet: impl Into<Packet>) {
        if !to.is_empty() {
            let packet = packet.into();
            self.now(Action::Send { to, packet });
        }
    }

    /// Does something once every record so far is durable.
    pub fn after_sync(&mut self, action: Action) {
        if self.is_durable(self.persisted) {
            self.now(action);
        } else {
            self.held.push_back((self.persisted, action));
        }
    }

    /// Takes in [`Event::Durable`](crate::Event::Durable).
    pub fn on_durable(&mut self, records: u64) {
        self.durable = self.durable.max(records);
        while let Some((_, action)) = self.held.pop_front_if(|(mark, _)| *mark <= records) {
            self.ready.push(action);
        }
    }

    /// The number of actions waiting for the log.
    pub fn held(&self) -> usize {
        self.held.len()
    }

    /// Moves the actions that may be done to `actions`.
    pub fn drain(&mut self, actions: &mut Vec<Action>) {
        actions.append(&mut self.ready);
    }
}
