//! Creating, recovering and appending to the log.

use crate::catalog::Catalog;
use crate::file::{Directory, Handle, Name, paged};
use crate::frame::{Label, Reader};
use crate::lookup::Caches;
use crate::retention::{Cover, Spare};
use crate::roll::{self, Start, UNSALTED};
use crate::segment::{self, Replay};
use crate::state::{Block, Fold, Item, Snapshot};
use crate::stretches::Stretches;
use crate::{Disk, Error, PIECE_BYTES_MAX, window};
use alea_wire::membership::{Annex, Epoch};
use alea_wire::store::{Fence, Record, Recovered, StoredSlot};
use alea_wire::{Parameters, ReplicaId, Version, Windows};

/// A commit up to this size is one whose time goes to the sync, not to its bytes.
const SMALL_COMMIT_BYTES: u64 = 64 << 10;

/// Zero-filling waits for this many small commits in a row. Between large commits it would only
/// double the bytes written.
const SMALL_COMMITS_BEFORE_FILL: u32 = 8;

/// Whose log it is. A log opens only under the identity it was created with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The cluster.
    pub parameters: Parameters,
    /// The replica.
    pub replica: ReplicaId,
}

/// Settings that may change from one start to the next.
#[derive(Clone, Copy)]
pub struct Options {
    /// A new segment begins once this much was appended to the current one.
    pub segment_bytes: u64,
    /// The oldest segments go when all would exceed this. The last two always stay, and so do
    /// those that hold the blocks of the last two round windows.
    pub retention_bytes: u64,
    /// Nothing from this position on is pruned, whatever the retention. See [`Log::keep_from`].
    pub keep_from: u64,
    /// Randomness that clients cannot guess, for the segments' salts.
    pub seed: [u8; 32],
}

/// A replica's log. After a write fails or is cancelled, every call fails with
/// [`Error::Stopped`]: a sync that failed once proves nothing by succeeding later.
pub struct Log<D: Disk> {
    pub(crate) directory: Directory<D>,
    pub(crate) identity: Identity,
    pub(crate) version: Version,
    pub(crate) options: Options,
    pub(crate) catalog: Catalog,
    pub(crate) fold: Fold,
    pub(crate) tail: Tail<D::File>,
    pub(crate) caches: Caches<D::File>,
    pub(crate) stretches: Stretches,
    pub(crate) stopped: bool,
    pub(crate) cover: Cover,
    /// The largest batch that any epoch of it allowed.
    pub(crate) block_bytes_max: usize,
    small_commits: u32,
    cut_torn_tail: bool,
}

/// The end of the newest segment.
pub(crate) struct Tail<F> {
    pub handle: Handle<F>,
    pub next: Label,
    /// Where the snapshot and the batches carried with it end.
    pub base: u64,
    /// Whether the last commit holds records.
    pub unsealed: bool,
}

impl<D: Disk> Log<D> {
    /// Makes an empty log, whole or not at all, in a directory that exists and holds none. A
    /// replica that lost its disk passes [`Fence::Unknown`].
    pub async fn create(
        version: Version,
        disk: D,
        identity: Identity,
        fence: Fence,
    ) -> Result<(), Error> {
        let directory = Directory::new(disk).await?;
        if segment::newest(&directory).is_ok() {
            return Err(Error::AlreadyInitialised);
        }
        let state = Snapshot::empty(&identity.parameters, fence);
        let start = (state, Default::default());
        let begun = roll::begin_segment(&directory, identity, version, 0, UNSALTED, start).await;
        begun.map(drop)
    }

    /// Fails unless the log on `disk` was ordered under the rules of `expected`. Going on under
    /// others could fork it. Changes nothing.
    pub async fn check_version(disk: D, expected: Version) -> Result<(), Error> {
        let directory = Directory::new(disk).await?;
        let newest = Name::Segment(segment::newest(&directory)?);
        let mut reader = Reader::new(directory.open(newest).await?);
        match segment::version_and_salt(&mut reader).await? {
            (found, _) if found == expected => Ok(()),
            (found, _) => Err(Error::Mismatch {
                what: "version",
                found: found.to_string(),
                expected: expected.to_string(),
            }),
        }
    }

    /// Recovers the log: cuts a torn tail, and makes all that is left durable.
    pub async fn open(
        disk: D,
        identity: Identity,
        options: Options,
    ) -> Result<(Self, Recovered), Error> {
        let mut log = Self::replay(disk, identity, Epoch(0), options).await?;
        let recovered = log.recovered().await?;
        log.set_covered(true);
        log.resume(false).await?;
        Ok((log, recovered))
    }

    /// Like [`Log::open`], but before it writes anything it applies retention, which may have been
    /// lowered. It keeps what its latest checkpoint does not cover: see [`Log::set_covered`].
    pub async fn open_and_prune(
        disk: D,
        identity: Identity,
        options: Options,
    ) -> Result<(Self, Recovered), Error> {
        Self::open_in_epoch(disk, identity, None, options).await
    }

    /// What [`Log::open`] would recover. Changes nothing.
    pub async fn inspect(disk: D, identity: Identity) -> Result<Recovered, Error> {
        Self::inspect_in_epoch(disk, identity, Epoch(0)).await
    }

