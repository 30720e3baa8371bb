//! Getting a snapshot from peers, when the log no longer reaches back to the application.
//!
//! Only what f+1 members offer alike is believed, so they must all take their snapshots at the same
//! position. In an idle cluster that is the end of the log. In a busy one it has to lie a little
//! ahead, so that no peer has passed it when the question arrives.
//!
//! **What that assumes.** The log must stand still or keep its pace for one attempt. A faulty proposer
//! that orders blocks just ahead of each question, and none after, puts the snapshot off for as long
//! as it does that. Ordering goes on meanwhile, and no state is lost.

mod chunks;
mod offers;

use super::{Context, Note, Step};
use crate::Time;
use alea_wire::ReplicaId;
use alea_wire::peer::Snapshot;
use chunks::Download;
use offers::Offers;
use std::time::Duration;

#[derive(Debug, Default)]
pub(super) struct Fetcher {
    /// The position of the snapshot of which a part is on the disk.
    pub partial: Option<u64>,
    attempt: Option<Attempt>,
    /// If the last attempt failed: how long the next waits, and how far past the log's end it asks.
    next: Option<(Duration, u64)>,
}

#[derive(Debug)]
struct Attempt {
    began: Time,
    /// Where the log ended then.
    end: u64,
    next_wait: Duration,
    offers: Offers,
    download: Option<Download>,
}

impl Fetcher {
    pub fn is_busy(&self) -> bool {
        self.attempt.is_some()
    }

    /// Forgets its attempts, but not what they left on the disk.
    pub fn rest(&mut self) {
        (self.attempt, self.next) = (None, None);
    }

    pub fn remove_needless(&mut self, applied: u64) -> Option<Step> {
        (self.partial.take_if(|it| *it <= applied)).map(|_| Step::RemovePartial)
    }

    /// Begins one attempt at a snapshot from `oldest` on.
    pub fn begin(&mut self, cx: &mut Context, oldest: u64) {
        if self.next.is_none() {
            cx.steps.push_back(Step::Note(Note::Needed(oldest)));
        }
        let (limits, resumed) = (&cx.limits, self.partial.filter(|&it| it >= oldest));
        let (position, wait, next_wait) = match (self.next, resumed) {
            (Some((wait, lead)), _) => (cx.end.saturating_add(lead), wait, 2 * wait),
            (None, Some(position)) => (position, limits.resume_wait, limits.first_wait),
            (None, None) => (cx.end, limits.first_wait, 2 * limits.first_wait),
        };
        self.attempt = Some(Attempt {
            began: cx.now,
            end: cx.end,
            next_wait: next_wait.min(limits.wait_max),
            offers: Offers::new(cx, position.max(oldest), wait),
            download: None,
        });
    }

    pub fn on_message(&mut self, cx: &mut Context, from: ReplicaId, message: Snapshot) {
        if let Some(attempt) = &mut self.attempt
            && cx.seats.sources().contains(from)
        {
            attempt.offers.on_message(cx, from, &message);
            if let Some(download) = &mut attempt.download {
                download.on_message(cx, &attempt.offers, from, message);
            }
        }
    }

    pub fn on_read_back(&mut self, cx: &Context, bytes: Option<Vec<u8>>) {
        if let Some(download) = self.attempt.as_mut().and_then(|it| it.download.as_mut()) {
            download.on_read_back(cx, bytes);
        }
    }

    pub fn poll(&mut self, cx: &mut Context) {
        let Some(attempt) = &mut self.attempt else {
            return;
        };
        let (offers, took) = (&mut attempt.offers, cx.now - attempt.began);
        if attempt.download.is_none()
            && let Some((0, offer)) = offers.best(cx)
        {
            self.partial = Some(offer.applied);
            attempt.download = Some(Download::new(cx, offer));
        }
        let goes_on = match &mut attempt.download {
            Some(download) if download.is_whole(cx) => {
                download.adopt(cx);
                return self.rest();
            }
            // Peers that fail at once must not make this a busy loop.
            Some(download) => download.poll(cx, offers) || took < cx.limits.first_wait,
            None => offers.is_worth_waiting(cx, attempt.began),
        };
        if goes_on {
            return offers.ask(cx);
        }
        // At the same pace, the log gets this far in a quarter of the next wait.
        let grown = u128::from(cx.end - attempt.end);
        let lead = grown * attempt.next_wait.as_micros() / (4 * took.as_micros().max(1));
        (self.next, self.attempt) = (Some((attempt.next_wait, lead as u64)), None);
    }
}
