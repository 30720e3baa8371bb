//! An open log. The other modules add a job each to it.

use crate::block_ranges::BlockRanges;
use crate::caches::{Caches, Recent};
use crate::catalog::Catalog;
use crate::file::{Directory, Handle};
use crate::frame::Label;
use crate::state::Fold;
use crate::{Disk, Error, Identity};
use alea_wire::membership::Epoch;
use alea_wire::{Round, Version};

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
    pub(crate) caches: Caches,
    pub(crate) sealed_files: Recent<Handle<D::File>>,
    pub(crate) block_ranges: BlockRanges,
    pub(crate) stopped: bool,
    pub(crate) cover: Cover,
    /// The largest batch that any epoch of it allowed.
    pub(crate) block_bytes_max: usize,
    pub(crate) small_commits: u32,
    pub(crate) cut_torn_tail: bool,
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

/// What holds retention back.
#[derive(Default)]
pub(crate) struct Cover {
    /// Whether a peer has a checkpoint that lies past the log's end.
    pub is_whole: bool,
    /// The round that one must reach before all that retention wanted to take can go.
    pub wanted_round: Round,
    /// The position before which retention wanted to take everything.
    pub wanted_position: u64,
}

impl<D: Disk> Log<D> {
    /// Reads a page and writes no bytes. That changes nothing, but takes as long as a real write
    /// would on a frozen file system or a device that does not answer.
    pub async fn probe(&self) -> Result<(), Error> {
        self.tail.handle.probe().await
    }

    /// Whether [`Log::open`] found a commit that had been started but not finished.
    pub fn cut_torn_tail(&self) -> bool {
        self.cut_torn_tail
    }

    /// What [`Record::ReconfigState`](alea_wire::store::Record::ReconfigState) has stored in this
    /// epoch, as far as it may still be needed.
    pub fn reconfigs(&self) -> Vec<(Round, Vec<u8>)> {
        self.fold.reconfigs.0.clone()
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.fold.state.epoch()
    }

    pub(crate) fn check_running(&self) -> Result<(), Error> {
        match self.stopped {
            true => Err(Error::Stopped),
            false => Ok(()),
        }
    }

    /// Stops the log until the caller has finished, so that an error or a cancellation sticks.
    pub(crate) fn begin_write(&mut self) -> Result<(), Error> {
        self.check_running()?;
        self.stopped = true;
        Ok(())
    }
}
