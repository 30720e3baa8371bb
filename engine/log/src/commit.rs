//! Appending to the log.

use crate::file::paged;
use crate::roll::Start;
use crate::state::{Block, Item};
use crate::{Disk, Error, Log, PIECE_BYTES_MAX};
use alea_wire::Stored;
use alea_wire::store::Record;

/// A commit up to this size is one whose time goes to the sync, not to its bytes.
const SMALL_COMMIT_BYTES: u64 = 64 << 10;

/// Zero-filling waits for this many small commits in a row. Between large commits it would only
/// double the bytes written.
const SMALL_COMMITS_BEFORE_FILL: u32 = 8;

impl<D: Disk> Log<D> {
    /// Makes records durable with one write and one sync, after starting a new segment if one is
    /// due. A [`Record::Jump`] always starts one. No records cost nothing.
    pub async fn commit(&mut self, records: &[Record]) -> Result<(), Error> {
        self.begin_write()?;
        for run in records.split_inclusive(|record| matches!(record, Record::Jump { .. })) {
            let (plain, jump) = match run {
                [
                    plain @ ..,
                    Record::Jump {
                        checkpoint,
                        windows,
                    },
                ] => (plain, Some(Start::Jump(checkpoint, windows))),
                plain => (plain, None),
            };
            if !plain.is_empty() {
                if self.tail.next.offset - self.tail.base >= self.options.segment_bytes {
                    self.roll(Start::Same).await?;
                }
                self.append(plain).await?;
            }
            if let Some(jump) = jump {
                self.roll(jump).await?;
            }
        }
        self.stopped = false;
        Ok(())
    }

    /// Appends an empty commit unless the last one is empty. Damage to the commit before it can
    /// then be told from a tear. Call it on going idle and on shutting down.
    pub async fn seal(&mut self) -> Result<(), Error> {
        self.begin_write()?;
        if self.tail.unsealed {
            self.append(&[]).await?;
        }
        self.stopped = false;
        Ok(())
    }

    async fn append(&mut self, records: &[Record]) -> Result<(), Error> {
        let (mut items, mut batches) = (Vec::with_capacity(records.len()), Vec::new());
        for record in records {
            items.push(item_of(record));
            match record {
                Record::Batch { batch, .. } => batches.push(batch.clone()),
                Record::Ordered(block) if !block.keyed.is_empty() => {
                    items.push(Item::Keyed(block.keyed.clone()));
                }
                _ => {}
            }
        }
        let start = self.tail.next.offset;
        let frame = (self.tail.next).frame(&items, items.iter().map(Item::payload_bytes).sum());
        let mut end = start + paged(frame.len() as u64);
        for item in &items {
            self.fold.apply(item, end).map_err(Error::Refused)?;
            end += item.payload_bytes();
        }
        let fill = self.zeros_ahead(start, end);
        (self.tail.handle.commit(start, &frame, &batches, fill)).await?;
        self.tail.next.offset = end;
        self.tail.next.sequence += 1;
        self.tail.unsealed = !records.is_empty();
        Ok(())
    }

    /// A sync of space that was written before needs no commit of the file system's journal.
    fn zeros_ahead(&mut self, start: u64, end: u64) -> u64 {
        self.small_commits = match end - start <= SMALL_COMMIT_BYTES {
            true => self.small_commits.saturating_add(1),
            false => 0,
        };
        if end <= self.tail.handle.size || self.small_commits < SMALL_COMMITS_BEFORE_FILL {
            return 0;
        }
        let room = (self.options.segment_bytes).saturating_sub(end - self.tail.base);
        paged(room).min(PIECE_BYTES_MAX as u64 - (end - start))
    }
}

fn item_of(record: &Record) -> Item {
    match record {
        Record::ReconfigState(round, reconfig) => {
            Item::ReconfigState(*round, reconfig.to_stored().to_vec())
        }
        Record::Batch {
            queue,
            slot,
            signed,
            batch,
        } => Item::Batch {
            queue: *queue,
            slot: *slot,
            signed: *signed,
            digest: batch.digest(),
            bytes: batch.bytes().len() as u32,
        },
        Record::Certificate(cert) => Item::Certificate(*cert),
        Record::Votes { delivered, votes } => Item::Votes {
            delivered: *delivered,
            votes: votes.clone(),
        },
        Record::Ordered(block) => Item::Ordered(Box::new(Block {
            cert: block.cert,
            header: block.header.clone(),
            entries: block.entries.clone(),
            window_hash: block.window_hash,
        })),
        Record::Checkpoint(checkpoint) => Item::Checkpoint(Box::new(checkpoint.clone())),
        Record::Fence(fence) => Item::Fence(fence.clone()),
        Record::Jump { .. } => unreachable!("a jump is stored as a new segment's snapshot"),
    }
}
