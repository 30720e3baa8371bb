//! What is going to happen, in order of time.

use crate::users::UserTask;
use crate::{Incident, Simulation};
use alea_protocol::members::ReconfigTask;
use alea_protocol::{Event, Time};
use alea_wire::block_range::BlockRange;
use alea_wire::peer::{BatchId, Channel, Packet};
use alea_wire::store::Query;
use alea_wire::{Batch, ReplicaId};
use std::collections::{BTreeMap, BinaryHeap};
use std::{cmp::Reverse, rc::Rc};

#[derive(Debug)]
pub(crate) enum Happening {
    /// Something inside a node. It is void if the node has restarted since `life`.
    Local {
        node: usize,
        life: u32,
        task: Task,
    },
    Incident(Incident),
    User(Box<UserTask>),
    /// Something that recurs, and sets its own next time.
    Routine(fn(&mut Simulation)),
}

#[derive(Debug)]
pub(crate) struct Flight {
    /// Whose keys the sender has.
    pub from: usize,
    pub node: usize,
    /// The number that their link had.
    pub link: u32,
    pub sent: Time,
    /// Shared by all its receivers until it arrives.
    pub packet: Rc<Packet>,
    /// What it takes on the wire, if bytes cost anything.
    pub bytes: usize,
}

#[derive(Debug)]
pub(crate) enum Task {
    Handle(Event),
    Arrive(Flight),
    /// A connection to this node is made, if their link is still the one with this number.
    Connect(usize, u32, Channel),
    Poll,
    /// The timer that was set for this time.
    Wake(Time),
    /// The write of this many records ends.
    Commit(usize),
    Load(ReplicaId, Query),
    Repair(BatchId, Batch),
    Fill(Box<BlockRange>),
    Reconfig(Box<ReconfigTask>),
    /// A Byzantine replica lets go of a packet that it kept back.
    Send(usize, Packet),
}

/// Nanoseconds, and a serial number.
type Due = (u64, u64);

/// A large cluster has a million things pending, and a heap of them all would miss the cache at
/// every level. So beyond this many, those of later periods wait unsorted.
const SORTED_MAX: usize = 256;
const PERIOD_NANOS: u64 = 1 << 17;

/// Things due at one time happen in the order they were added.
#[derive(Default)]
pub(crate) struct Agenda {
    /// Each with its place in `entries`.
    heap: BinaryHeap<Reverse<(Due, usize)>>,
    entries: Vec<Option<Happening>>,
    free: Vec<usize>,
    /// By period.
    unsorted: BTreeMap<u64, Vec<(Due, Happening)>>,
    /// The period of the last thing taken.
    period: u64,
    added: u64,
}

impl Agenda {
    pub fn call(&mut self, at: Time, routine: fn(&mut Simulation)) {
        self.add(at, Happening::Routine(routine));
    }

    pub fn add(&mut self, at: Time, happening: Happening) {
        self.added += 1;
        let due = (at.as_nanos() as u64, self.added);
        let period = due.0 / PERIOD_NANOS;
        if period > self.period && self.heap.len() >= SORTED_MAX {
            let waiting = self.unsorted.entry(period).or_default();
            waiting.push((due, happening));
        } else {
            self.sort_in(due, happening);
        }
    }

    fn sort_in(&mut self, due: Due, happening: Happening) {
        let place = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() - 1
        });
        self.entries[place] = Some(happening);
        self.heap.push(Reverse((due, place)));
    }

    /// Takes the next thing, unless it is due after `limit`.
    pub fn next(&mut self, limit: Time) -> Option<(Time, Happening)> {
        let first = self.heap.peek().map(|Reverse((due, _))| due.0);
        let period = first.unwrap_or(u64::MAX) / PERIOD_NANOS;
        if let Some(earliest) = self.unsorted.first_entry()
            && *earliest.key() <= period
        {
            for (due, happening) in earliest.remove() {
                self.sort_in(due, happening);
            }
        }
        let &Reverse(((nanos, _), place)) = self.heap.peek()?;
        let at = Time::from_nanos(nanos);
        if at > limit {
            return None;
        }
        self.heap.pop();
        self.free.push(place);
        self.period = nanos / PERIOD_NANOS;
        Some((at, self.entries[place].take()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{Rng, SeedableRng};
    use std::collections::BTreeSet;

    #[test]
    fn a_crowded_agenda_keeps_the_order_of_time_and_then_of_adding() {
        let mut random = crate::Random::seed_from_u64(0);
        let (mut agenda, mut expected) = (Agenda::default(), BTreeSet::new());
        let (mut now, mut serials) = (Time::ZERO, 0..20_000);
        loop {
            for node in serials.by_ref().take(random.random_range(1..5)) {
                let at = now + Time::from_nanos(random.random_range(0..200) * PERIOD_NANOS / 4);
                let (life, task) = (0, Task::Poll);
                agenda.add(at, Happening::Local { node, life, task });
                expected.insert((at, node));
            }
            let Some(first) = expected.pop_first() else {
                break;
            };
            if first.0 > now {
                assert!(agenda.next(now).is_none());
            }
            let Some((at, Happening::Local { node, .. })) = agenda.next(Time::MAX) else {
                panic!("{first:?} is missing");
            };
            assert_eq!((at, node), first);
            now = at;
        }
        assert!(agenda.next(Time::MAX).is_none());
    }
}
