//! Filling the gaps in the log with block ranges from peers.
//!
//! A jump leaves a gap, and so does a segment that someone removed. A gap is filled backwards from
//! its end, where the log's hash is known. A block range that is lost or damaged is just a gap again.
//!
//! Retention counts a block range where it lies in the log, so filling never pushes out newer blocks.

use crate::block_ranges::{Checked, Filed, Filing, label, load};
use crate::error::absent_if_unreadable;
use crate::file::{Name, paged};
use crate::frame::Reader;
use crate::state::Span;
use crate::subtree::Subtree;
use crate::{Disk, Error, Log, Read};
use alea_wire::block_range::{BLOCKS_MAX, BlockRange};
use alea_wire::client::BlockHeader;
use alea_wire::tree::{self, Frontier};
use alea_wire::{Batch, LedgerState, Parameters};
use std::ops::Range;

/// The part of the tree that `blocks` add to `start`, if that makes it `end`.
fn subtree_of(
    start: Option<Frontier>,
    blocks: &[(BlockHeader, Batch)],
    end: &Frontier,
) -> Option<Subtree> {
    if end.leaves == 0 {
        return Some(Subtree::default());
    }
    let leaf = |(header, batch): &(BlockHeader, Batch)| {
        Some((
            header.ledger.position,
            tree::block_root(&header.entries(batch))?,
        ))
    };
    let subtree = Subtree {
        start: start.filter(Frontier::is_valid)?,
        leaves: blocks.iter().map(leaf).collect::<Option<_>>()?,
    };
    (subtree.after(blocks.len()) == *end).then_some(subtree)
}

impl<D: Disk> Log<D> {
    /// Finds the files that an earlier run left.
    pub(crate) async fn list_block_ranges(&mut self) -> Result<(), Error> {
        let names = self.directory.block_ranges();
        let served = Vec::from_iter(self.segment_ranges().filter(|it| !it.is_empty()));
        for (&name, bytes) in names.iter().zip(self.directory.sizes_of(&names).await?) {
            let Name::BlockRange(start, end) = name else {
                continue;
            };
            let after = self.block_ranges.files.last().map_or(0, |last| last.end);
            let next = served.get(served.partition_point(|it| it.end <= start));
            let before = next.map_or(self.fold.span.end.position, |it| it.start);
            if after <= start && start < end && end <= before {
                self.block_ranges.add(start..end, bytes);
            }
        }
        self.block_ranges.add_up();
        Ok(())
    }

    /// The newest run of positions that the log lacks between two that it has or had, if retention
    /// has room for more of it. [`Log::fill`] takes the block range that ends where this does.
    pub fn gap(&self) -> Option<Range<u64>> {
        let filed = self.block_ranges.files.iter().map(|it| it.start..it.end);
        let mut kept = Vec::from_iter(self.segment_ranges().chain(filed));
        kept.sort_by_key(|range| (range.start, range.end));
        let gaps = kept.windows(2).map(|pair| pair[0].end..pair[1].start);
        let gap = gaps.rev().find(|gap| !gap.is_empty())?;
        self.keeps_before(gap.end).then_some(gap)
    }

    /// Whether all from `position` on leaves room for more.
    fn keeps_before(&self, position: u64) -> bool {
        let sealed = self.catalog.spans.iter().rev();
        let later = sealed.take_while(|span| span.end.position > position);
        let bytes = later.fold(self.options.segment_bytes, |sum, span| {
            sum.saturating_add(self.bytes_of(span))
        });
        bytes.saturating_add(self.block_ranges.bytes_from(position)) < self.options.retention_bytes
    }

    /// Stores a peer's block range, if it leads to the log's own hash at the end of its [`Log::gap`].
    /// Returns whether it did.
    pub async fn fill(&mut self, block_range: BlockRange) -> Result<bool, Error> {
        let Some(gap) = self.gap() else {
            return Ok(false);
        };
        let Some(end) = self.state_at(gap.end).await? else {
            return Ok(false);
        };
        let Some(tree) = self.tree_at(gap.end).await? else {
            return Ok(false);
        };
        let headers = block_range.check(end).unwrap_or_default().into_iter();
        let mut blocks =
            Vec::from_iter((headers.zip(0..)).map(|(header, at)| (header, block_range.block(at))));
        let Some(mut subtree) = subtree_of(block_range.outline.tree, &blocks, &tree) else {
            return Ok(false);
        };
        if let Some((seam, _)) = blocks.iter().rfind(|it| it.0.position <= gap.start) {
            // Where the block range meets the blocks before the gap, both must tell of one history.
            self.require_hash(seam.position, seam.previous).await?;
        }
        blocks.retain(|(header, _)| header.position >= gap.start);
        subtree.start = subtree.before(gap.start);
        subtree.leaves.retain(|leaf| leaf.0 > gap.start);
        let Some(BlockRange { outline, batch }) = BlockRange::of(&blocks, None) else {
            return Ok(false);
        };
        let batch_bytes = batch.bytes().len() as u32;
        let filing = Filing {
            end,
            outline,
            batch_bytes,
            subtree,
        };
        let frame = label(gap.end).frame(&filing, paged(batch_bytes.into()));
        let mut handle = self.directory.create(Name::Draft).await?;
        handle.commit(0, &frame, &[batch], 0).await?;
        let (start, end, bytes) = (blocks[0].0.position, gap.end, handle.size);
        let name = Name::BlockRange(start, end);
        self.directory.rename(Name::Draft, name).await?;
        // Once the gap is closed, the last peer that has these blocks may be let go.
        self.directory.sync().await?;
        self.block_ranges.add(start..end, bytes);
        self.block_ranges.add_up();
        // Segments from before the gap make way.
        self.prune().await?;
        Ok(true)
    }

