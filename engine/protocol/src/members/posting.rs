//! Getting posts into the log: this replica's own, and those of peers who cannot propose.
//!
//! **Why a stuck queue blocks no change.** A replica's own queue stands still for good if its peers
//! refuse the batch at its head. So a post that is not ordered by its first retry also goes to all
//! peers, and a correct one proposes it. A post is signed and counts once, whoever proposes it.

use super::{Chore, Members};
use crate::Time;
use crate::context::Context;
use alea_wire::membership::{Annex, LinkKey, Note, Participant, SignedPost, Step};
use alea_wire::peer::Message;
use alea_wire::{Batch, ReplicaId};
use std::time::Duration;

/// A peer's posts of one kind, and its questions for an annex, are attended to at most this often.
const PEER_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Errand {
    /// A vote, or else the post of a step.
    Post(Option<Step>),
    Annex,
}

/// A post on its way into one of this replica's batches.
#[derive(Debug)]
pub(crate) struct Parcel {
    /// Its sender, and its step unless it is a vote.
    pub kind: (LinkKey, Option<Step>),
    pub request: Batch,
}

impl Parcel {
    fn of(signed: &SignedPost) -> Option<Self> {
        Some(Self {
            kind: (signed.post.sender, signed.post.body.step()),
            request: Batch::new(signed.to_request()?.request()),
        })
    }
}

impl Members {
    /// Takes a post of this replica's own. It replaces an earlier one of its kind.
    pub fn post(&mut self, signed: SignedPost) {
        let is_vote = |it: &SignedPost| it.post.body.step().is_none();
        let is_own = signed.post.sender == self.link_key;
        if is_own && (self.roster()).is_some_and(|it| self.rules.admit(it, &signed).is_some()) {
            self.own
                .retain(|(old, ..)| is_vote(old) != is_vote(&signed));
            self.own.push((signed, Time::ZERO, false));
        }
    }

    /// Returns a post to propose for a peer.
    pub fn on_note(&mut self, cx: &mut Context, from: ReplicaId, note: Note) -> Option<Parcel> {
        let now = cx.now();
        let mut has_rested = |errand| {
            let until = self.rests.entry((from, errand)).or_default();
            (*until <= now)
                .then(|| *until = now + PEER_INTERVAL)
                .is_some()
        };
        match note {
            Note::Post(signed) if has_rested(Errand::Post(signed.post.body.step())) => {
                let is_sender = self.seat_of(&signed.post.sender) == Some(from);
                (self.rules).admit(self.roster().filter(|_| is_sender)?, &signed)?;
                return Parcel::of(&signed);
            }
            Note::AskAnnex(digest) if has_rested(Errand::Annex) => {
                let annex = Annex::clone(self.annexes.find(digest)?);
                cx.outbox.send(from, Message::from(Note::Annex(annex)));
            }
            Note::Done => drop(self.done.insert(from)),
            Note::Post(_) | Note::AskAnnex(_) | Note::Annex(_) => {}
        }
        None
    }

    /// Takes this replica's next step in the ceremony. `caught_up` is the position of its log, once
    /// that has all that peers can give. Returns its posts that are due, if it `proposes` them itself.
    pub fn take_part(
        &mut self,
        cx: &mut Context,
        caught_up: Option<u64>,
        proposes: bool,
    ) -> Vec<Parcel> {
        self.give_chore(cx, caught_up);
        let mut own = std::mem::take(&mut self.own);
        let counts = |signed: &SignedPost| self.rules.place_of(self.roster()?, &signed.post);
        own.retain(|(signed, ..)| counts(signed).is_some());
        let mut parcels = Vec::new();
        for (signed, due, was_tried) in &mut own {
            if !cx.retry_is_due(due) {
                continue;
            }
            parcels.extend(Parcel::of(signed).filter(|_| proposes));
            if std::mem::replace(was_tried, true) || !proposes {
                let note = Message::from(Note::Post(signed.clone()));
                cx.outbox.multicast(cx.peers().collect(), note);
            }
        }
        self.own = own;
        parcels
    }

    /// A chore waits until the state that calls for it is durable. Otherwise a restart could bring
    /// back an earlier attempt, whose secrets would replace those of the later.
    fn give_chore(&mut self, cx: &Context, caught_up: Option<u64>) -> Option<()> {
        let roster = self.roster()?;
        let (number, step) = (roster.attempts, roster.attempt.as_ref()?.step()?);
        self.step.take_if(|(known, _)| *known != (number, step));
        let (_, mark) = *self
            .step
            .get_or_insert(((number, step), Some(cx.outbox.mark())));
        mark.filter(|&mark| cx.outbox.is_durable(mark))?;
        let attempt = self.roster()?.attempt.as_ref()?;
        // One that was ready before it started opens its shares again, in case it has lost them.
        let checks_again = step == Step::Ready && self.rules.lets_the_ready_resign();
        let is_due = |it: &Participant| {
            it.link_key == self.link_key && (it.next_step() == Some(step) || checks_again)
        };
        let place = attempt.participants.iter().position(is_due)?;
        let sitting = || self.rules.sitting(attempt, number);
        let chore = match step {
            Step::Greeting => Chore::Greet(number),
            Step::Dealing => Chore::Deal(sitting(), place),
            Step::Ready => caught_up.map(|position| Chore::Finish(sitting(), place, position))?,
        };
        (self.chore, self.step) = (Some(chore), Some(((number, step), None)));
        None
    }
}
