//! Letting old segments go: when retention says so, or when someone has removed them.
//!
//! A log keeps its blocks, and the groups of the deduplication windows, from its latest checkpoint
//! on, or from a peer's if that is later, because a peer that comes back can start only at a
//! checkpoint. If that holds retention back, it says so, and its replica signs no batches until a
//! checkpoint has come. It also keeps what its application would need after a restart.
//!
//! Outside a roll, files are removed first, because the new snapshot may need their room. A crash
//! in between leaves a snapshot that lists missing segments, and those count as pruned.

use crate::catalog::RUN;
use crate::file::Name;
use crate::state::{Mark, Snapshot, Span};
use crate::window::Files;
use crate::{Disk, Error, Log};
use alea_wire::store::Recovered;
use alea_wire::{Statement, WindowKind};
use std::collections::BTreeSet;

/// What becomes of the file that the next segment would recycle.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Spare {
    Keep,
    Remove,
}

impl<D: Disk> Log<D> {
    /// Says whether a checkpoint covers all that the log holds, and all of the next commit.
    /// Otherwise only the latest one that it has stored counts.
    pub fn set_covered(&mut self, covered: bool) {
        self.cover.is_whole = covered;
    }

    /// Whether it holds more than it should, and can prune that only under a newer checkpoint.
    pub fn awaits_checkpoint(&self) -> bool {
        let state = &self.fold.state;
        let covered = match self.cover.is_whole {
            true => state.statement.ledger.round,
            false => state.signed_round().unwrap_or_default(),
        };
        covered < self.cover.wanted_round
    }

    /// Says from which position on an application needs the log, and prunes what only an earlier
    /// such position had kept.
    pub async fn keep_from(&mut self, position: u64) -> Result<(), Error> {
        let before = std::mem::replace(&mut self.options.keep_from, position);
        if before < position.min(self.cover.wanted_position) {
            self.prune().await?;
        }
        Ok(())
    }

    /// The position that [`Log::keep_from`] must reach before retention can take all that it would.
    pub fn wanted_position(&self) -> u64 {
        self.cover.wanted_position
    }

    /// The latest state that a checkpoint covers. `state` must have its supplement.
    pub(crate) fn covered(&self, state: &Snapshot) -> Statement {
        match &state.checkpoint {
            _ if self.cover.is_whole => state.statement.clone(),
            Some(checkpoint) => checkpoint.statement.clone(),
            None => Recovered::empty(self.identity.parameters.committee).statement,
        }
    }

    /// The oldest group of a window that it must keep.
    pub(crate) fn first_kept_group(&self, covered: &Statement, kind: WindowKind) -> u64 {
        let shape = self.identity.parameters.shape(kind);
        shape.groups(covered.window(kind).count).start
    }

