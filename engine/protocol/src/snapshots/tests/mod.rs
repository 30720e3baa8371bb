//! Replica 0 of seven runs the rules in memory, among scripted peers.

mod applying;
mod fetch;
mod hashes;
mod manifest;
mod saved;
mod serve;

use super::context::Predecessors;
use super::*;
use crate::members::NonMember;
use alea_wire::membership::MemberId;
use alea_wire::peer::Offer;
use alea_wire::{Committee, Digest};
use std::time::Duration;

const CHUNK: usize = 1024;
const TICK: Duration = Duration::from_millis(100);
const SECOND: Duration = Duration::from_secs(1);

fn limits() -> Limits {
    Limits {
        chunk_bytes: CHUNK as u64,
        page_chunks: 64,
        pages_max: 4,
        hashes_kept: 16,
        hashes_sent: 4,
        ..Limits::default()
    }
}

fn seats() -> Seats {
    Seats::new(Committee::new(7).unwrap(), ReplicaId(0), None)
}

/// After an epoch of four that ended at `end`, of whom three stayed.
fn seats_after(end: u64) -> Seats {
    let predecessors = Some(Predecessors {
        committee: Committee::new(4).unwrap(),
        stayed: 3,
        end,
    });
    Seats {
        predecessors,
        ..seats()
    }
}

fn non_members(learners: &[u16], outgoing: &[u16]) -> Event {
    let all = learners.iter().chain(outgoing).map(|seat| NonMember {
        seat: ReplicaId(*seat),
        id: MemberId(*seat),
        link_key: Default::default(),
        is_outgoing: outgoing.contains(seat),
    });
    Event::NonMembers(all.collect())
}

fn at(applied: u64) -> Progress {
    Progress {
        applied,
        ..Progress::default()
    }
}

/// So many bytes, in which no two chunks are alike.
fn state(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

/// A snapshot that a peer holds.
struct Source {
    limits: Limits,
    offer: Offer,
    bytes: Vec<u8>,
    nodes: Vec<Node>,
    manifest: Manifest,
}

impl Source {
    fn new(limits: Limits, applied: u64, bytes: Vec<u8>) -> Self {
        let mut manifest = Manifest::new(limits, applied);
        let nodes = bytes.chunks(CHUNK).map(|it| manifest.push(it).unwrap());
        Self {
            limits,
            nodes: nodes.collect(),
            offer: manifest.finish(),
            bytes,
            manifest,
        }
    }

    fn page(&self, number: u64) -> alea_wire::transfer::Page {
        let pages = self.nodes.chunks(self.limits.page_chunks as usize);
        let nodes = pages.into_iter().nth(number as usize).unwrap();
        self.manifest.page(number, nodes.to_vec())
    }

    fn chunk(&self, number: u64) -> &[u8] {
        self.bytes.chunks(CHUNK).nth(number as usize).unwrap()
    }
}

struct Host {
    rules: Snapshots,
    now: Time,
}

impl Host {
    /// Its application and its log are both at `position`.
    fn at(position: u64) -> Self {
        let mut host = Self::new(at(position), None, None, position);
        assert_eq!(host.step(), Some(Step::Report(position)));
        host
    }

    fn new(start: Progress, saved: Option<u64>, partial: Option<u64>, end: u64) -> Self {
        let mut host = Self {
            rules: Snapshots::new(limits(), seats(), start, saved, partial),
            now: 1000 * SECOND,
        };
        host.tell(Event::Reached(end));
        host
    }

    fn begin_epoch(&mut self, seats: Seats, end: u64) {
        self.rules.begin_epoch(seats);
        self.tell(Event::Reached(end));
    }

    fn tell(&mut self, event: Event) {
        self.rules.handle(self.now, event).unwrap();
    }

    fn hear(&mut self, from: u16, message: Snapshot) {
        self.tell(Event::Message(ReplicaId(from), message));
    }

    fn step(&mut self) -> Option<Step> {
        self.rules.next_step(self.now)
    }

    fn tick(&mut self) -> Vec<Task> {
        self.now += TICK;
        self.rules.poll(self.now)
    }

    /// Fails unless the next step is to apply a block, which ends at `end`.
    fn apply(&mut self, end: u64) {
        assert_eq!(self.step(), Some(Step::Apply(self.rules.applied())));
        self.tell(Event::Applied(at(end)));
    }

    /// Fails unless the next step is to set the state aside, which `takes` so long.
    fn set_aside(&mut self, takes: Duration) -> Id {
        let Some(Step::SetAside(id)) = self.step() else {
            panic!("nothing is set aside");
        };
        self.now += takes;
        self.tell(Event::SetAside);
        id
    }
}

fn offer_at(applied: u64) -> Offer {
    Offer {
        applied,
        bytes: 65 * CHUNK as u64 + 1,
        digest: Digest([applied as u8; 32]),
    }
}
