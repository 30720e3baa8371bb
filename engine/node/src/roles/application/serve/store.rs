//! The snapshots that peers want, from when the application sets one aside until nobody does.

use super::super::files::Directory;
use super::super::{ApplicationError, Halt, SnapshotWriter};
use super::Frozen;
use super::stored::Stored;
use crate::error::Error;
use crate::notice::Notice;
use alea_wire::peer::Snapshot;
use alea_wire::{Digest, ReplicaId};
use std::collections::BTreeMap;
use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// A snapshot that nobody has asked about for this long is dropped.
const KEPT_FOR: Duration = Duration::from_secs(120);

/// One peer can keep a thread writing snapshots for at most one part in this many of the time.
const REST_FACTOR: u32 = 4;

pub(in super::super) struct Store {
    directory: Directory,
    askers: BTreeMap<ReplicaId, Asker>,
    held: Vec<Held>,
    jobs: Vec<Job>,
    trouble: Notice,
}

struct Asker {
    position: u64,
    heard: Instant,
    /// Whether it is owed word of its snapshot.
    is_owed: bool,
    resting_until: Instant,
}

struct Held {
    positions: RangeInclusive<u64>,
    stage: Stage,
    /// Until then it is kept even if nobody wants it, for askers from the epoch before.
    spared_until: Option<Instant>,
}

enum Stage {
    /// It waits for an asker to have rested. Refusing instead could keep f+1 peers from ever making
    /// the same snapshot, since their rests end at different times.
    Frozen(SnapshotWriter),
    Writing {
        _cancel: Cancel,
    },
    Ready(Stored),
}

/// Ends the writing when it is dropped.
struct Cancel(Arc<AtomicBool>);

impl Drop for Cancel {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// A thread that writes a snapshot.
struct Job {
    applied: u64,
    payer: Option<ReplicaId>,
    began: Instant,
    cancelled: Arc<AtomicBool>,
    thread: JoinHandle<Result<io::Result<Stored>, ApplicationError>>,
}

impl Store {
    pub fn new(directory: Directory) -> Self {
        Self {
            directory,
            askers: BTreeMap::new(),
            held: Vec::new(),
            jobs: Vec::new(),
            trouble: Notice::every(Duration::from_secs(60)),
        }
    }

    /// A new epoch begins, in which seats may have moved.
    pub fn forget_seats(&mut self) {
        self.askers.clear();
        self.jobs.iter_mut().for_each(|job| job.payer = None);
        for held in &mut self.held {
            held.spared_until.get_or_insert(Instant::now() + KEPT_FOR);
        }
    }

    /// Notes what `peer` wants. Returns the position unless the state there is already held.
    pub fn ask(&mut self, peer: ReplicaId, position: u64, now: Instant) -> Option<u64> {
        let asker = Asker {
            position,
            heard: now,
            is_owed: true,
            resting_until: self.askers.get(&peer).map_or(now, |it| it.resting_until),
        };
        self.askers.insert(peer, asker);
        self.find(position).is_none().then_some(position)
    }

    pub fn chunk(&mut self, peer: ReplicaId, digest: Digest, offset: u64) -> Option<Snapshot> {
        self.serve(peer, digest, |stored| {
            let bytes = stored.chunk(offset)?;
            Ok(bytes.map(|bytes| Snapshot::Chunk { offset, bytes }))
        })
    }

    pub fn page(&mut self, peer: ReplicaId, digest: Digest, number: u64) -> Option<Snapshot> {
        self.serve(peer, digest, |stored| {
            Ok(stored.page(number)?.map(Snapshot::Page))
        })
    }

    fn serve(
        &mut self,
        peer: ReplicaId,
        digest: Digest,
        read: impl FnOnce(&Stored) -> io::Result<Option<Snapshot>>,
    ) -> Option<Snapshot> {
        if let Some(asker) = self.askers.get_mut(&peer) {
            asker.heard = Instant::now();
        }
        let stored = self.held.iter().find_map(|held| match &held.stage {
            Stage::Ready(stored) if stored.offer.digest == digest => Some(stored),
            _ => None,
        });
        match stored.map(|stored| (stored.offer.applied, read(stored))) {
            Some((_, Ok(answer))) => return answer,
            Some((applied, Err(cause))) => self.give_up(applied, &cause),
            None => {}
        }
        Some(Snapshot::Gone { digest })
    }