    /// The size of its segments, and of the blocks that it has filled gaps with.
    pub fn kept_bytes(&self) -> u64 {
        let start = self.tail.handle.size + self.block_ranges.bytes_from(0);
        let sealed = self.catalog.spans.iter();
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

    /// The state at the end of the log, with its supplement.
    pub(crate) fn snapshot(&self) -> Snapshot {
        Snapshot {
            statement: self.fold.statement(),
            ..self.fold.state.clone()
        }
    }

    /// Forgets the oldest segments, and removes the oldest block ranges, as far as retention has no
    /// room for them and they may go. Returns whether there was such a segment.
    pub(crate) async fn apply_retention(&mut self, state: &Snapshot) -> Result<bool, Error> {
        let (sealed, mut bytes) = (&self.catalog.spans, self.options.segment_bytes);
        let fitting = sealed.iter().rev().take_while(|span| {
            bytes = bytes.saturating_add(self.bytes_of(span));
            let later = self.block_ranges.bytes_from(span.end.position);
            bytes.saturating_add(later) <= self.options.retention_bytes
        });
        // Undelivered batches may lie in the last sealed segment.
        let most = sealed.len().saturating_sub(1);
        let excess = most.min(sealed.len() - fitting.count());
        // The most segments that can go, if what is left must begin at a mark that `is_early`.
        let prunable = |most, is_early: &dyn Fn(Mark) -> bool| {
            (1..=most).rfind(|&first: &usize| is_early(sealed[first].independent))
        };
        // A peer that is a little behind should not have to jump.
        let needed_rounds = 2 * self.identity.parameters.committee.round_window();
        let end = state.statement.ledger.round;
        let wanted = prunable(excess, &|start| start.round + needed_rounds <= end);
        if let Some(start) = wanted.map(|first| sealed[first].independent) {
            self.cover.wanted_round = self.cover.wanted_round.max(start.round);
            self.cover.wanted_position = self.cover.wanted_position.max(start.position);
        }
        let (covered, needed) = (self.covered(state).ledger.round, self.options.keep_from);
        let may_go = |start: Mark| start.round <= covered && start.position <= needed;
        let pruned = prunable(wanted.unwrap_or(0), &may_go).unwrap_or(0);
        let next = sealed[pruned..most.max(pruned)].iter();
        let lost = next.take_while(|span| self.caches.lost.contains(&span.segment));
        let gone = pruned + lost.count();
        let last = self.catalog.spans.drain(..gone).next_back();
        let kept_for_application = self.prune_block_ranges(last.as_ref()).await?;
        self.cover.wanted_position = self.cover.wanted_position.max(kept_for_application);
        Ok(last.is_some())
    }

    /// The sealed segments that were not in the directory when that was last read.
    pub(crate) fn missing_segments(&self) -> BTreeSet<u64> {
        let sealed = self.catalog.spans.iter().map(|span| span.segment);
        (sealed.filter(|&segment| !self.directory.has(Name::Segment(segment)))).collect()
    }

    /// Looks for sealed segments that someone removed. Returns whether it found a new one.
    pub(crate) async fn note_losses(&mut self) -> Result<bool, Error> {
        self.directory.list().await?;
        let lost = self.missing_segments();
        let is_news = !lost.is_subset(&self.caches.lost);
        self.caches.lost = lost;
        Ok(is_news)
    }

    /// Removes the files that the state does not refer to.
    pub(crate) async fn remove_unused(&mut self, spare: Spare) -> Result<(), Error> {
        let first = self.span(0).segment;
        self.caches.forget_before(first);
        self.sealed_files.retain(|open| open.0 >= first);
        let (directory, covered) = (&self.directory, self.covered(&self.snapshot()));
        let mut unused = directory.names(Name::Draft..=Name::Draft);
        for name in [Name::Segment, Name::Index, Name::Tree] {
            unused.extend(directory.names(name(0)..name(first)));
        }
        // Before a roll, the snapshot on the disk still refers to them.
        let sealed = &self.fold.state.sealed;
        let listed = sealed.first().map_or(first, |it| it.segment);
        let catalogued = self.fold.oldest_segment.unwrap_or(listed);
        unused.extend(directory.names(Name::Catalog(0)..Name::Catalog(catalogued / RUN)));
        for kind in WindowKind::ALL {
            let files = Files::new(&self.identity.parameters, kind);
            let kept = files.name(self.first_kept_group(&covered, kind));
            unused.extend(directory.names(files.name(0)..kept));
        }
        if spare == Spare::Remove {
            unused.extend(directory.names(Name::Spare..));
        }
        for name in unused {
            let wants_spare = spare == Spare::Keep && !directory.has(Name::Spare);
            match wants_spare && self.is_recyclable(name).await? {
                true => directory.rename(name, Name::Spare).await?,
                false => directory.remove(name).await?,
            }
        }
        Ok(())
    }

    /// A file never shrinks, so one that a burst made large would waste retention for ever.
    async fn is_recyclable(&self, name: Name) -> Result<bool, Error> {
        let largest = self.options.segment_bytes.saturating_mul(2);
        let is_small = |file: crate::file::Handle<_>| file.size <= largest;
        Ok(matches!(name, Name::Segment(1..))
            && self.directory.find(name).await?.is_some_and(is_small))
    }
}
