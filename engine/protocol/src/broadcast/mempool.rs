//! Requests that wait for a batch, first come first served.

use crate::timing::Draft;
use crate::{Settings, Time};
use alea_wire::{Batch, RequestSummary};
use std::collections::VecDeque;

#[derive(Debug)]
pub(crate) struct Mempool {
    settings: Settings,
    submissions: VecDeque<(Batch, Time)>,
    /// How many requests of the first submission have left already.
    taken: usize,
    waiting: Load,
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

impl Mempool {
    pub(crate) fn new(settings: Settings) -> Self {
        Self {
            settings,
            submissions: VecDeque::new(),
            taken: 0,
            waiting: Load::default(),
        }
    }

    pub(crate) fn push(&mut self, submission: Batch, now: Time) {
        if !submission.summaries().is_empty() {
            self.waiting = submission.summaries().iter().fold(self.waiting, Load::with);
            self.submissions.push_back((submission, now));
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
        Some(Draft {
            oldest: self.submissions.front()?.1,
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
        let mut load = Load::default();
        let waiting = self.submissions.iter().flat_map(|(submission, _)| {
            let summaries = submission.summaries().iter().copied();
            submission.requests().zip(summaries)
        });
        let batch = Batch::from_hashed(waiting.skip(self.taken).take_while(|(_, summary)| {
            let more = load.with(summary);
            let fits = load.requests == 0 || more.fits(&self.settings);
            if fits {
                load = more;
            }
            fits
        }));
        self.waiting.requests -= load.requests;
        self.waiting.transactions -= load.transactions;
        self.waiting.bytes -= load.bytes;
        self.taken += load.requests;
        while let Some((spent, _)) = self
            .submissions
            .pop_front_if(|(first, _)| first.summaries().len() <= self.taken)
        {
            self.taken -= spent.summaries().len();
        }
        batch
    }
}
