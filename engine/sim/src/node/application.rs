//! An application on each node, under the production rules for snapshots and state hashes. Its state
//! is a running hash of the transactions.

use crate::{Promise, Simulation};
use alea_log::Read;
use alea_protocol::snapshots::{Event, Id, Manifest, Node, Progress, Seats, Snapshots, Step, Task};
use alea_protocol::{Action, Event as ReplicaEvent};
use alea_wire::peer::{Message, Snapshot};
use alea_wire::{Digest, ReplicaId};
use rand::Rng;
use std::{collections::BTreeMap, ops::Range};

/// How many transactions it has applied, and their hash.
pub(crate) type State = (u64, Digest);
type Written = (Manifest, Vec<Node>);

pub(crate) struct Application {
    pub rules: Snapshots,
    state: State,
    /// The states that are set aside, each with its manifest and its chunks' nodes once written.
    held: BTreeMap<Id, (State, Option<Written>)>,
    /// The writers at work, and whether each saves its snapshot.
    writers: Vec<(Id, State, bool)>,
}

/// What it has in the data directory.
#[derive(Default)]
pub(super) struct Files {
    /// Empty, unless it keeps its state in a database.
    database: State,
    saved: BTreeMap<u64, Vec<u8>>,
    partial: Option<(u64, Vec<u8>)>,
}

/// The hash, and then enough bytes to make up to five of the smallest chunks.
fn snapshot_of((applied, hash): State) -> Vec<u8> {
    hash.0.repeat(1 + applied as usize % 5 * 37)
}

fn part<T: Clone>(all: &[T], at: Range<u64>) -> Vec<T> {
    all[at.start as usize..at.end as usize].to_vec()
}

impl Simulation {
    /// Starts a node's application, or tells it of a new epoch.
    pub(super) fn start_application(&mut self, node: usize, end: u64) {
        let state = &mut self.nodes[node];
        let (Some(limits), Some(process)) = (self.plan.application, &state.process) else {
            return;
        };
        let (epoch, files) = (&self.epochs[process.epoch], &state.data.files);
        let handover = epoch.membership.handovers.last().map(|it| &**it);
        let seats = Seats::new(epoch.parameters.committee, process.seat, handover);
        let (applied, hash) = (files.database.0, Some(files.database.1));
        let start = Progress {
            applied,
            durable: applied,
            hash,
        };
        let (saved, partial) = (files.saved.keys().max().copied(), files.partial.as_ref());
        (state.application.iter_mut()).for_each(|it| it.rules.begin_epoch(seats));
        state.application.get_or_insert_with(|| Application {
            rules: Snapshots::new(limits, seats, start, saved, partial.map(|it| it.0)),
            state: files.database,
            held: BTreeMap::new(),
            writers: Vec::new(),
        });
        state.tell(self.now, ReplicaEvent::Applied(0));
        self.tell_application(node, Event::Reached(end));
    }

    /// It may take until its next tick to act.
    pub(crate) fn tell_application(&mut self, node: usize, event: Event) {
        self.note(node, event);
        if self.nodes[node].application.is_some() && !self.random.random_ratio(1, 4) {
            self.run_application(node);
        }
    }

    fn note(&mut self, node: usize, event: Event) {
        let state = &mut self.nodes[node];
        let (now, application) = (self.now + state.hardware.skew, state.application.as_mut());
        if application.is_some_and(|it| it.rules.handle(now, event).is_err())
            && state.liar.is_none()
        {
            let detail = format!("replica {node} takes its application for diverged");
            self.checker.violate(Promise::Consistency, detail);
        }
    }

    /// Lets writers end or fail, and has the log and the application hear of each other.
    pub(crate) fn tick_application(&mut self, node: usize) {
        let state = &mut self.nodes[node];
        let runs = state.process.is_some() && state.hardware.paused_until <= self.now;
        let (Some(application), Some(limits), true) =
            (&mut state.application, self.plan.application, runs)
        else {
            return;
        };
        let has_room = !self.loaded || self.random.random_ratio(7, 8);
        let lost = (application.held.iter()).filter(|(_, it)| !has_room && it.1.is_some());
        let mut ended = Vec::from_iter(lost.map(|it| Event::Lost(*it.0)));
        for (id, at, save) in application.writers.extract_if(.., |_| self.random.random()) {
            let (bytes, mut manifest) = (snapshot_of(at), Manifest::new(limits, at.0));
            let chunks = bytes.chunks(limits.chunk_bytes as usize);
            let nodes = Vec::from_iter(chunks.filter_map(|chunk| manifest.push(chunk)));
            ended.push(Event::Written(id, has_room.then(|| manifest.finish())));
            (application.held.entry(id)).and_modify(|it| it.1 = Some((manifest, nodes)));
            (state.data.files.saved).extend((save && has_room).then_some((at.0, bytes)));
        }
        let needed = application.rules.needed_from();
        let log = self.with_log(node, async |log| {
            log.keep_from(needed).await?;
            let (oldest, wanted) = (log.oldest(), log.wanted_position());
            Ok(Event::Log { oldest, wanted })
        });
        // A log also keeps what its application has yet to save.
        if matches!(log, Some(Event::Log { wanted, .. }) if wanted <= needed) && self.is_sound(node)
        {
            self.check_disk_bound(node);
        }
        self.tell_of_log(node);
        self.poll_soon(node);
        ended.extend(log);
        ended.into_iter().for_each(|event| self.note(node, event));
        self.run_application(node);
    }

