//! The list of sealed segments.
//!
//! A snapshot that listed them all would grow with the log, and so would every roll. So it lists
//! only the last run of them, and each earlier run is in a catalog file that is written once. The
//! segment after a run lists the whole run too, which makes up for a catalog file that is lost.

use crate::error::absent_if_unreadable;
use crate::file::{Directory, Name};
use crate::frame::{self, Kind, Label, UNSALTED};
use crate::segment::Replay;
use crate::state::Span;
use crate::{Disk, Error};
use alea_wire::membership::Epoch;
use std::collections::BTreeSet;

/// How many segments make a run.
pub(crate) const RUN: u64 = 256;

#[derive(Default)]
pub(crate) struct Catalog {
    /// Oldest first, with no number missing.
    pub spans: Vec<Span>,
    /// The runs that are in good files.
    filed: BTreeSet<u64>,
}

fn label(run: u64) -> Label {
    Label::first(Kind::Catalog, UNSALTED, run)
}

impl Catalog {
    /// The segments before the one that `newest` has begun to read.
    pub async fn load<D: Disk>(
        directory: &Directory<D>,
        newest: &Replay<D::File>,
    ) -> Result<Self, Error> {
        let (state, mut catalog) = (&newest.fold.state, Self::default());
        let listed = state.sealed.first().unwrap_or(&newest.fold.span).segment;
        let mut next = newest.fold.oldest_segment.unwrap_or(listed);
        while next < listed {
            let (run, name) = (next / RUN, Name::Catalog(next / RUN));
            let wanted = next..(run + 1).saturating_mul(RUN);
            let fitting = |mut spans: Vec<Span>| {
                spans.retain(|span| wanted.contains(&span.segment));
                let numbers = spans.iter().map(|span| span.segment);
                (wanted.end <= listed && numbers.eq(wanted.clone())).then_some(spans)
            };
            let read = frame::read(directory, name, label(run));
            let mut spans = absent_if_unreadable(read.await.map(fitting))?;
            if spans.is_some() {
                catalog.filed.insert(run);
            } else {
                let owner = (newest.identity.parameters, None);
                let after = Replay::start(directory, wanted.end, state.epoch(), owner).await;
                spans = absent_if_unreadable(after.map(|it| fitting(it.fold.state.sealed)))?;
            }
            let lost = || name.damaged(0, "the list of segments cannot be read");
            catalog.spans.extend(spans.ok_or_else(lost)?);
            next = wanted.end;
        }
        catalog.spans.extend_from_slice(&state.sealed);
        catalog.forget_heads_before(state.epoch());
        Ok(catalog)
    }

    /// Slots begin anew in each epoch, so nobody looks for one in an earlier epoch's segment.
    pub fn forget_heads_before(&mut self, epoch: Epoch) {
        let earlier = (self.spans).partition_point(|span| Epoch::of(span.end.round) < epoch);
        let spans = self.spans[..earlier].iter_mut().rev();
        (spans.take_while(|span| !span.heads.is_empty())).for_each(|span| span.heads = Vec::new());
    }

    /// Writes and syncs the runs before the last that are in no file yet. Returns the last.
    pub async fn store<D: Disk>(&mut self, directory: &Directory<D>) -> Result<Vec<Span>, Error> {
        let (Some(oldest), Some(newest)) = (self.spans.first(), self.spans.last()) else {
            return Ok(Vec::new());
        };
        let (oldest, last) = (oldest.segment, newest.segment / RUN);
        let spans_of = |run: u64| {
            let from = (run * RUN).saturating_sub(oldest) as usize;
            let spans = self.spans[from..].iter();
            Vec::from_iter(spans.take_while(|span| span.segment / RUN == run).cloned())
        };
        self.filed = self.filed.split_off(&(oldest / RUN));
        for run in oldest / RUN..last {
            if self.filed.insert(run) {
                let mut handle = directory.create(Name::Catalog(run)).await?;
                let frame = label(run).frame(&spans_of(run), 0);
                handle.commit(0, &frame, &[], 0).await?;
            }
        }
        Ok(spans_of(last))
    }
}