    /// Likewise, of a log that is in `epoch` or has yet to turn to it.
    #[doc(hidden)]
    pub async fn inspect_in_epoch(
        disk: D,
        identity: Identity,
        epoch: Epoch,
    ) -> Result<Recovered, Error> {
        let options = Options {
            segment_bytes: u64::MAX,
            retention_bytes: u64::MAX,
            keep_from: 0,
            seed: [0; 32],
        };
        let mut log = Self::replay(disk, identity, epoch, options).await?;
        log.recovered().await
    }

    pub(crate) async fn replay(
        disk: D,
        identity: Identity,
        epoch: Epoch,
        options: Options,
    ) -> Result<Self, Error> {
        let directory = Directory::new(disk).await?;
        let newest = segment::newest(&directory)?;
        let owner = (identity.parameters, Some(identity.replica));
        let mut replay = Replay::start(&directory, newest, epoch, owner).await?;
        replay.finish(None, |_, _| {}).await?;
        Ok(Self {
            catalog: Catalog::load(&directory, &replay).await?,
            directory,
            identity: replay.identity,
            block_bytes_max: identity.parameters.batch_bytes_max,
            version: replay.version,
            options,
            fold: replay.fold,
            tail: Tail {
                handle: replay.reader.handle,
                next: replay.next,
                base: replay.base,
                // The seal overwrites a torn commit's header, the only part that has the salt.
                unsealed: replay.unsealed || replay.torn,
            },
            caches: Caches::default(),
            stretches: Stretches::default(),
            stopped: false,
            cover: Cover::default(),
            small_commits: 0,
            cut_torn_tail: replay.torn,
        })
    }

    pub(crate) async fn resume(&mut self, prunes: bool) -> Result<(), Error> {
        // The last process may have died before a sync, and this one will act on what it read.
        self.tail.handle.sync().await?;
        self.directory.sync().await?;
        self.remove_unused(Spare::Keep).await?;
        self.caches.lost = self.missing_segments();
        self.list_stretches().await?;
        if self.tail.next.salt == UNSALTED {
            self.roll(Start::Same).await?;
        } else if prunes {
            self.prune().await?;
        }
        self.seal().await
    }

    /// Reads a page and writes no bytes. That changes nothing, but takes as long as a real write
    /// would on a frozen file system or a device that does not answer.
    pub async fn probe(&self) -> Result<(), Error> {
        self.tail.handle.probe().await
    }

    /// Whether [`Log::open`] found a commit that had been started but not finished.
    pub fn cut_torn_tail(&self) -> bool {
        self.cut_torn_tail
    }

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

    /// Stops the log until the caller has finished, so that an error or a cancellation sticks.
    pub(crate) fn begin_write(&mut self) -> Result<(), Error> {
        match std::mem::replace(&mut self.stopped, true) {
            true => Err(Error::Stopped),
            false => Ok(()),
        }
    }

    async fn append(&mut self, records: &[Record]) -> Result<(), Error> {
        let (mut items, mut batches) = (Vec::with_capacity(records.len()), Vec::new());
        for record in records {
            let item = items.push_mut(item_of(record));
            match (record, item) {
                (Record::Batch { batch, .. }, Item::Batch { .. }) => batches.push(batch.clone()),
                (Record::Ordered(block), _) if !block.keyed.is_empty() => {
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

    pub(crate) async fn recovered(&mut self) -> Result<Recovered, Error> {
        let windows = window::load(&self.directory, &self.identity.parameters, &self.fold).await?;
        self.recovered_with(windows).await
    }

    pub(crate) async fn recovered_with(&mut self, windows: Windows) -> Result<Recovered, Error> {
        let parameters = self.identity.parameters;
        self.fold.state.forget_old_votes(&parameters);
        let state = self.fold.state.clone();
        let mut slots = Vec::with_capacity(state.slots.len());
        for held in state.slots {
            let mut batch = None;
            if let Some(extent) = held.payload {
                let what = "an undelivered batch does not match its digest";
                let damaged = || Name::Segment(extent.segment).damaged(extent.offset, what);
                batch = Some(self.payload(extent).await?.ok_or_else(damaged)?);
            }
            slots.push(StoredSlot {
                queue: held.queue,
                slot: held.slot,
                signed: held.signed,
                batch,
                proof: held.proof,
            });
        }
        let mut votes = state.votes;
        votes.sort_by_key(|(round, _)| *round);
        Ok(Recovered {
            statement: self.fold.statement(),
            delivered: state.delivered,
            windows,
            slots,
            votes,
            checkpoint: state.checkpoint,
            fence: state.fence,
        })
    }
}

fn item_of(record: &Record) -> Item {
    match record {
        _ if let Some((round, bytes)) = Annex::in_record(record) => Item::Annex(round, bytes),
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
        Record::Proof(proof) => Item::Proof(*proof),
        Record::Votes { delivered, votes } => Item::Votes {
            delivered: *delivered,
            votes: votes.clone(),
        },
        Record::Ordered(block) => Item::Ordered(Box::new(Block {
            proof: block.proof,
            header: block.header.clone(),
            entries: block.entries.clone(),
            window_hash: block.window_hash,
        })),
        Record::Checkpoint(checkpoint) => Item::Checkpoint(Box::new(checkpoint.clone())),
        Record::Fence(fence) => Item::Fence(fence.clone()),
        Record::Jump { .. } => unreachable!("a jump is stored as a new segment's snapshot"),
    }
}
