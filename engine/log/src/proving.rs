//! Proving what lies at a position, from the pieces of the [tree](alea_wire::tree) that segments
//! and block ranges keep.
//!
//! Each keeps the tree's frontier at its start, and the leaves of its own blocks. That gives every
//! node whose last leaf lies in it, so a proof reads a few small files, however long the log is and
//! whatever was pruned before.

use crate::error::absent_if_unreadable;
use crate::file::Name;
use crate::frame::{self, Kind};
use crate::state::Span;
use crate::subtree::Subtree;
use crate::{Disk, Error, Log, Read};
use alea_wire::inclusion::{Evidence, Inclusion};
use alea_wire::tree::{self, Frontier, LEAF_ENTRIES};
use std::ops::Range;

impl<D: Disk> Log<D> {
    /// What ties the request at `position` to its latest checkpoint.
    pub async fn prove(&mut self, position: u64) -> Result<Evidence, Error> {
        let found = absent_if_unreadable(self.find_evidence(position).await)?;
        Ok(found.unwrap_or(Evidence::Unreadable))
    }

    async fn find_evidence(&mut self, position: u64) -> Result<Option<Evidence>, Error> {
        let checkpoint = self.fold.state.checkpoint.clone();
        let checkpoint = checkpoint.filter(|it| position < it.statement.ledger.position);
        let read = self.read(position, checkpoint.is_some()).await?;
        let (header, batch, checkpoint) = match (read, checkpoint) {
            _ if !self.version.has_tree() => return Ok(Some(Evidence::Treeless)),
            (Read::End, _) => return Ok(Some(Evidence::Unordered)),
            (Read::Pruned { oldest }, _) => return Ok(Some(Evidence::Pruned(oldest))),
            (Read::Damaged(_), _) => return Ok(None),
            (Read::Block(header, Some(batch)), Some(checkpoint)) => (header, batch, checkpoint),
            (Read::Block(..), _) => return Ok(Some(Evidence::Uncovered)),
        };
        let Some(mut at) = self.subtree_at(position).await? else {
            return Ok(None);
        };
        if at.1.leaves.is_empty() {
            return Ok(Some(Evidence::Treeless));
        }
        let before = at.1.before(position);
        let whole = checkpoint.statement.supplement().tree;
        if before.leaves >= whole.leaves {
            return Ok(None);
        }
        let mut rights = Vec::new();
        for (level, last) in whole.right_of(before.leaves) {
            let end = (checkpoint.statement.ledger.position, whole.leaves);
            let Some(found) = self.subtree_with(last, at, end).await? else {
                return Ok(None);
            };
            let index = (last - found.1.start.leaves) as usize;
            rights.push(found.1.after(index).top(found.1.leaves[index].1, level));
            at = found;
        }

        let entries = header.entries(&batch);
        let index = entries.partition_point(|entry| entry.position <= position);
        let index = index.saturating_sub(1);
        let mut requests = batch.requests_except(&header.skipped);
        let Some((request, _)) = requests.nth(index) else {
            return Ok(None);
        };
        let run = entries.iter().skip(index - index % LEAF_ENTRIES);
        let path = [
            tree::block_path(&entries, index),
            whole.path(&before, rights),
        ];
        Ok(Some(Evidence::Found(Box::new(Inclusion {
            request: request.bytes().to_vec(),
            entries: run.take(LEAF_ENTRIES).copied().collect(),
            path: path.concat(),
            checkpoint,
        }))))
    }

    /// The subtree that has leaf `number`: `at`, or a later one before `end`, which is a position and
    /// the number of leaves there.
    ///
    /// Blocks are usually of about one size, so it guesses where the leaf lies. Every third step
    /// halves the range instead, in case they are not.
    async fn subtree_with(
        &mut self,
        number: u64,
        mut at: (Range<u64>, Subtree),
        mut end: (u64, u64),
    ) -> Result<Option<(Range<u64>, Subtree)>, Error> {
        let mut start = (at.0.start, at.1.start.leaves);
        for step in 1.. {
            let (first, count) = (at.1.start.leaves, at.1.leaves.len() as u64);
            match number.checked_sub(first) {
                None => end = (at.0.start, first),
                Some(index) if index >= count => start = (at.0.end, first + count),
                Some(_) => return Ok(Some(at)),
            }
            if start.0 >= end.0 || !(start.1..end.1).contains(&number) {
                break;
            }
            let (part, whole) = match step % 3 {
                0 => (1, 2),
                _ => (number - start.1, end.1 - start.1),
            };
            let ahead = u128::from(end.0 - start.0) * u128::from(part) / u128::from(whole);
            match self.subtree_at(start.0 + ahead as u64).await? {
                Some(next) => at = next,
                None => break,
            }
        }
        Ok(None)
    }

    /// The positions and the subtree of the block range or segment that holds `position`.
    pub(crate) async fn subtree_at(
        &mut self,
        position: u64,
    ) -> Result<Option<(Range<u64>, Subtree)>, Error> {
        if let Some(found) = self.block_range_subtree(position).await? {
            return Ok(Some(found));
        }
        let sealed = &self.catalog.spans;
        let index = sealed.partition_point(|span| span.end.position <= position);
        let span = self.span(index).clone();
        let range = span.start.position..span.end.position;
        Ok(match index < sealed.len() {
            _ if !range.contains(&position) => None,
            true => Some((range, self.load_subtree(&span).await?)),
            false => Some((range, self.fold.subtree.clone())),
        })
    }

    /// The tree of the log up to `position`, which lies between two blocks.
    pub(crate) async fn tree_at(&mut self, position: u64) -> Result<Option<Frontier>, Error> {
        if position == self.fold.span.end.position {
            return Ok(Some(self.fold.tree.clone()));
        }
        let subtree = absent_if_unreadable(self.subtree_at(position).await)?;
        Ok(subtree.map(|(_, subtree)| subtree.before(position)))
    }

    async fn load_subtree(&mut self, span: &Span) -> Result<Subtree, Error> {
        if !self.version.has_tree() {
            return Ok(Subtree::default());
        }
        let (name, label) = (Name::Tree(span.segment), span.label(Kind::Tree));
        if let Ok(subtree) = frame::read::<Subtree>(&self.directory, name, label).await
            && subtree.start.is_valid()
        {
            return Ok(subtree);
        }
        let subtree = self.scan(span).await?.subtree;
        // Like the index, it only saves time.
        drop(frame::write_derived(&self.directory, name, label, &subtree).await);
        Ok(subtree)
    }
}
