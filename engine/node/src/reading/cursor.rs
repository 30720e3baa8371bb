//! One outside reader's way through the log.

use super::{LogReader, Presence};
use crate::channels::{Block, ReadError, Reservation, after, storage};
use alea_wire::health::Trouble;
use futures_lite::FutureExt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Gives a reader blocks, a turn at a time.
pub struct Cursor {
    log: Arc<LogReader>,
    turns: Arc<Semaphore>,
    payload: bool,
    /// The block of the last turn, if memory allowed. It saves reading that block again.
    held: Option<(Arc<Block>, Reservation)>,
    _present: Presence,
}

/// A block, lent for one turn. Others wait for it, so its holder waits for nothing.
pub struct Lease {
    /// The block that was asked for.
    pub block: Arc<Block>,
    _place: OwnedSemaphorePermit,
}

/// Why a reader gets no block.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Interruption {
    /// The log cannot give it.
    #[error(transparent)]
    Read(#[from] ReadError),
    /// It would wait for as long as this lasts.
    #[error("this replica cannot go on: {0}")]
    Trouble(Trouble),
}

impl Cursor {
    /// For a reader on a network shard, or with none on the thread that serves HTTP. Without
    /// `payload`, a block's batch may be empty.
    pub(crate) fn new(log: Arc<LogReader>, shard: Option<usize>, payload: bool) -> Self {
        let turns = &log.reading.turns;
        Self {
            turns: turns[shard.unwrap_or(turns.len() - 1)].clone(),
            payload,
            held: None,
            _present: log.reading.enter(),
            log,
        }
    }

    /// The positions that the durable log holds now.
    pub fn kept(&self) -> Range<u64> {
        let reading = &self.log.reading;
        reading.oldest.load(Relaxed)..reading.end()
    }

    /// Waits for the block that holds `position`, and for a turn.
    pub async fn turn(&mut self, position: u64) -> Result<Lease, Interruption> {
        self.held.take_if(|(block, _)| !block.holds(position));
        let turn = self.wait(position).await?;
        // Those who come meanwhile queue behind the turn, and not all at once in the executor.
        futures_lite::future::yield_now().await;
        if self.payload && self.held.is_none() {
            let reservation = self.log.reading.held.try_acquire(turn.block.weight());
            self.held = reservation.map(|reservation| (turn.block.clone(), reservation));
        }
        Ok(turn)
    }

    /// The block that holds `position`, if it is in memory. For going on within a turn.
    pub fn at_hand(&self, position: u64) -> Option<Arc<Block>> {
        match &self.held {
            Some((block, _)) if block.holds(position) => Some(block.clone()),
            _ => self.log.reading.cached(position),
        }
    }

    async fn wait(&self, position: u64) -> Result<Lease, Interruption> {
        let (reading, health) = (&self.log.reading, &self.log.health);
        let ordered = after(reading.until_ordered(position), Ok(()));
        let standstill = async { Err(Interruption::Trouble(health.standstill().await)) };
        ordered.or(standstill).await?;

        let place = take(&self.turns).await?;
        if let Some(block) = self.at_hand(position) {
            return Ok(Lease {
                block,
                _place: place,
            });
        }
        drop(place);
        let read = async {
            let place = take(&reading.disk_turns).await?;
            let block = match self.at_hand(position) {
                Some(block) => block,
                None => storage::read(&self.log.readers, position, self.payload).await?,
            };
            Ok(Lease {
                block,
                _place: place,
            })
        };
        let stuck = async { Err(Interruption::Trouble(health.stuck_disk().await)) };
        read.or(stuck).await
    }
}

async fn take(turns: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, ReadError> {
    let place = turns.clone().acquire_owned().await;
    place.map_err(|_| ReadError::Stopped)
}
