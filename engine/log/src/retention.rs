//! Letting old segments go: when retention says so, when the disk is short, or when they are gone.
//!
//! A log keeps its blocks, and the groups of the deduplication window, from its latest checkpoint
//! on, or from a peer's if that is later, because a peer that comes back can start only at a
//! checkpoint. If that holds retention back, it says so, and its replica signs no batches until a
//! checkpoint has come.
//!
//! Outside a roll, files are removed first, because the new snapshot may need their room. A crash
//! in between leaves a snapshot that lists missing segments, and those count as pruned.

use crate::file::Name;
use crate::roll::Start;
use crate::state::{Snapshot, Span};
use crate::{Disk, Error, Log, window};
use alea_wire::{LedgerState, Round};

/// While the disk is short, a segment ends once it holds this part of what is kept, so that there
/// is soon something to prune.
const SHORT_SEGMENTS: u64 = 8;
const SHORT_SEGMENT_BYTES_MIN: u64 = 64 << 10;

/// What becomes of the file that the next segment would recycle.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Spare {
    Keep,
    Remove,
}

/// How far checkpoints let the log prune.
#[derive(Default)]
pub(crate) struct Cover {
    /// Whether a peer has one that lies past the log's end.
    is_whole: bool,
    /// The round that one must reach before all that retention wanted to take can go.
    wanted: Round,
}

impl Cover {
    /// A roll must not take back what a short disk asked for.
    pub fn want(&mut self, round: Round) {
        self.wanted = self.wanted.max(round);
    }
}

impl<D: Disk> Log<D> {
    /// Says whether a checkpoint covers all that the log holds, and all of the next commit.
    /// Otherwise only the latest one that it has stored counts. After [`Log::open`] this is true.
    pub fn set_covered(&mut self, covered: bool) {
        self.cover.is_whole = covered;
    }

    /// Whether it holds more than it should, and can prune that only under a newer checkpoint.
    pub fn awaits_checkpoint(&self) -> bool {
        self.covered(&self.fold.state).round < self.cover.wanted
    }

    fn covered(&self, state: &Snapshot) -> LedgerState {
        match &state.checkpoint {
            _ if self.cover.is_whole => state.statement.ledger,
            Some(checkpoint) => checkpoint.statement.ledger,
            None => LedgerState::default(),
        }
    }

    /// The oldest group of the window that it must keep.
    pub(crate) fn first_kept_group(&self, state: &Snapshot) -> u64 {
        let requests = self.covered(state).requests;
        self.identity.parameters.first_window_group(requests)
    }

    /// The size of its segments, and of the blocks that it has filled gaps with.
    pub fn kept_bytes(&self) -> u64 {
        let sealed = self.fold.state.sealed.iter();
        let start = self.tail.handle.size + self.stretches.bytes_from(0);
        sealed.fold(start, |sum, span| sum.saturating_add(self.bytes_of(span)))
    }

    /// What a sealed segment takes on the disk.
    pub(crate) fn bytes_of(&self, span: &Span) -> u64 {
        match self.caches.lost.contains(&span.segment) {
            true => 0,
            false => span.file_bytes,
        }
    }

    /// How many of the segments that it should have are gone from the directory.
    pub fn lost_segments(&self) -> usize {
        self.caches.lost.len()
    }

    /// Frees about `bytes` by pruning ahead of retention, but keeps the last two segments.
    pub async fn make_room(&mut self, bytes: u64) -> Result<(), Error> {
        self.begin_write()?;
        self.prune(bytes).await?;
        self.stopped = false;
        Ok(())
    }

    /// Applies retention now, and frees `shortfall` bytes if that frees less.
    pub(crate) async fn prune(&mut self, shortfall: u64) -> Result<(), Error> {
        let (kept, mut retention) = (self.kept_bytes(), self.options.retention_bytes);
        let mut ends_early = false;
        if shortfall > 0 {
            let sealed = kept - self.tail.handle.size;
            let allowed = sealed.saturating_sub(shortfall) + self.options.segment_bytes;
            retention = retention.min(allowed);
            self.stretches.floor = self.fold.span.end.position;
            let enough = (kept / SHORT_SEGMENTS).max(SHORT_SEGMENT_BYTES_MIN);
            ends_early = self.tail.next.offset - self.tail.base >= enough;
        }
        let (pruned, wanted) = self.prunable(&self.fold.state, retention, shortfall > 0);
        self.cover.want(wanted);
        let last_pruned = self.fold.state.sealed.drain(..pruned).next_back();
        self.prune_stretches(retention, last_pruned.as_ref())
            .await?;
        if pruned > 0 {
            self.remove_unused(Spare::Remove).await?;
        }
        if pruned > 0 || ends_early {
            self.roll(Start::Same).await?;
        }
        Ok(())
    }

