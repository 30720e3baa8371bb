//! Getting reconfiguration messages into the log: this replica's own, and those of peers who cannot
//! propose.
//!
//! **Why a stuck queue blocks no change.** A replica's own queue stands still for good if its peers
//! refuse the batch at its head. So one that is not ordered by its first retry also goes to all
//! peers, and a correct one proposes it. Each is signed and counts once, whoever proposes it.

use super::{Members, ReconfigTask};
use crate::context::Context;
use crate::{Action, Time};
use alea_wire::membership::{LinkKey, Participant, ReconfigState, SignedReconfigMessage, Step};
use alea_wire::peer::Message;
use alea_wire::{Batch, Digest, ReplicaId};
use std::time::Duration;

/// A peer's messages of one kind, and its questions for a reconfiguration state, are attended to at
/// most this often.
const PEER_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Topic {
    /// A vote, or else the message of a step.
    Reconfig(Option<Step>),
    ReconfigState,
}

/// A reconfiguration message on its way into one of this replica's batches.
#[derive(Debug)]
pub(crate) struct Parcel {
    /// Its sender, and its step unless it is a vote.
    pub kind: (LinkKey, Option<Step>),
    pub request: Batch,
}

impl Parcel {
    fn of(signed: &SignedReconfigMessage) -> Option<Self> {
        Some(Self {
            kind: (signed.message.sender, signed.message.body.step()),
            request: Batch::new(signed.to_request()?.request()),
        })
    }
}

impl Members {
    /// Takes a message of this replica's own. It replaces an earlier one of its kind.
    pub fn submit(&mut self, signed: SignedReconfigMessage) {
        let is_vote = |it: &SignedReconfigMessage| it.message.body.step().is_none();
        let is_own = signed.message.sender == self.link_key;
        if is_own && (self.voting()).is_some_and(|it| self.rules.admit(it, &signed).is_some()) {
            self.own
                .retain(|(old, ..)| is_vote(old) != is_vote(&signed));
            self.own.push((signed, Time::ZERO, false));
        }
    }

    fn has_rested(&mut self, now: Time, peer: ReplicaId, topic: Topic) -> bool {
        let until = self.rests.entry((peer, topic)).or_default();
        (*until <= now)
            .then(|| *until = now + PEER_INTERVAL)
            .is_some()
    }

    /// Returns the message, if it is one to propose for the peer.
    pub fn on_submitted(
        &mut self,
        now: Time,
        from: ReplicaId,
        signed: &SignedReconfigMessage,
    ) -> Option<Parcel> {
        let is_heard = self.has_rested(now, from, Topic::Reconfig(signed.message.body.step()))
            && self.seat_of(&signed.message.sender) == Some(from);
        (self.rules).admit(self.voting().filter(|_| is_heard)?, signed)?;
        Parcel::of(signed)
    }

    /// Answers a question for a reconfiguration state. Returns whether it has that.
    pub fn send_reconfig(&mut self, cx: &mut Context, to: ReplicaId, digest: Digest) -> bool {
        let Some(reconfig) = self.reconfigs.find(digest).cloned() else {
            return false;
        };
        if self.has_rested(cx.now(), to, Topic::ReconfigState) {
            (cx.outbox).send(
                to,
                Message::ReconfigState(Box::new(ReconfigState::clone(&reconfig))),
            );
        }
        true
    }

    pub fn on_epoch_done(&mut self, from: ReplicaId) {
        self.done.insert(from);
    }

    /// Takes this replica's next step in the ceremony. `caught_up` is the position of its log, once
    /// that has all that peers can give. Returns its messages that are due, if it `proposes` them
    /// itself.
    pub fn take_part(
        &mut self,
        cx: &mut Context,
        caught_up: Option<u64>,
        proposes: bool,
    ) -> Vec<Parcel> {
        self.give_task(cx, caught_up);
        let mut own = std::mem::take(&mut self.own);
        let counts =
            |signed: &SignedReconfigMessage| self.rules.place_of(self.voting()?, &signed.message);
        own.retain(|(signed, ..)| counts(signed).is_some());
        let mut parcels = Vec::new();
        for (signed, due, was_tried) in &mut own {
            if !cx.retry_is_due(due) {
                continue;
            }
            parcels.extend(Parcel::of(signed).filter(|_| proposes));
            if std::mem::replace(was_tried, true) || !proposes {
                (cx.outbox).multicast(
                    cx.peers().collect(),
                    Message::Reconfig(Box::new(signed.clone())),
                );
            }
        }
        self.own = own;
        parcels
    }

    /// A task waits until the state that calls for it is durable. Otherwise a restart could bring
    /// back an earlier attempt, whose secrets would replace those of the later.
    fn give_task(&mut self, cx: &mut Context, caught_up: Option<u64>) -> Option<()> {
        let voting = self.voting()?;
        let (number, step) = (voting.attempts, voting.attempt.as_ref()?.step()?);
        self.step.take_if(|(known, _)| *known != (number, step));
        let (_, mark) = *self
            .step
            .get_or_insert(((number, step), Some(cx.outbox.mark())));
        mark.filter(|&mark| cx.outbox.is_durable(mark))?;
        let attempt = self.voting()?.attempt.as_ref()?;
        // One that was ready before it started opens its shares again, in case it has lost them.
        let checks_again = step == Step::Ready && self.rules.lets_the_ready_resign();
        let is_due = |it: &Participant| {
            it.link_key == self.link_key && (it.next_step() == Some(step) || checks_again)
        };
        let place = attempt.participants.iter().position(is_due)?;
        let transcript = || self.rules.transcript(attempt, number);
        let task = match step {
            Step::Greeting => ReconfigTask::Greet(number),
            Step::Dealing => ReconfigTask::Deal(transcript(), place),
            Step::Ready => {
                caught_up.map(|position| ReconfigTask::Finish(transcript(), place, position))?
            }
        };
        self.step = Some(((number, step), None));
        cx.outbox.now(Action::ReconfigTask(Box::new(task)));
        None
    }
}