    fn run_application(&mut self, node: usize) -> Option<()> {
        let now = self.now + self.nodes[node].hardware.skew;
        while let Some(step) = self.application(node)?.rules.next_step(now) {
            let answer = self.take_step(node, step);
            answer.into_iter().for_each(|event| self.note(node, event));
        }
        for task in self.application(node)?.rules.poll(now) {
            self.do_snapshot_task(node, task);
        }
        self.say_if_ready(node);
        Some(())
    }

    fn application(&mut self, node: usize) -> Option<&mut Application> {
        let state = &mut self.nodes[node];
        state.process.as_ref().and(state.application.as_mut())
    }

    fn take_step(&mut self, node: usize, step: Step) -> Option<Event> {
        let state = &mut self.nodes[node];
        let (application, files) = (state.application.as_mut()?, &mut state.data.files);
        match step {
            Step::Apply(from) => return self.apply(node, from),
            Step::Report(applied) => self.handle(node, ReplicaEvent::Applied(applied)),
            Step::SetAside(id) => {
                application.held.insert(id, (application.state, None));
                return Some(Event::SetAside);
            }
            Step::Restore(applied) => return self.restore(node, applied),
            Step::RemoveSaved(last) => files.saved.retain(|&at, _| at > last),
            Step::Send(to, message) => self.send_snapshot(node, to, message),
            Step::OpenPartial(offer) => {
                let (applied, bytes) = files.partial.get_or_insert_default();
                *applied = offer.applied;
                bytes.resize(offer.bytes as usize, 0);
            }
            Step::ReadPartial(at) => {
                let bytes = part(&files.partial.as_ref()?.1, at);
                return Some(Event::ReadBack(Some(bytes)));
            }
            Step::WritePartial(at, bytes) => {
                files.partial.as_mut()?.1[at as usize..][..bytes.len()].copy_from_slice(&bytes);
            }
            Step::Adopt(offer) => {
                files.saved.extend(files.partial.take());
                self.coverage.add("fetched_snapshots", 1);
                return self.restore(node, offer.applied);
            }
            Step::RemovePartial => files.partial = None,
            Step::Note(_) => {}
        }
        None
    }

    fn apply(&mut self, node: usize, from: u64) -> Option<Event> {
        let (header, batch) = match self.with_log(node, async |log| log.read(from, true).await)? {
            Read::Block(header, batch) => (header, batch?),
            Read::Pruned { oldest } => return Some(Event::Pruned(oldest)),
            Read::Damaged(damage) => {
                self.handle(node, ReplicaEvent::Damaged(damage));
                return Some(Event::Damaged);
            }
            Read::End => panic!("an application is to apply what its log has not reached"),
        };
        let mut hasher = blake3::Hasher::new_keyed(&self.application(node)?.state.1.0);
        let all = (batch.requests_except(&header.skipped)).flat_map(|it| it.0.transactions());
        (all.skip((from - header.position) as usize)).for_each(|it| _ = hasher.update(it));
        let state = (header.ledger.position, Digest(hasher.finalize().into()));
        let known = self.checker.application_states.entry(state.0);
        known.or_insert(state.1);
        self.reach(node, state).map(Event::Applied)
    }

    fn restore(&mut self, node: usize, applied: u64) -> Option<Event> {
        self.coverage.add("restored_snapshots", 1);
        let bytes = &self.nodes[node].data.files.saved[&applied];
        let state = (applied, Digest(*bytes.first_chunk()?));
        assert!(*bytes == snapshot_of(state), "a snapshot has changed");
        self.reach(node, state).map(Event::Restored)
    }

    fn reach(&mut self, node: usize, (applied, hash): State) -> Option<Progress> {
        let before = std::mem::replace(&mut self.application(node)?.state, (applied, hash));
        if self.checker.application_states.get(&applied) != Some(&hash) || applied <= before.0 {
            let detail = format!("replica {node} has a false application state at {applied}");
            self.checker.violate(Promise::Agreement, detail);
        }
        let database = &mut self.nodes[node].data.files.database;
        if self.plan.has_database && self.random.random_ratio(1, 4) {
            *database = (applied, hash);
        }
        let (durable, hash) = (database.0, Some(hash));
        Some(Progress {
            applied,
            durable,
            hash,
        })
    }

    fn do_snapshot_task(&mut self, node: usize, task: Task) -> Option<()> {
        let Application { held, writers, .. } = self.application(node)?;
        let (to, message) = match task {
            Task::Send(to, message) => (to, message),
            Task::SendChunk(to, id, at) => {
                let bytes = part(&snapshot_of(held.get(&id)?.0), at.clone());
                let offset = at.start;
                (to, Snapshot::Chunk { offset, bytes })
            }
            Task::SendPage(to, id, number, at) => {
                let (manifest, nodes) = held.get(&id)?.1.as_ref()?;
                (to, Snapshot::Page(manifest.page(number, part(nodes, at))))
            }
            Task::Write { id, save, .. } => {
                return held.get(&id).map(|it| writers.push((id, it.0, save)));
            }
            Task::Discard(id) => return held.remove(&id).map(drop),
        };
        self.send_snapshot(node, to, message);
        Some(())
    }

    fn send_snapshot(&mut self, node: usize, to: ReplicaId, message: Snapshot) {
        let to = [to].into_iter().collect();
        let packet = Message::Snapshot(message).into();
        self.act(node, Action::Send { to, packet });
    }
}