    /// How many of the oldest segments may go if all are to fit in `retention_bytes`, and the round
    /// that a checkpoint must reach for all of that to be allowed.
    pub(crate) fn prunable(
        &self,
        state: &Snapshot,
        retention_bytes: u64,
        is_short: bool,
    ) -> (usize, Round) {
        let mut bytes = self.options.segment_bytes;
        let fitting = state.sealed.iter().rev().take_while(|span| {
            bytes = bytes.saturating_add(self.bytes_of(span));
            bytes.saturating_add(self.stretches.bytes_from(span.end.position)) <= retention_bytes
        });
        // Undelivered batches may lie in the last sealed segment.
        let most = state.sealed.len().saturating_sub(1);
        let excess = most.min(state.sealed.len() - fitting.count());
        // A peer that is a little behind should not have to jump, unless the disk leaves no choice.
        let windows = if is_short { 0 } else { 2 };
        let needed_rounds = windows * self.identity.parameters.committee.round_window();
        let start = |first: usize| state.sealed[first].independent.round;
        let leaves_enough =
            |&first: &usize| start(first) + needed_rounds <= state.statement.ledger.round;
        let wanted = (1..=excess).rfind(leaves_enough);
        let covered = self.covered(state).round;
        let pruned = (1..=wanted.unwrap_or(0)).rfind(|&first| start(first) <= covered);
        let pruned = pruned.unwrap_or(0);
        let next = state.sealed[pruned..most.max(pruned)].iter();
        let lost = next.take_while(|span| self.caches.lost.contains(&span.segment));
        (pruned + lost.count(), wanted.map_or(Round(0), start))
    }

    /// Looks for sealed segments that someone removed. Returns whether it found a new one.
    pub(crate) async fn note_losses(&mut self) -> Result<bool, Error> {
        let names = self.directory.list().await?;
        let sealed = self.fold.state.sealed.iter().map(|span| span.segment);
        let is_lost = |segment: &u64| names.binary_search(&Name::Segment(*segment)).is_err();
        let lost = Vec::from_iter(sealed.filter(is_lost));
        let is_news = lost.iter().any(|lost| !self.caches.lost.contains(lost));
        self.caches.lost = lost;
        Ok(is_news)
    }

    /// Removes the files that the state does not refer to.
    pub(crate) async fn remove_unused(&mut self, spare: Spare) -> Result<(), Error> {
        let parameters = self.identity.parameters;
        let state = &self.fold.state;
        let first_segment = state.sealed.first().unwrap_or(&self.fold.span).segment;
        let first_group = self.first_kept_group(state);
        self.caches.forget_before(first_segment);
        let names = self.directory.list().await?;
        let mut wants_spare = spare == Spare::Keep && !names.contains(&Name::Spare);
        for name in names {
            let unused = match name {
                Name::Segment(number) | Name::Index(number) | Name::Tree(number) => {
                    number < first_segment
                }
                Name::Window(number) => number < window::file_of(&parameters, first_group),
                Name::Stretch(..) => false,
                Name::Draft => true,
                Name::Spare => spare == Spare::Remove,
            };
            if !unused {
                continue;
            }
            if wants_spare && self.is_recyclable(name).await? {
                self.directory.rename(name, Name::Spare).await?;
                wants_spare = false;
            } else {
                self.directory.remove(name).await?;
            }
        }
        Ok(())
    }

    /// A file never shrinks, so one that a burst made large would waste retention for ever.
    async fn is_recyclable(&self, name: Name) -> Result<bool, Error> {
        let largest = self.options.segment_bytes.saturating_mul(2);
        Ok(matches!(name, Name::Segment(1..)) && self.directory.open(name).await?.size <= largest)
    }
}