    /// Takes in the states that were `granted`, moves each snapshot on, and returns what peers must
    /// be told.
    pub fn tend(
        &mut self,
        granted: Vec<Frozen>,
        now: Instant,
    ) -> Result<Vec<(ReplicaId, Snapshot)>, Halt> {
        for Frozen { positions, writer } in granted {
            if self.find(*positions.end()).is_none() {
                self.held.push(Held {
                    positions,
                    stage: Stage::Frozen(writer),
                    spared_until: None,
                });
            }
        }
        self.held.retain(|held| {
            held.spared_until.is_some_and(|until| now < until)
                || self.askers.values().any(|asker| asker.wants(held, now))
        });
        // The log and the application grow, and no peer may keep them from it by asking on and on.
        let ready = (self.held.iter()).find(|held| matches!(held.stage, Stage::Ready(_)));
        if let Some(applied) = ready.map(|held| *held.positions.end())
            && let Err(cause) = self.directory.check_room(0)
        {
            self.give_up(applied, &cause);
        }
        while let Some(index) = self.jobs.iter().position(|job| job.thread.is_finished()) {
            let job = self.jobs.swap_remove(index);
            self.end(job, now)?;
        }
        for held in std::mem::take(&mut self.held) {
            let held = self.start(held, now)?;
            self.held.push(held);
        }
        Ok(self.tell())
    }

    /// Has a frozen state written, if a peer that wants it has no job and has rested.
    fn start(&mut self, held: Held, now: Instant) -> Result<Held, Error> {
        let payer = self.askers.iter().find(|&(&peer, asker)| {
            let is_busy = self.jobs.iter().any(|job| job.payer == Some(peer));
            asker.wants(&held, now) && asker.resting_until <= now && !is_busy
        });
        let stage = match (held.stage, payer) {
            (Stage::Frozen(writer), Some((&payer, _))) => {
                let (directory, applied) = (self.directory.clone(), *held.positions.end());
                let cancelled = Arc::new(AtomicBool::new(false));
                let flag = cancelled.clone();
                let write = move || Stored::write(&directory, applied, writer, &flag);
                let thread = std::thread::Builder::new().name("alea-snapshot".into());
                self.jobs.push(Job {
                    applied,
                    payer: Some(payer),
                    began: now,
                    cancelled: cancelled.clone(),
                    thread: thread.spawn(write).map_err(Error::no_thread)?,
                });
                Stage::Writing {
                    _cancel: Cancel(cancelled),
                }
            }
            (stage, _) => stage,
        };
        Ok(Held { stage, ..held })
    }

    fn end(&mut self, job: Job, now: Instant) -> Result<(), Halt> {
        if let Some(asker) = job.payer.and_then(|payer| self.askers.get_mut(&payer)) {
            asker.resting_until = job.began + (now - job.began) * REST_FACTOR;
        }
        let panicked = |_| Err("it panicked while it wrote a snapshot".into());
        let written = job.thread.join().unwrap_or_else(panicked)?;
        let index = self.find(job.applied);
        match (written, index.filter(|_| !job.cancelled.load(Relaxed))) {
            (_, None) => {}
            (Err(cause), Some(_)) => self.give_up(job.applied, &cause),
            (Ok(stored), Some(index)) => {
                let held = &mut self.held[index];
                held.stage = Stage::Ready(stored);
                for asker in self.askers.values_mut() {
                    asker.is_owed |= asker.wants(held, now);
                }
            }
        }
        Ok(())
    }

    fn give_up(&mut self, applied: u64, cause: &io::Error) {
        self.held.retain(|held| !held.positions.contains(&applied));
        if self.trouble.is_due() {
            let data = self.directory.path().display();
            tracing::warn!(%data, %cause, "cannot keep a snapshot for a peer");
        }
    }

    fn tell(&mut self) -> Vec<(ReplicaId, Snapshot)> {
        let mut messages = Vec::new();
        for (&peer, asker) in self.askers.iter_mut().filter(|(_, asker)| asker.is_owed) {
            let position = asker.position;
            if let Some(held) = self.held.iter().find(|it| it.positions.contains(&position)) {
                asker.is_owed = false;
                messages.push(match &held.stage {
                    Stage::Ready(stored) => (peer, Snapshot::Offer(stored.offer)),
                    _ => (peer, Snapshot::Preparing { position }),
                });
            }
        }
        messages
    }

    fn find(&self, position: u64) -> Option<usize> {
        (self.held.iter()).position(|held| held.positions.contains(&position))
    }
}

impl Asker {
    fn wants(&self, held: &Held, now: Instant) -> bool {
        held.positions.contains(&self.position) && now < self.heard + KEPT_FOR
    }
}

/// No writer outlives the replica, since each holds a part of the application.
impl Drop for Store {
    fn drop(&mut self) {
        self.held.clear();
        self.jobs.drain(..).for_each(|job| drop(job.thread.join()));
    }
}
