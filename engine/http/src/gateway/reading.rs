//! Cursors over the vouched log, and a shelf on which a reader waits for its next page.
//!
//! A new reader costs a handshake with every replica, and a page may end within a block. So a
//! cursor that is dropped leaves its reader and block for whoever asks for a position there next.

use crate::answer::Refusal;
use crate::backend::Cursor;
use alea_client::{Block, ClientConfig, Error, Reader};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};

/// The most readers at work: all followers, and 16 more for pages. Others wait for a turn.
const READERS: usize = super::READERS + 16;

/// The most readers on the shelf, and how long each stays there.
const SHELVED: usize = 8;
const SHELF_LIFE: Duration = Duration::from_secs(5);

pub(super) struct Shelf {
    turns: Arc<Semaphore>,
    /// The oldest first.
    idle: Mutex<VecDeque<(Instant, Reading)>>,
}

struct Reading {
    reader: Reader,
    /// The last that the reader gave.
    block: Option<Block>,
}

pub(super) struct VouchedCursor {
    shelf: Arc<Shelf>,
    config: Arc<ClientConfig>,
    /// None until it is first read, so that an empty page costs nothing.
    reading: Option<(Reading, OwnedSemaphorePermit)>,
}

impl Shelf {
    pub(super) fn new() -> Arc<Self> {
        let shelf = Arc::new(Self {
            turns: Arc::new(Semaphore::new(READERS)),
            idle: Mutex::default(),
        });
        let weak = Arc::downgrade(&shelf);
        tokio::spawn(async move {
            while let Some(shelf) = weak.upgrade() {
                shelf
                    .idle()
                    .retain(|(since, _)| since.elapsed() < SHELF_LIFE);
                drop(shelf);
                sleep(SHELF_LIFE / 4).await;
            }
        });
        shelf
    }

    pub(super) fn cursor(self: &Arc<Self>, config: Arc<ClientConfig>) -> VouchedCursor {
        VouchedCursor {
            shelf: self.clone(),
            config,
            reading: None,
        }
    }

    fn idle(&self) -> std::sync::MutexGuard<'_, VecDeque<(Instant, Reading)>> {
        self.idle.lock().expect("no holder panics")
    }

    fn take(&self, position: u64) -> Option<Reading> {
        let mut idle = self.idle();
        let index = idle.iter().position(|(_, it)| it.reaches(position))?;
        idle.remove(index).map(|(_, reading)| reading)
    }
}

impl Reading {
    fn holds(&self, position: u64) -> bool {
        (self.block.as_ref()).is_some_and(|block| block.positions().contains(&position))
    }

    fn reaches(&self, position: u64) -> bool {
        self.holds(position) || self.reader.position() == position
    }
}

impl VouchedCursor {
    /// The block that holds `position`, once f+1 replicas vouch for it.
    pub(super) async fn block(&mut self, position: u64) -> Result<&Block, Error> {
        self.reading.take_if(|(it, _)| !it.reaches(position));
        if self.reading.is_none() {
            let turn = self.shelf.turns.clone().acquire_owned().await;
            let reading = self.shelf.take(position).unwrap_or_else(|| Reading {
                reader: Reader::vouched(&self.config, position),
                block: None,
            });
            self.reading = Some((reading, turn.expect("it is never closed")));
        }
        let (reading, _) = self.reading.as_mut().expect("it was just set");
        if !reading.holds(position) {
            reading.block = None;
            reading.block = Some(reading.reader.next().await?);
        }
        Ok(reading.block.as_ref().expect("it was just set"))
    }
}

impl Cursor for VouchedCursor {
    async fn read(
        &mut self,
        position: u64,
        mut take: impl FnMut(&[u8]) -> bool + Send,
    ) -> Result<(), Refusal> {
        let block = self.block(position).await?;
        let _ = block.transactions_from(position).all(|(_, it)| take(it));
        Ok(())
    }
}

impl Drop for VouchedCursor {
    fn drop(&mut self) {
        // One that is without a block has failed, or was given up.
        if let Some((reading, _)) = self.reading.take_if(|(it, _)| it.block.is_some()) {
            let mut idle = self.shelf.idle();
            if idle.len() == SHELVED {
                idle.pop_front();
            }
            idle.push_back((Instant::now(), reading));
        }
    }
}
