//! Ready-made requests, each of which is settled by itself.
//!
//! A batch of the gateway must stay one request, and an idempotency key works only if the request
//! is the same byte for byte wherever it is made. So these are never split, chained or anchored
//! anew, and their callers get whatever outcome f+1 replicas give.

use std::collections::BTreeMap;

use alea_wire::client::{Command, Outcome, Receipt};
use alea_wire::{Batch, Committee, ReplicaId, ReplicaSet};

use super::Action;
use super::link::Link;
use super::tally::Tally;
use crate::Error;
use crate::machine::Time;

pub struct Independent {
    committee: Committee,
    /// By ticket.
    requests: BTreeMap<u64, Unsettled>,
    next_ticket: u64,
    /// The answers that are not handed on yet.
    settled: Vec<Action>,
    /// When the oldest request left, if it is among those.
    progress: Option<Time>,
    /// The replica that the route names, and those that are connected.
    route: (ReplicaId, ReplicaSet),
    /// Per replica, the first ticket of which it may still have to be told.
    cursors: Vec<u64>,
}

struct Unsettled {
    batch: Batch,
    sent: Time,
    replies: Replies,
    /// Who has the request, and who at least its id, over their present connections.
    submitted: ReplicaSet,
    watched: ReplicaSet,
}

#[derive(Default)]
struct Replies {
    tally: Tally,
    /// Who has rejected it or been too busy for it, and who the latter.
    declined: ReplicaSet,
    busy: ReplicaSet,
}

impl Independent {
    pub fn new(committee: Committee) -> Self {
        Self {
            committee,
            requests: BTreeMap::new(),
            next_ticket: 0,
            settled: Vec::new(),
            progress: None,
            route: Default::default(),
            cursors: vec![0; committee.size()],
        }
    }

    /// Replies of another epoch's members do not add up with those of this one's.
    pub fn regroup(&mut self, committee: Committee) {
        (self.committee, self.cursors) = (committee, vec![0; committee.size()]);
        (self.requests.values_mut()).for_each(|request| request.replies = Replies::default());
    }

    /// Takes a batch of one request, and returns its ticket.
    pub fn push(&mut self, now: Time, batch: Batch) -> u64 {
        let request = Unsettled {
            batch,
            sent: now,
            replies: Replies::default(),
            submitted: ReplicaSet::default(),
            watched: ReplicaSet::default(),
        };
        self.requests.insert(self.next_ticket, request);
        self.next_ticket += 1;
        self.next_ticket - 1
    }

    pub fn cancel(&mut self, ticket: u64) {
        self.requests.remove(&ticket);
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    /// When the oldest unsettled request left.
    pub fn oldest(&self) -> Option<Time> {
        self.requests.values().next().map(|request| request.sent)
    }

    /// Who has declined that one. Moving to such a replica would leave it where it is.
    pub fn decliners(&self) -> ReplicaSet {
        let oldest = self.requests.values().next();
        oldest.map_or_else(ReplicaSet::default, |it| it.replies.declined)
    }

    /// Whether `replica` has that one already.
    pub fn has_tried(&self, replica: ReplicaId) -> bool {
        (self.requests.values().next()).is_some_and(|it| it.submitted.contains(replica))
    }

    /// Hands on the answers. If the oldest request has one, returns when that left: later ones are
    /// no sign of progress, or a replica could sit on one request for ever.
    pub fn answer(&mut self, actions: &mut Vec<Action>) -> Option<Time> {
        actions.append(&mut self.settled);
        self.progress.take()
    }

    /// A new connection knows nothing of what the last one was sent.
    pub fn connected(&mut self, replica: ReplicaId) {
        self.cursors[replica.index()] = 0;
        for request in self.requests.values_mut() {
            request.submitted.remove(replica);
            request.watched.remove(replica);
        }
    }

    pub fn count(&mut self, replica: ReplicaId, Receipt { ticket, outcome }: Receipt) {
        let Some(request) = self.requests.get_mut(&ticket) else {
            return;
        };
        match request
            .replies
            .tally
            .count(self.committee, replica, outcome)
        {
            Some(outcome) => self.settle(ticket, Ok(outcome)),
            None if outcome == Outcome::Rejected => self.decline(replica, ticket),
            None => {}
        }
    }

    /// It takes f+1 replicas to call the cluster busy.
    pub fn count_busy(&mut self, replica: ReplicaId, ticket: u64) {
        let Some(request) = self.requests.get_mut(&ticket) else {
            return;
        };
        request.replies.busy.insert(replica);
        match request.replies.busy.len() >= self.committee.one_correct() {
            true => self.settle(ticket, Err(Error::Busy)),
            false => self.decline(replica, ticket),
        }
    }

    fn settle(&mut self, ticket: u64, answer: Result<Outcome, Error>) {
        if self.requests.keys().next() == Some(&ticket) {
            self.progress = self.progress.or(self.oldest());
        }
        self.requests.remove(&ticket);
        self.settled.push(Action::Settle(ticket, answer));
    }

    /// Only a replica that is given a request can decline it, so another must be given it too.
    fn decline(&mut self, replica: ReplicaId, ticket: u64) {
        if (self.requests.get_mut(&ticket)).is_some_and(|it| it.replies.declined.insert(replica)) {
            (self.cursors.iter_mut()).for_each(|cursor| *cursor = ticket.min(*cursor));
        }
    }

    /// Each request goes to `current`, or past those that declined it to the next of `connected`.
    pub fn follow(&mut self, current: ReplicaId, connected: ReplicaSet) {
        if std::mem::replace(&mut self.route, (current, connected)) != self.route {
            self.cursors.fill(0);
        }
    }

    /// The next request, or id of one, that `replica` has not been sent.
    pub fn next_frame(
        &mut self,
        replica: ReplicaId,
        link: &mut Link,
    ) -> Option<(Command, Option<Batch>)> {
        let ((current, connected), size) = (self.route, self.committee.size() as u16);
        let in_turn = (0..size).map(|step| ReplicaId((current.0 + step) % size));
        let in_turn = in_turn.filter(|&it| it == current || connected.contains(it));
        let cursor = &mut self.cursors[replica.index()];
        for (&first_ticket, request) in self.requests.range_mut(*cursor..) {
            let proposer = (in_turn.clone()).find(|&it| !request.replies.declined.contains(it));
            let submit = proposer == Some(replica) && !request.submitted.contains(replica);
            if !submit && request.watched.contains(replica) {
                *cursor = first_ticket + 1;
                continue;
            }
            link.await_receipts(1)?;
            request.watched.insert(replica);
            if submit {
                request.submitted.insert(replica);
                return Some((
                    Command::Submit { first_ticket },
                    Some(request.batch.clone()),
                ));
            }
            let watch = Command::Watch {
                first_ticket,
                anchor: request.batch.request(0).anchor(),
                ids: vec![request.batch.summaries()[0].id],
            };
            return Some((watch, None));
        }
        None
    }
}
