//! Asking all members for a snapshot at one position, and finding what f+1 of them offer alike.

use crate::Time;
use crate::snapshots::{Context, Step};
use alea_wire::peer::{Offer, Snapshot};
use alea_wire::{ReplicaId, ReplicaSet};
use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Debug, Default)]
pub(super) struct Offers {
    position: u64,
    next_question: Time,
    /// When the wait ends, and when it does while enough may yet come of it.
    deadline: Time,
    last_deadline: Time,
    made: BTreeMap<ReplicaId, Offer>,
    /// Until when each peer counts as preparing.
    preparing: BTreeMap<ReplicaId, Time>,
}

impl Offers {
    pub fn new(cx: &Context, position: u64, wait: Duration) -> Self {
        Self {
            position,
            deadline: cx.now + wait,
            last_deadline: cx.now + wait * cx.limits.patience,
            ..Self::default()
        }
    }

    /// It goes on asking during the download, which keeps the snapshot and finds more sources.
    pub fn ask(&mut self, cx: &mut Context) {
        if self.next_question <= cx.now {
            self.next_question = cx.now + cx.limits.repeat;
            let position = self.position;
            let ask = |peer| Step::Send(peer, Snapshot::Ask { position });
            cx.steps.extend(cx.seats.sources().iter().map(ask));
        }
    }

    pub fn on_message(&mut self, cx: &Context, from: ReplicaId, message: &Snapshot) {
        match *message {
            Snapshot::Offer(offer) if offer.applied >= self.position && cx.limits.allows(offer) => {
                self.made.insert(from, offer);
            }
            Snapshot::Preparing { position } if position == self.position => {
                (self.preparing).insert(from, cx.now + cx.limits.preparing_for);
            }
            _ => {}
        }
    }

    /// Those that have made `offer`, and can still be asked.
    pub fn sources(&self, cx: &Context, offer: Offer) -> ReplicaSet {
        let has_made = |peer: &ReplicaId| self.made.get(peer) == Some(&offer);
        cx.seats.sources().iter().filter(has_made).collect()
    }

    /// The offer that lacks the fewest backers, and how many.
    pub fn best(&self, cx: &Context) -> Option<(usize, Offer)> {
        let lacking = |&offer: &Offer| (cx.lacking(offer, self.sources(cx, offer)), offer);
        self.made.values().map(lacking).min_by_key(|it| it.0)
    }

    /// Writing a large snapshot takes longer than the wait, so that is stretched for peers at work,
    /// but by those that may all be faulty only so far.
    pub fn is_worth_waiting(&mut self, cx: &Context, began: Time) -> bool {
        let (now, committee) = (cx.now, cx.seats.committee);
        let at_work = (self.preparing.iter())
            .filter(|&(peer, &until)| now < until && !self.made.contains_key(peer));
        let members = at_work.clone().filter(|it| committee.contains(*it.0));
        if members.count() >= committee.one_correct() {
            // One of them is correct. When it is done, the others get as long again.
            self.deadline = self.deadline.max(now + (now - began));
        }
        let lacking = self.best(cx).map_or(committee.one_correct(), |it| it.0);
        now < self.deadline || (at_work.count() >= lacking && now < self.last_deadline)
    }
}
