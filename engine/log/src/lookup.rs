//! Finding ordered blocks for peers and readers.

use crate::caches::{keep, take};
use crate::error::{absent_if_damaged, absent_if_unreadable};
use crate::file::{Handle, Name};
use crate::frame::{self, Kind};
use crate::segment::{Replay, read_payload};
use crate::state::{Extent, Fold, Indexed, Mark, Span};
use crate::window::Files;
use crate::{Disk, Error, Log};
use alea_wire::client::BlockHeader;
use alea_wire::limits::WINDOW_GROUPS_PER_MESSAGE;
use alea_wire::membership::Epoch;
use alea_wire::peer::{BatchId, History, Message, Packet};
use alea_wire::store::{Damage, Query};
use alea_wire::{Batch, Round, WindowGroup, WindowKind};
use std::ops::Range;

/// The log's reply to a peer's [`Query`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    /// What to send.
    pub packet: Packet,
    /// A batch found damaged on the way. Fetch it and call [`Log::repair`].
    pub damaged: Option<Damage>,
}

/// What the log has at a position.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Read {
    /// The block that holds the position, and its batch if that was asked for.
    Block(BlockHeader, Option<Batch>),
    /// Nothing is ordered there yet.
    End,
    /// Retention took the position, or a jump skipped it.
    Pruned {
        /// The next position that is kept, or else the end of the log.
        oldest: u64,
    },
    /// The block's batch is damaged. Fetch it and call [`Log::repair`].
    Damaged(Damage),
}

impl<D: Disk> Log<D> {
    /// The oldest position that is kept, or else the end of the log.
    pub fn oldest(&self) -> u64 {
        let end = self.fold.span.end.position;
        let oldest = (self.span_from(0)).map_or(end, |index| self.first(index).position);
        self.block_ranges
            .next_kept(0)
            .map_or(oldest, |filled| filled.min(oldest))
    }

    /// The block that holds `position`, with its batch if `payload`.
    ///
    /// Like [`Log::scrub`], it fails with [`Error::Damaged`] on an old segment whose index and
    /// commits are both damaged. That does not stop the log.
    pub async fn read(&mut self, position: u64, payload: bool) -> Result<Read, Error> {
        self.check_running()?;
        if let Some(read) = self.read_block_range(position, payload).await? {
            return Ok(read);
        }
        loop {
            match self.read_as_listed(position, payload).await {
                Ok(Read::Pruned { oldest }) => {
                    let filled = self.block_ranges.next_kept(position);
                    let oldest = filled.map_or(oldest, |filled| filled.min(oldest));
                    return Ok(Read::Pruned { oldest });
                }
                Ok(Read::Damaged(_)) | Err(Error::Damaged { .. }) if self.note_losses().await? => {}
                read => return read,
            }
        }
    }

    async fn read_as_listed(&mut self, position: u64, payload: bool) -> Result<Read, Error> {
        let Some(index) = self.span_from(position) else {
            let oldest = self.fold.span.end.position;
            return Ok(if position < oldest {
                Read::Pruned { oldest }
            } else {
                Read::End
            });
        };
        let oldest = self.first(index).position;
        if position < oldest {
            return Ok(Read::Pruned { oldest });
        }
        let name = Name::Segment(self.span(index).segment);
        let blocks = self.blocks(index).await?;
        let found = blocks.partition_point(|block| block.header.ledger.position <= position);
        let block = blocks.get(found).cloned();
        let block = block.ok_or_else(|| name.damaged(0, "a block is missing"))?;
        if !payload {
            return Ok(Read::Block(block.header, None));
        }
        Ok(match self.ordered_payload(block.payload).await? {
            Some(batch) => Read::Block(block.header, Some(batch)),
            None => Read::Damaged(self.damage_of(&block)),
        })
    }

