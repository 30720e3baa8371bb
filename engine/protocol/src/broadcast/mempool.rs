//! Requests that wait for a batch, first come first served, and the reconfiguration messages that go
//! before them.

use crate::members::Parcel;
use crate::timing::Draft;
use crate::{Settings, Time};
use alea_wire::membership::RECONFIGS_PER_BATCH_MAX;
use alea_wire::{Batch, Request, RequestBuilder, RequestSummary};
use std::collections::VecDeque;

#[derive(Debug)]
pub(crate) struct Mempool {
    settings: Settings,
    /// Each with the time when it came. One that has a keyed request also has its stamp.
    submissions: VecDeque<(Batch, Time, Option<u64>)>,
    /// How many requests of the first submission have left already.
    taken: usize,
    waiting: Load,
    /// At most one of each kind from each sender, so those that are sent again do not pile up.
    reconfigs: VecDeque<(Parcel, Time)>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Load {
    requests: usize,
    transactions: usize,
    bytes: usize,
}

impl Load {
    fn with(self, request: &RequestSummary) -> Self {
        Self {
            requests: self.requests + 1,
            transactions: self.transactions + request.transactions as usize,
            bytes: self.bytes + request.bytes as usize,
        }
    }

    fn fits(self, settings: &Settings) -> bool {
        self.transactions <= settings.batch_size
            && self.requests <= settings.parameters.batch_requests_max()
            && Batch::encoded_size(self.requests, self.bytes) <= settings.parameters.batch_bytes_max
    }
}

fn hashed(batch: &Batch) -> impl Iterator<Item = (Request<'_>, RequestSummary)> {
    batch.requests().zip(batch.summaries().iter().copied())
}

impl Mempool {
    pub(crate) fn new(settings: Settings) -> Self {
        Self {
            settings,
            submissions: VecDeque::new(),
            taken: 0,
            waiting: Load::default(),
            reconfigs: VecDeque::new(),
        }
    }

    /// `keyed` is the number of keyed requests that the log has now.
    pub(crate) fn push(&mut self, submission: Batch, now: Time, keyed: u64) {
        if !submission.summaries().is_empty() {
            self.waiting = submission.summaries().iter().fold(self.waiting, Load::with);
            let is_stamped = self.settings.version.has_keyed_window()
                && (hashed(&submission))
                    .any(|(it, summary)| summary.anchor.is_none() && it.is_keyed());
            (self.submissions).push_back((submission, now, is_stamped.then_some(keyed)));
        }
    }

    pub(crate) fn submit_reconfig(&mut self, parcel: Parcel, now: Time) {
        match self
            .reconfigs
            .iter_mut()
            .find(|(old, _)| old.kind == parcel.kind)
        {
            Some((old, _)) => *old = parcel,
            None => self.reconfigs.push_back((parcel, now)),
        }
    }

    /// The next batch, if any request waits. The size of a full one is an estimate.
    pub(crate) fn draft(&self) -> Option<Draft> {
        let (
            Load {
                requests,
                bytes,
                transactions,
            },
            settings,
        ) = (self.waiting, &self.settings);
        let share = (settings.batch_size as f64 / transactions as f64).min(1.0);
        let bytes = (Batch::encoded_size(requests, bytes) as f64 * share) as usize;
        let oldest = self.submissions.front().map(|it| it.1);
        Some(Draft {
            oldest: oldest.or(self.reconfigs.front().map(|it| it.1))?,
            bytes: bytes.min(settings.parameters.batch_bytes_max),
            is_full: self.fills_a_batch(),
        })
    }

    pub(crate) fn fills_a_batch(&self) -> bool {
        self.waiting.transactions >= self.settings.batch_size || !self.waiting.fits(&self.settings)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.waiting.bytes
    }

    /// Takes the oldest requests that fit in a batch, and at least one if any waits.
    pub(crate) fn take_batch(&mut self) -> Batch {
        let reconfigs = self
            .reconfigs
            .drain(..self.reconfigs.len().min(RECONFIGS_PER_BATCH_MAX));
        let mut reconfigs = Vec::from_iter(reconfigs.map(|(parcel, _)| parcel.request));
        let stamp = self.submissions.iter().find_map(|it| it.2);
        reconfigs.extend(stamp.map(|keyed| Batch::new(RequestBuilder::stamp(keyed).request())));
        // They count for no transaction, and leave room for the largest request.
        let mut load = Load::default();
        let mut whole = Load {
            requests: reconfigs.len(),
            bytes: reconfigs.iter().map(|it| it.bytes().len()).sum(),
            ..load
        };
        let waiting = self
            .submissions
            .iter()
            .flat_map(|(submission, ..)| hashed(submission));
        let taken = waiting.skip(self.taken).take_while(|(_, summary)| {
            let fits = load.requests == 0 || whole.with(summary).fits(&self.settings);
            if fits {
                (load, whole) = (load.with(summary), whole.with(summary));
            }
            fits
        });
        let batch = Batch::from_hashed(reconfigs.iter().flat_map(hashed).chain(taken));
        self.waiting.requests -= load.requests;
        self.waiting.transactions -= load.transactions;
        self.waiting.bytes -= load.bytes;
        self.taken += load.requests;
        while let Some((spent, ..)) = self
            .submissions
            .pop_front_if(|(first, ..)| first.summaries().len() <= self.taken)
        {
            self.taken -= spent.summaries().len();
        }
        batch
    }
}
