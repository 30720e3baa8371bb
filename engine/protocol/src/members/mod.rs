//! Changing members and keys: the votes, the key ceremony, and the end of the epoch.
//!
//! One [`Replica`](crate::Replica) lives for one epoch. [`rules`] says at which block that ends.
//! The replica delivers nothing after that block, so later decisions are void. The checkpoint of
//! that block names the next charter as its annex, and the two together are the *handover*.
//!
//! **Why a handover forms.** Nobody leaves the epoch without one. Until then the correct members
//! are a quorum, all reach the last block as they would any other, and their logs stand still there.
//!
//! **Why the next epoch can begin.** f+1 correct members signed the handover, so they hold the last
//! state. Each is a member or a leaver in the next epoch, and gives the handover to whoever asks.
//! A new member that lacks that state signs nothing until it has jumped to it. The planted bug
//! `deliver-past-end` lets the old epoch go on, and `vote-when-stale` lets such a member vote.

mod annexes;
mod bulletin;
mod enrolment;
mod guests;
mod posting;
mod rules;
#[cfg(test)]
mod tests;

pub use bulletin::Bulletin;
pub use enrolment::{Chore, Enrolment, Notary, Sitting, Status, Tenure};
pub use guests::Guest;
pub(crate) use posting::Parcel;

use crate::context::Context;
use crate::{Action, Flaw, Time};
use alea_wire::membership::{Annex, Handover, LinkKey, MemberId};
use alea_wire::membership::{POSTS_PER_BATCH_MAX, Participant, Roster, SignedPost, Step};
use alea_wire::peer::Message;
use alea_wire::{Batch, Checkpoint, Digest, ReplicaId, ReplicaSet, Round};
use annexes::Annexes;
use guests::Guests;
use posting::Errand;
use rules::Rules;
use std::collections::BTreeMap;
use std::time::Duration;

/// With the handover in hand, it stays so that others can reach the end without a jump: at least
/// the first of these, and until all of the next epoch are done, but at most the second.
const LINGER_LEAST: Duration = Duration::from_millis(10);
const LINGER_MOST: Duration = Duration::from_millis(400);

#[derive(Debug)]
pub(crate) struct Members {
    rules: Rules,
    link_key: LinkKey,
    status: Status,
    annexes: Annexes,
    /// The roster while there is no annex.
    empty: Roster,
    guests: Guests,
    /// Per leaver, whether this replica needs nothing more of it.
    released: Vec<bool>,
    /// The attempt and step that the log is at, and the outbox's mark that their chore waits for
    /// until it is given.
    step: Option<((u64, Step), Option<u64>)>,
    /// Its own posts that do not count yet, each with the time to send it again, and whether it
    /// was sent before.
    own: Vec<(SignedPost, Time, bool)>,
    /// When each peer's next message of each kind is attended to.
    rests: BTreeMap<(ReplicaId, Errand), Time>,
    /// Since when it has had the handover, until it passes that on.
    lingering: Option<Option<Time>>,
    /// The peers that have it too.
    done: ReplicaSet,
    has_news: bool,
}

impl Members {
    /// The part of a replica whose log has reached round `end`, with the checkpoint `latest`.
    pub fn new(
        cx: &Context,
        enrolment: Enrolment,
        end: Round,
        latest: Option<&Checkpoint>,
    ) -> Self {
        let signed = latest.and_then(|it| it.statement.annex());
        let leavers = (enrolment.tenure.charter()).map_or(0, |it| it.departed.len());
        let rules = Rules {
            settings: cx.settings,
            tenure: enrolment.tenure,
            notary: enrolment.notary,
        };
        Self {
            link_key: enrolment.link_key,
            status: enrolment.status,
            annexes: Annexes::new(&enrolment.annexes, end, signed),
            empty: rules.empty(),
            guests: Guests::default(),
            released: vec![false; leavers],
            step: None,
            own: Vec::new(),
            rests: BTreeMap::new(),
            lingering: Some(None),
            done: ReplicaSet::default(),
            has_news: true,
            rules,
        }
    }

    pub fn status(&self) -> Status {
        self.status
    }

    /// None once the epoch has ended.
    fn roster(&self) -> Option<&Roster> {
        match self.annexes.current() {
            None => Some(&self.empty),
            Some(Annex::Open(roster)) => Some(roster),
            Some(Annex::Ended(_)) => None,
        }
    }

    pub fn has_ended(&self) -> bool {
        self.roster().is_none()
    }

    /// The hash that a statement of the log's end carries.
    pub fn digest(&self) -> Option<Digest> {
        self.annexes.digest()
    }

    pub fn guest(&self, seat: ReplicaId) -> Option<&Guest> {
        self.guests.get(seat)
    }

    /// Takes in the posts of the batch that `round` decided on, before that enters the log.
    pub fn on_batch(&mut self, cx: &mut Context, round: Round, batch: &Batch) {
        let requests = batch.summaries().iter().enumerate();
        let posts = requests.filter(|(_, request)| SignedPost::is_carried_by(request));
        let mut changed = None;
        for (index, _) in posts.take(POSTS_PER_BATCH_MAX) {
            let roster = match &changed {
                None => self.roster(),
                Some(Annex::Open(roster)) => Some(roster),
                Some(Annex::Ended(_)) => None,
            };
            if let Some((roster, signed)) =
                roster.zip(SignedPost::from_request(batch.request(index)))
                && let Some(place) = self.rules.admit(roster, &signed)
            {
                changed = Some(self.rules.apply(roster.clone(), place, signed.post));
            }
        }
        if let Some(annex) = changed {
            self.adopt(cx, round + 1, annex);
        }
    }

