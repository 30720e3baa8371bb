//! The count of all that happens to one replica in a soak.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Display;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    PeerPortConnections,
    ClientPortConnections,
    HttpPortConnections,
    Garbage,
    Silences,
    Resets,
    HalfHandshakes,
    RefusedHandshakes,
    StatusCalls,
    HttpRequests,
    HttpSubmissions,
    NativeFollowers,
    HttpFollowers,
    PeerReconnections,
    Reloads,
    SegmentRolls,
    SegmentsPruned,
}

impl Event {
    /// Each kind, and what the report calls it.
    pub const ALL: [(Self, &str); 17] = [
        (Self::PeerPortConnections, "peer port connections"),
        (Self::ClientPortConnections, "client port connections"),
        (Self::HttpPortConnections, "HTTP port connections"),
        (Self::Garbage, "connections with garbage"),
        (Self::Silences, "connections with no byte"),
        (Self::Resets, "connections reset at once"),
        (Self::HalfHandshakes, "half TLS handshakes"),
        (Self::RefusedHandshakes, "handshakes of strangers"),
        (Self::StatusCalls, "status calls"),
        (Self::HttpRequests, "HTTP requests"),
        (Self::HttpSubmissions, "HTTP submissions"),
        (Self::NativeFollowers, "native followers"),
        (Self::HttpFollowers, "HTTP followers"),
        (Self::PeerReconnections, "peer reconnections"),
        (Self::Reloads, "reloads"),
        (Self::SegmentRolls, "segment rolls"),
        (Self::SegmentsPruned, "segments pruned"),
    ];

    /// The connections that each port is known to have accepted.
    pub const PORTS: [Self; 3] = [
        Self::PeerPortConnections,
        Self::ClientPortConnections,
        Self::HttpPortConnections,
    ];
}

#[derive(Default)]
pub struct Tally {
    counts: RefCell<BTreeMap<Event, u64>>,
    /// How many visitors did not get the answer that they were due.
    pub mishaps: Cell<u64>,
    pub first_mishap: RefCell<Option<String>>,
}

impl Tally {
    pub fn add(&self, event: Event) {
        self.set(event, self.get(event) + 1);
    }

    pub fn set(&self, event: Event, count: u64) {
        self.counts.borrow_mut().insert(event, count);
    }

    pub fn get(&self, event: Event) -> u64 {
        self.counts.borrow().get(&event).copied().unwrap_or(0)
    }

    pub fn mishap(&self, what: impl Display) {
        self.mishaps.set(self.mishaps.get() + 1);
        let mut first = self.first_mishap.borrow_mut();
        first.get_or_insert_with(|| what.to_string());
    }

    /// The first kind of event that has not happened often enough, and how often it must.
    pub fn lacking(&self, connections: u64) -> Option<(Event, &'static str, u64)> {
        let due = |event| match Event::PORTS.contains(&event) {
            true => connections,
            false => 1,
        };
        let mut kinds = Event::ALL.into_iter();
        let (event, name) = kinds.find(|&(event, _)| self.get(event) < due(event))?;
        Some((event, name, due(event)))
    }
}