    /// Answers a peer from what is durable. History from the first undelivered round on is empty.
    pub async fn answer(&mut self, query: Query) -> Result<Answer, Error> {
        self.check_running()?;
        let mut damaged = None;
        let packet = match query {
            Query::Window { kind, group } => Packet::from(Message::Window {
                kind,
                group,
                groups: self.window_groups(kind, group).await?,
            }),
            Query::BlockRange { end } => match self.block_range_until(end).await? {
                Some(found) => found.into(),
                None => Message::NoBlockRange { end }.into(),
            },
            Query::History { from } => match absent_if_damaged(self.history(from).await)? {
                Some(history) => Message::History(history).into(),
                None => Message::Pruned { from }.into(),
            },
            Query::Batch(id) => {
                let mut batch = None;
                if let Some((extent, damage)) = absent_if_damaged(self.locate(id).await)? {
                    batch = self.ordered_payload(extent).await?;
                    damaged = damage.filter(|_| batch.is_none());
                }
                let message = match batch {
                    Some(_) => Message::Filler(id),
                    None => Message::Missing(id),
                };
                Packet { message, batch }
            }
        };
        Ok(Answer { packet, damaged })
    }

    /// The groups from `newest` back, as far as it has them and one answer holds.
    async fn window_groups(
        &self,
        kind: WindowKind,
        newest: u64,
    ) -> Result<Vec<WindowGroup>, Error> {
        let (files, mut groups) = (Files::new(&self.identity.parameters, kind), Vec::new());
        for number in (0..=newest).rev().take(WINDOW_GROUPS_PER_MESSAGE as usize) {
            let found = files
                .find(&self.directory, &self.fold.windows[kind], number)
                .await;
            match absent_if_unreadable(found)? {
                Some(group) => groups.push(group),
                None => break,
            }
        }
        Ok(groups)
    }

    pub(crate) fn span_count(&self) -> usize {
        self.catalog.spans.len() + 1
    }

    pub(crate) fn span(&self, index: usize) -> &Span {
        self.catalog.spans.get(index).unwrap_or(&self.fold.span)
    }

    /// Where the blocks begin that a segment can serve whole.
    pub(crate) fn first(&self, index: usize) -> Mark {
        let span = self.span(index);
        let lost = &self.caches.lost;
        if lost.contains(&span.segment) {
            span.end
        } else if index == 0 || lost.contains(&self.span(index - 1).segment) {
            span.independent
        } else {
            span.start
        }
    }

