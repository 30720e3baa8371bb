//! What is going to happen, in order of time.

use crate::Incident;
use alea_protocol::{Event, Time};
use alea_wire::peer::{Packet, Proof};
use alea_wire::store::Query;
use alea_wire::{Batch, ReplicaId};
use std::{cmp::Reverse, collections::BinaryHeap};

#[derive(Debug)]
pub(crate) enum Happening {
    Arrival(Flight),
    /// Something inside a node. It is void if the node has restarted since `life`.
    Local {
        node: usize,
        life: u32,
        task: Task,
    },
    Connect(ReplicaId, ReplicaId),
    Incident(Incident),
    /// A client sends a request.
    Request,
    /// The seed picks an incident.
    Chaos,
    /// Byzantine replicas speak unasked.
    Mischief,
    /// The simulator looks at whether the phase is over.
    Review,
}

#[derive(Debug)]
pub(crate) struct Flight {
    pub from: ReplicaId,
    pub node: usize,
    /// Which of the link's connections it travels on.
    pub connection: u32,
    pub sent: Time,
    pub packet: Packet,
}

#[derive(Debug)]
pub(crate) enum Task {
    Handle(Event),
    Poll,
    /// The timer that was set for this time.
    Wake(Time),
    /// The write of this many records ends.
    Commit(usize),
    Load(ReplicaId, Query),
    Repair(Proof, Batch),
}

/// Things due at one time happen in the order they were added.
#[derive(Default)]
pub(crate) struct Agenda {
    /// Nanoseconds, a serial number, and the place in `entries`.
    heap: BinaryHeap<Reverse<(u64, u64, usize)>>,
    entries: Vec<Option<Happening>>,
    free: Vec<usize>,
    added: u64,
}

impl Agenda {
    pub fn add(&mut self, at: Time, happening: Happening) {
        let place = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() - 1
        });
        self.entries[place] = Some(happening);
        self.added += 1;
        self.heap
            .push(Reverse((at.as_nanos() as u64, self.added, place)));
    }

    /// Takes the next thing, unless it is due after `limit`.
    pub fn next(&mut self, limit: Time) -> Option<(Time, Happening)> {
        let &Reverse((nanos, _, place)) = self.heap.peek()?;
        let at = Time::from_nanos(nanos);
        if at > limit {
            return None;
        }
        self.heap.pop();
        self.free.push(place);
        Some((at, self.entries[place].take()?))
    }
}