    /// The state before the block that begins at `position`, unless that block is damaged.
    async fn state_at(&mut self, position: u64) -> Result<Option<LedgerState>, Error> {
        let read = absent_if_unreadable(self.read(position, true).await.map(Some))?;
        Ok(match read {
            Some(Read::End) => Some(self.fold.state.statement.ledger),
            Some(Read::Block(header, Some(batch))) if header.position == position => {
                let added = batch.requests_except(&header.skipped).count() as u64;
                (header.ledger.requests.checked_sub(added)).map(|requests| LedgerState {
                    requests,
                    position,
                    log_hash: header.previous,
                    ..header.ledger
                })
            }
            _ => None,
        })
    }

    /// The blocks that end at `end`, as many as it has and a peer may be sent.
    pub(crate) async fn block_range_until(
        &mut self,
        mut end: u64,
    ) -> Result<Option<BlockRange>, Error> {
        let parameters = Parameters {
            batch_bytes_max: self.block_bytes_max,
            ..self.identity.parameters
        };
        let (mut blocks, mut bytes, mut requests) = (Vec::new(), 0, 0);
        // The tree begins where version 2 did, and a block range does not reach across that.
        let mut most = BLOCKS_MAX;
        while end > 0 && blocks.len() < most {
            let read = absent_if_unreadable(self.read(end - 1, true).await.map(Some))?;
            let Some(Read::Block(header, Some(batch))) = read else {
                break;
            };
            bytes += batch.bytes().len();
            requests += batch.summaries().len();
            if header.ledger.position != end
                || bytes > parameters.batch_bytes_max
                || requests > parameters.batch_requests_max()
            {
                break;
            }
            if blocks.is_empty() {
                let subtree = absent_if_unreadable(self.subtree_at(header.position).await)?;
                if let Some((_, subtree)) = subtree.filter(|it| !it.1.leaves.is_empty()) {
                    most = most.min(subtree.before(end).leaves as usize);
                }
            }
            end = header.position;
            blocks.push((header, batch));
        }
        blocks.reverse();
        Ok(BlockRange::of(&blocks, self.tree_at(end).await?))
    }

    /// The positions and the subtree of the block range that holds `position`, if one does.
    pub(crate) async fn block_range_subtree(
        &self,
        position: u64,
    ) -> Result<Option<(Range<u64>, Subtree)>, Error> {
        let Some(Filed { start, end, .. }) = self.block_ranges.holding(position) else {
            return Ok(None);
        };
        let mut reader = Reader::open(&self.directory, Name::BlockRange(start, end)).await?;
        let filing = reader.frame::<Filing>(label(end)).await?;
        let subtree = filing.map(|(_, filing)| filing.subtree);
        Ok((subtree.filter(|it| it.start.is_valid())).map(|subtree| (start..end, subtree)))
    }

    /// The block that holds `position`, if a block range does.
    pub(crate) async fn read_block_range(
        &mut self,
        position: u64,
        payload: bool,
    ) -> Result<Option<Read>, Error> {
        let Some(filed) = self.block_ranges.holding(position) else {
            return Ok(None);
        };
        let cached = self.block_ranges.cached.take();
        self.block_ranges.cached = match cached.filter(|it| it.block_range.outline.end == filed.end)
        {
            None => self.load_or_drop(filed).await?,
            cached => cached,
        };
        Ok(self.block_ranges.cached.as_ref().map(|it| {
            let index = (it.headers).partition_point(|header| header.ledger.position <= position);
            let batch = payload.then(|| it.block_range.block(index));
            Read::Block(it.headers[index].clone(), batch)
        }))
    }

    /// Checks the first block range from `position` on. Returns its end and its size.
    pub(crate) async fn scrub_block_range(
        &mut self,
        position: u64,
    ) -> Result<Option<[u64; 2]>, Error> {
        let Some(filed) = self.block_ranges.first_past(position) else {
            return Ok(None);
        };
        self.load_or_drop(filed).await?;
        Ok(Some([filed.end, filed.bytes]))
    }

    async fn load_or_drop(&mut self, filed: Filed) -> Result<Option<Checked>, Error> {
        let loaded = load(&self.directory, filed.start..filed.end).await;
        let checked = absent_if_unreadable(loaded.map(Some))?;
        if checked.is_none() {
            (self.block_ranges.files).retain(|other| other.end != filed.end);
            self.block_ranges.add_up();
            (self
                .directory
                .remove(Name::BlockRange(filed.start, filed.end)))
            .await?;
        }
        Ok(checked)
    }

    /// Removes the block ranges that retention has no room for, and those that lie before the last of
    /// the segments that are about to be `pruned`. One that outlived a newer segment would make a gap
    /// of it. Returns where those end that stay only for the application.
    pub(crate) async fn prune_block_ranges(&mut self, pruned: Option<&Span>) -> Result<u64, Error> {
        let dropped_until = pruned.map_or(0, |span| span.end.position);
        let is_spent = |it: &Filed| it.end <= dropped_until || !self.keeps_before(it.end);
        let files = &self.block_ranges.files;
        let spent = &files[..files.partition_point(is_spent)];
        let wanted = spent.last().map_or(0, |it| it.end);
        let needed = self.options.keep_from.max(dropped_until);
        let count = spent.partition_point(|it| it.end <= needed);
        if let Some(last) = self.block_ranges.files.drain(..count).next_back() {
            let names = Name::BlockRange(0, 0)..Name::BlockRange(last.end, 0);
            for name in self.directory.names(names) {
                self.directory.remove(name).await?;
            }
        }
        Ok(wanted)
    }
}
