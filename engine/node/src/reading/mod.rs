//! Serving the log to any number of readers, at a bounded cost to everything else.
//!
//! - A reader at the end of the log waits here, and holds nothing.
//! - Blocks that were just ordered or read stay in two caches that all readers share, so that
//!   readers of old blocks do not push out the new ones.
//! - Outside readers work in turns, so that few of them are ever ahead of a vote or a writer.
//! - No reader waits for memory that another holds, so one that stops reading blocks nobody.

mod cache;
mod cursor;

pub use cursor::{Cursor, Interruption, Lease};

use crate::channels::storage::{self, Reader};
use crate::channels::{Block, Budget, ReadError, Sender, after, lock};
use crate::shared::{Health, Stop};
use alea_wire::LedgerState;
use alea_wire::inclusion::Evidence;
use cache::Cache;
use futures_lite::FutureExt;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use tokio::sync::{Semaphore, watch};

/// The bytes of blocks in each cache.
const CACHE_BYTES: usize = 16 << 20;

/// The bytes of blocks that readers may keep hold of between turns, in all.
const HELD_BYTES: usize = 24 << 20;

/// How many outside readers have a turn at once on each thread, and at the disk.
const TURNS: usize = 2;

/// How many proofs may be in memory, each with a request of up to 1 MiB, until they are sent.
const PROOFS: usize = 16;

/// What the readers of one replica share. The agreement and storage roles keep it up to date.
pub(crate) struct Reading {
    /// The end of the durable log.
    end: watch::Sender<u64>,
    /// How many requests it has.
    pub(crate) requests: AtomicU64,
    /// The oldest position in the log.
    pub(crate) oldest: AtomicU64,
    /// The blocks that were last ordered, and those that were last read from the disk.
    ordered: Mutex<Cache>,
    read: Mutex<Cache>,
    /// How many readers there are. New blocks are cached only while there are any.
    present: Arc<AtomicUsize>,
    held: Arc<Budget>,
    /// For each network shard, and last for the thread that serves HTTP.
    turns: Vec<Arc<Semaphore>>,
    disk_turns: Arc<Semaphore>,
    proofs: Arc<Semaphore>,
}

/// Counts as a reader until it is dropped.
struct Presence(Arc<AtomicUsize>);

impl Drop for Presence {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Reading {
    pub(crate) fn new(shards: usize) -> Self {
        let turns = |_| Arc::new(Semaphore::new(TURNS));
        Self {
            end: watch::Sender::new(0),
            requests: AtomicU64::new(0),
            oldest: AtomicU64::new(0),
            ordered: Mutex::new(Cache::new(CACHE_BYTES)),
            read: Mutex::new(Cache::new(CACHE_BYTES)),
            present: Arc::default(),
            held: Budget::new(HELD_BYTES),
            turns: (0..=shards).map(turns).collect(),
            disk_turns: turns(0),
            proofs: Arc::new(Semaphore::new(PROOFS)),
        }
    }

    pub(crate) fn end(&self) -> u64 {
        *self.end.borrow()
    }

    /// The durable log has reached `ledger`.
    pub(crate) fn reach(&self, ledger: LedgerState) {
        let position = ledger.position;
        self.requests.store(ledger.requests, Relaxed);
        self.end
            .send_if_modified(|end| std::mem::replace(end, position) != position);
    }

    /// `block` is the new end of the durable log.
    pub(crate) fn extend(&self, block: &Block) {
        if self.present.load(Relaxed) > 0 {
            lock(&self.ordered).insert(Arc::new(block.clone()));
        }
        self.reach(block.parts().0.ledger);
    }

    pub(crate) fn keep(&self, block: Arc<Block>) {
        lock(&self.read).insert(block);
    }

    pub(crate) fn cached(&self, position: u64) -> Option<Arc<Block>> {
        let is_kept = position >= self.oldest.load(Relaxed);
        let new = lock(&self.ordered).get(position);
        new.or_else(|| lock(&self.read).get(position))
            .filter(|_| is_kept)
    }

    fn enter(&self) -> Presence {
        self.present.fetch_add(1, Relaxed);
        Presence(self.present.clone())
    }

    async fn until_ordered(&self, position: u64) {
        // It fails only once the sender is gone, and that is in `self`.
        let _ = self.end.subscribe().wait_for(|end| position < *end).await;
    }
}

/// All that it takes to read the log.
pub(crate) struct LogReader {
    pub(crate) reading: Arc<Reading>,
    /// To the storage role, for the blocks that are not in memory.
    pub(crate) readers: Sender<Reader>,
    pub(crate) health: Arc<Health>,
    pub(crate) stop: Arc<Stop>,
}

impl LogReader {
    /// What the log has to prove `position` with, and a place to hold while that is in memory.
    pub(crate) async fn evidence(&self, position: u64) -> (Evidence, impl Send + use<>) {
        let place = self.reading.proofs.clone().acquire_owned().await;
        let _turn = self.reading.disk_turns.acquire().await;
        (storage::evidence(&self.readers, position).await, place)
    }

    /// The block that holds `position`, once that is durable, for a reader inside the process. It
    /// takes no turn, so no outside reader can hold it up.
    pub(crate) async fn read(&self, position: u64) -> Result<Block, ReadError> {
        let read = async {
            let _present = self.reading.enter();
            self.reading.until_ordered(position).await;
            let block = match self.reading.cached(position) {
                Some(block) => block,
                None => storage::read(&self.readers, position, true).await?,
            };
            Ok(Arc::unwrap_or_clone(block))
        };
        let stopped = after(self.stop.wait(), Err(ReadError::Stopped));
        stopped.or(read).await
    }
}