    /// The log is about to reach `round`, by a block or a jump, with this annex.
    pub fn adopt(&mut self, cx: &mut Context, round: Round, annex: Annex) {
        self.annexes.push(&mut cx.outbox, round, annex);
        self.has_news = true;
    }

    /// Keeps what a checkpoint that is about to be stored needs. Returns whether it has that.
    pub fn keep_for(&mut self, cx: &mut Context, checkpoint: &Checkpoint) -> bool {
        let (round, named) = (
            checkpoint.statement.ledger.round,
            checkpoint.statement.annex(),
        );
        named.is_none_or(|digest| self.annexes.keep_signed(&mut cx.outbox, round, digest))
    }

    fn seat_of(&self, key: &LinkKey) -> Option<ReplicaId> {
        let member = (self.rules.tenure.members.iter()).position(|it| it.1 == *key);
        let guest = self.guests.admitted.iter().find(|it| it.link_key == *key);
        (member.map(|seat| ReplicaId(seat as u16))).or(guest.map(|it| it.seat))
    }

    pub fn on_link_up(&mut self, cx: &mut Context, peer: ReplicaId) {
        self.guests.on_link_up(cx, peer);
        self.own
            .iter_mut()
            .for_each(|(_, due, _)| *due = Time::ZERO);
    }

    /// A newcomer has forgotten how far the log is. An idle log would never tell it again.
    pub fn on_guest_greeting(&mut self) {
        self.guests.tell_again();
    }

    /// Lets go of the leavers of which `is_spent` holds.
    pub fn release(&mut self, is_spent: impl Fn(ReplicaId) -> bool) {
        let departed = self
            .rules
            .tenure
            .charter()
            .map_or(&[][..], |it| &it.departed);
        for guest in (self.guests.admitted.iter()).filter(|it| it.is_leaver && is_spent(it.seat)) {
            let place = departed.iter().position(|(id, _)| *id == guest.id);
            self.released[place.expect("a leaver has departed")] = true;
        }
    }

    /// The members of the next epoch, as far as the log tells.
    fn successors(&self) -> Vec<(MemberId, LinkKey)> {
        match self.annexes.current() {
            Some(Annex::Ended(charter)) => (charter.members.iter())
                .map(|it| (it.id, it.contact.link_key))
                .collect(),
            _ => self.participants().map(|it| (it.id, it.link_key)).collect(),
        }
    }

    fn participants(&self) -> impl Iterator<Item = &Participant> {
        let attempt = self.roster().and_then(|roster| roster.attempt.as_ref());
        attempt.into_iter().flat_map(|it| &it.participants)
    }

    /// Admits the guests that the log names, and tells newcomers that it has reached `round`.
    pub fn host(&mut self, cx: &mut Context, round: Option<Round>) {
        if !cx.committee.contains(cx.me) {
            return;
        }
        if self.has_news || self.guests.admitted.iter().any(|it| it.is_leaver) {
            let (tenure, successors) = (&self.rules.tenure, self.successors());
            let newcomers = successors.into_iter().filter(|it| it.0 >= tenure.next_id());
            let departed = tenure.charter().into_iter().flat_map(|it| &it.departed);
            let leavers = departed
                .zip(&self.released)
                .map(|(who, gone)| (!gone).then_some(*who));
            self.has_news |= self.guests.admit(cx, newcomers, leavers);
        }
        if let Some(round) = round {
            self.guests.tell(cx, round);
        }
    }

    /// Gives newcomers each `latest` durable checkpoint, since they make none themselves.
    pub fn pass_on(&mut self, cx: &mut Context, latest: Option<&Checkpoint>) {
        if let Some(checkpoint) = latest {
            self.guests.pass_on(cx, checkpoint);
        }
    }

    /// Passes the handover on when it is time, given the `latest` durable checkpoint.
    pub fn hand_over(&mut self, cx: &mut Context, latest: Option<&Checkpoint>) {
        let is_last = |it: &&Checkpoint| it.statement.annex() == self.digest();
        let (Some(Annex::Ended(charter)), Some(checkpoint), Some(since)) = (
            self.annexes.current(),
            latest.filter(is_last),
            self.lingering,
        ) else {
            return;
        };
        if since.is_none() {
            let all = self.guests.followers().union(cx.peers().collect());
            cx.outbox.multicast(all, Message::EpochDone);
        }
        let since = since.unwrap_or(cx.now());
        let seats = (charter.members.iter()).filter_map(|it| self.seat_of(&it.contact.link_key));
        let mut awaited = seats.filter(|&seat| seat != cx.me && !self.done.contains(seat));
        let linger = match cx.committee.contains(cx.me) && awaited.next().is_some() {
            true => LINGER_MOST + cx.broadcast_times.patience(),
            false => LINGER_LEAST,
        };
        self.lingering = Some(Some(since));
        if cx.clock.has_come(since + linger) {
            let (checkpoint, charter) = (checkpoint.clone(), charter.clone());
            let chore = Chore::HandOver(Box::new(Handover {
                checkpoint,
                charter,
            }));
            cx.outbox.now(Action::Chore(Box::new(chore)));
            self.lingering = None;
        }
    }

    /// Whether the log may take another block.
    pub fn allows_blocks(&self) -> bool {
        !self.has_ended() || self.rules.settings.has(Flaw::DeliverPastEnd)
    }
}