    /// The positions that each segment serves, oldest first. Some may be empty.
    pub(crate) fn segment_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        (0..self.span_count())
            .map(|index| self.first(index).position..self.span(index).end.position)
    }

    /// The first segment that serves `position` or a later one.
    fn span_from(&self, position: u64) -> Option<usize> {
        let sealed = &self.catalog.spans;
        let from = sealed.partition_point(|span| span.end.position <= position);
        (from..self.span_count())
            .find(|&index| self.span(index).end.position > position.max(self.first(index).position))
    }

    async fn history(&mut self, from: Round) -> Result<Option<History>, Error> {
        let window = self.identity.parameters.committee.round_window();
        let limit = (from + window).min(self.fold.state.delivered).max(from);
        let sealed = &self.catalog.spans;
        let newest = sealed.len();
        let mut history = History {
            from,
            until: from,
            delivered: Vec::new(),
        };
        for index in sealed.partition_point(|span| span.end.round <= from)..=newest {
            if self.first(index).round > history.until {
                return Ok((history.until > from).then_some(history));
            }
            let blocks = from_round(self.blocks(index).await?, from).iter();
            let blocks = blocks.map(|block| {
                (
                    Round(block.header.ledger.round.0.saturating_sub(1)),
                    block.cert,
                )
            });
            history
                .delivered
                .extend(blocks.take_while(|(round, _)| *round < limit));
            history.until = match index == newest {
                true => limit,
                false => limit.min(self.span(index).end.round),
            };
            if history.until == limit {
                break;
            }
        }
        Ok(Some(history))
    }

    /// A batch's payload and, if it is ordered, what to report should that be damaged.
    pub(crate) async fn locate(
        &mut self,
        id: BatchId,
    ) -> Result<Option<(Extent, Option<Damage>)>, Error> {
        let state = &self.fold.state;
        let block = match id {
            BatchId::Slot(queue, slot) if let Ok(index) = state.find(queue, slot) => {
                return Ok(state.slots[index].payload.map(|extent| (extent, None)));
            }
            BatchId::Slot(queue, slot)
                if state.statement.heads.get(queue.index()) > Some(&slot) =>
            {
                let index = (self.catalog.spans)
                    .partition_point(|span| span.heads.get(queue.index()) <= Some(&slot));
                let mut blocks = self.blocks(index).await?.iter().rev();
                blocks.find(|block| (block.cert.queue, block.cert.slot) == (queue, slot))
            }
            BatchId::Earlier(round) if Epoch::of(round) < self.epoch() => {
                let index = (self.catalog.spans).partition_point(|span| span.end.round <= round);
                let later = from_round(self.blocks(index).await?, round);
                (later.first()).filter(|block| block.header.ledger.round == round + 1)
            }
            _ => None,
        };
        let (block, oldest) = (block.cloned(), self.span(0).segment);
        let found = block.map(|block| (block.payload, Some(self.damage_of(&block))));
        let is_kept = |segment| segment >= oldest && !self.caches.lost.contains(&segment);
        Ok(found.filter(|(extent, _)| is_kept(extent.segment)))
    }

    pub(crate) async fn blocks(&mut self, index: usize) -> Result<&[Indexed], Error> {
        let Some(segment) = self.catalog.spans.get(index).map(|span| span.segment) else {
            return Ok(&self.fold.blocks);
        };
        let blocks = match take(&mut self.caches.indexes, segment) {
            Some(blocks) => blocks,
            None => self.load_index(&self.span(index).clone()).await?,
        };
        Ok(keep(&mut self.caches.indexes, segment, blocks))
    }

    async fn load_index(&mut self, span: &Span) -> Result<Vec<Indexed>, Error> {
        let (name, label) = (Name::Index(span.segment), span.label(Kind::Index));
        if let Ok(blocks) = frame::read(&self.directory, name, label).await {
            return Ok(blocks);
        }
        let blocks = self.scan(span).await?.blocks;
        // The index only saves time, so a failure to write it again is no failure to read.
        drop(frame::write_derived(&self.directory, name, label, &blocks).await);
        Ok(blocks)
    }

    /// Folds a sealed segment anew.
    pub(crate) async fn scan(&mut self, span: &Span) -> Result<Fold, Error> {
        let segment = span.segment;
        if let Some(&(_, offset, what)) = self.caches.unreadable.iter().find(|u| u.0 == segment) {
            return Err(Name::Segment(segment).damaged(offset, what));
        }
        let owner = (self.identity.parameters, Some(self.identity.replica));
        let scan = async {
            let mut replay = Replay::start(&self.directory, segment, self.epoch(), owner).await?;
            replay.finish(Some(span.used_bytes), |_, _| {}).await?;
            Ok(replay.fold)
        };
        let scanned = scan.await;
        if let Err(Error::Damaged { offset, what, .. }) = &scanned {
            self.caches.unreadable.push((segment, *offset, what));
        }
        scanned
    }

    pub(crate) async fn segment(&mut self, segment: u64) -> Result<&mut Handle<D::File>, Error> {
        if segment == self.fold.span.segment {
            return Ok(&mut self.tail.handle);
        }
        let handle = match take(&mut self.sealed_files, segment) {
            Some(handle) => handle,
            None => self.directory.open(Name::Segment(segment)).await?,
        };
        Ok(keep(&mut self.sealed_files, segment, handle))
    }

    pub(crate) async fn payload(&mut self, extent: Extent) -> Result<Option<Batch>, Error> {
        read_payload(self.segment(extent.segment).await?, extent).await
    }

    pub(crate) async fn ordered_payload(&mut self, extent: Extent) -> Result<Option<Batch>, Error> {
        absent_if_unreadable(self.payload(extent).await)
    }
}

/// The blocks that were decided in `round` or later.
pub(crate) fn from_round(blocks: &[Indexed], round: Round) -> &[Indexed] {
    &blocks[blocks.partition_point(|block| block.header.ledger.round <= round)..]
}
