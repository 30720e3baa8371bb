//! Changing members and keys: the votes, the key ceremony, and the end of the epoch.
//!
//! One [`Replica`](crate::Replica) lives for one epoch. [`rules`] says at which block that ends.
//! The replica delivers nothing after that block, so later decisions are void. The checkpoint of
//! that block names the next epoch config as its reconfiguration state, and the two together are the
//! *handover*.
//!
//! **Why a handover forms.** Nobody leaves the epoch without one. Until then the correct members
//! are a quorum, all reach the last block as they would any other, and their logs stand still there.
//!
//! **Why the next epoch can begin.** f+1 correct members signed the handover, so they hold the last
//! state. Each is a member or an outgoing member in the next epoch, and gives the handover to whoever
//! asks. A new member that lacks that state signs nothing until it has jumped to it. The planted bug
//! `deliver-past-end` lets the old epoch go on, and `vote-when-stale` lets such a member vote.
//!
//! **Why no history is lost.** Outgoing members are admitted for one epoch only, so the old blocks must
//! not rest with them. Everyone is ready only once it has those, except learners if they are at most
//! f. So f+1 correct members of each epoch begin it with the history up to where they were ready.
//! The blocks after that may rest with outgoing members, and none is let go until the others lack
//! the gap's end too. But one may have left already, so the next change cannot wait for its answer
//! without bound. Those last blocks are lost if every member skipped them, and their holders stay
//! out of reach until that change is made.

mod enrolment;
mod membership_status;
mod non_members;
mod reconfigs;
mod rules;
mod submission;
#[cfg(test)]
mod tests;

pub use enrolment::{DkgVerifier, Enrolment, Membership, ReconfigTask, Status, Transcript};
pub use membership_status::MembershipStatus;
pub use non_members::NonMember;
pub(crate) use submission::Parcel;

use crate::context::Context;
use crate::{Action, Flaw, Time};
use alea_wire::membership::{Handover, LinkKey, MemberId, ReconfigState};
use alea_wire::membership::{
    Participant, RECONFIGS_PER_BATCH_MAX, SignedReconfigMessage, Step, Voting,
};
use alea_wire::peer::Message;
use alea_wire::{Batch, Checkpoint, Committee, Digest, ReplicaId, ReplicaSet, Round};
use non_members::NonMembers;
use reconfigs::ReconfigStates;
use rules::Rules;
use std::collections::BTreeMap;
use std::time::Duration;
use submission::Topic;

/// With the handover in hand, it stays so that others can reach the end without a jump: at least
/// the first of these, and until all of the next epoch are done, but at most the second.
const LINGER_LEAST: Duration = Duration::from_millis(10);
const LINGER_MOST: Duration = Duration::from_millis(400);

#[derive(Debug)]
pub(crate) struct Members {
    rules: Rules,
    link_key: LinkKey,
    status: Status,
    reconfigs: ReconfigStates,
    /// The voting state while there is no reconfiguration state.
    empty: Voting,
    non_members: NonMembers,
    /// Per outgoing member, whether this replica needs nothing more of it.
    released: Vec<bool>,
    /// The attempt and step that the log is at, and the outbox's mark that their task waits for
    /// until it is given.
    step: Option<((u64, Step), Option<u64>)>,
    /// Its own messages that do not count yet, each with the time to send it again, and whether it
    /// was sent before.
    own: Vec<(SignedReconfigMessage, Time, bool)>,
    /// When each peer's next message of each kind is attended to.
    rests: BTreeMap<(ReplicaId, Topic), Time>,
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
        let signed = latest.and_then(|it| it.statement.reconfig());
        let outgoing = (enrolment.membership.epoch_config()).map_or(0, |it| it.departed.len());
        let rules = Rules {
            settings: cx.settings,
            membership: enrolment.membership,
            dkg_verifier: enrolment.dkg_verifier,
        };
        Self {
            link_key: enrolment.link_key,
            status: enrolment.status,
            reconfigs: ReconfigStates::new(&enrolment.reconfigs, end, signed),
            empty: rules.empty(),
            non_members: NonMembers::default(),
            released: vec![false; outgoing],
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
    fn voting(&self) -> Option<&Voting> {
        match self.reconfigs.current() {
            None => Some(&self.empty),
            Some(ReconfigState::Open(voting)) => Some(voting),
            Some(ReconfigState::Ended(_)) => None,
        }
    }

    pub fn has_ended(&self) -> bool {
        self.voting().is_none()
    }

    /// The hash that a statement of the log's end carries.
    pub fn digest(&self) -> Option<Digest> {
        self.reconfigs.digest()
    }

    pub fn non_member(&self, seat: ReplicaId) -> Option<&NonMember> {
        self.non_members.get(seat)
    }

    /// Takes in the reconfiguration messages of the batch that `round` decided on, before that enters
    /// the log.
    pub fn on_batch(&mut self, cx: &mut Context, round: Round, batch: &Batch) {
        let requests = batch.summaries().iter().enumerate();
        let messages =
            requests.filter(|(_, request)| SignedReconfigMessage::is_carried_by(request));
        let mut changed = None;
        for (index, _) in messages.take(RECONFIGS_PER_BATCH_MAX) {
            let voting = match &changed {
                None => self.voting(),
                Some(ReconfigState::Open(voting)) => Some(voting),
                Some(ReconfigState::Ended(_)) => None,
            };
            if let Some((voting, signed)) =
                voting.zip(SignedReconfigMessage::from_request(batch.request(index)))
                && let Some(place) = self.rules.admit(voting, &signed)
            {
                changed = Some(self.rules.apply(voting.clone(), place, signed.message));
            }
        }
        if let Some(reconfig) = changed {
            self.adopt(cx, round + 1, reconfig);
        }
    }

    /// The log is about to reach `round`, by a block or a jump, with this reconfiguration state.
    pub fn adopt(&mut self, cx: &mut Context, round: Round, reconfig: ReconfigState) {
        self.reconfigs.push(cx, round, reconfig);
        self.has_news = true;
    }

    /// Keeps what a checkpoint that is about to be stored needs. Returns whether it has that.
    pub fn keep_for(&mut self, cx: &mut Context, checkpoint: &Checkpoint) -> bool {
        let (round, named) = (
            checkpoint.statement.ledger.round,
            checkpoint.statement.reconfig(),
        );
        named.is_none_or(|digest| self.reconfigs.keep_signed(&mut cx.outbox, round, digest))
    }

    fn seat_of(&self, key: &LinkKey) -> Option<ReplicaId> {
        let member = (self.rules.membership.members.iter()).position(|it| it.1 == *key);
        let non_member = self
            .non_members
            .admitted
            .iter()
            .find(|it| it.link_key == *key);
        (member.map(|seat| ReplicaId(seat as u16))).or(non_member.map(|it| it.seat))
    }

    pub fn on_link_up(&mut self, cx: &mut Context, peer: ReplicaId) {
        self.non_members.on_link_up(cx, peer);
        self.own
            .iter_mut()
            .for_each(|(_, due, _)| *due = Time::ZERO);
    }

    /// A learner has forgotten how far the log is. An idle log would never tell it again.
    pub fn on_non_member_greeting(&mut self) {
        self.non_members.tell_again();
    }

    /// Lets go of the outgoing members of which `is_spent` holds.
    pub fn release(&mut self, is_spent: impl Fn(ReplicaId) -> bool) {
        let departed = self
            .rules
            .membership
            .epoch_config()
            .map_or(&[][..], |it| &it.departed);
        for non_member in
            (self.non_members.admitted.iter()).filter(|it| it.is_outgoing && is_spent(it.seat))
        {
            let place = departed.iter().position(|(id, _)| *id == non_member.id);
            self.released[place.expect("an outgoing member has departed")] = true;
        }
    }

    /// The members of the next epoch, as far as the log tells.
    fn successors(&self) -> Vec<(MemberId, LinkKey)> {
        match self.reconfigs.current() {
            Some(ReconfigState::Ended(epoch_config)) => (epoch_config.members.iter())
                .map(|it| (it.id, it.contact.link_key))
                .collect(),
            _ => self.participants().map(|it| (it.id, it.link_key)).collect(),
        }
    }

    fn participants(&self) -> impl Iterator<Item = &Participant> {
        let attempt = self.voting().and_then(|voting| voting.attempt.as_ref());
        attempt.into_iter().flat_map(|it| &it.participants)
    }

    /// Whether this replica may be ready for the next epoch before it has fetched the old blocks.
    pub fn may_join_with_gap(&self) -> bool {
        let is_new = |it: &&Participant| it.id >= self.rules.membership.next_id();
        let learners = self.participants().filter(is_new).count();
        let next = Committee::new(self.participants().count());
        self.status == Status::Learner && next.is_some_and(|it| learners <= it.faulty())
    }

    /// Admits the non-members that the log names, and tells learners that it has reached `round`.
    pub fn host(&mut self, cx: &mut Context, round: Option<Round>) {
        if !cx.committee.contains(cx.me) {
            return;
        }
        if self.has_news || self.non_members.admitted.iter().any(|it| it.is_outgoing) {
            let (membership, successors) = (&self.rules.membership, self.successors());
            let learners = successors
                .into_iter()
                .filter(|it| it.0 >= membership.next_id());
            let departed = membership
                .epoch_config()
                .into_iter()
                .flat_map(|it| &it.departed);
            let outgoing = departed
                .zip(&self.released)
                .map(|(who, gone)| (!gone).then_some(*who));
            self.has_news |= self.non_members.admit(cx, learners, outgoing);
        }
        if let Some(round) = round {
            self.non_members.tell(cx, round);
        }
    }

    /// Gives learners each `latest` durable checkpoint, since they make none themselves.
    pub fn pass_on(&mut self, cx: &mut Context, latest: Option<&Checkpoint>) {
        if let Some(checkpoint) = latest {
            self.non_members.pass_on(cx, checkpoint);
        }
    }

    /// Passes the handover on when it is time, given the `latest` durable checkpoint.
    pub fn hand_over(&mut self, cx: &mut Context, latest: Option<&Checkpoint>) {
        let is_last = |it: &&Checkpoint| it.statement.reconfig() == self.digest();
        let (Some(ReconfigState::Ended(epoch_config)), Some(checkpoint), Some(since)) = (
            self.reconfigs.current(),
            latest.filter(is_last),
            self.lingering,
        ) else {
            return;
        };
        if since.is_none() {
            let all = self.non_members.followers().union(cx.peers().collect());
            cx.outbox.multicast(all, Message::EpochDone);
        }
        let since = since.unwrap_or(cx.now());
        let seats =
            (epoch_config.members.iter()).filter_map(|it| self.seat_of(&it.contact.link_key));
        let mut awaited = seats.filter(|&seat| seat != cx.me && !self.done.contains(seat));
        let linger = match cx.committee.contains(cx.me) && awaited.next().is_some() {
            true => LINGER_MOST + cx.broadcast_times.patience(),
            false => LINGER_LEAST,
        };
        self.lingering = Some(Some(since));
        if cx.clock.has_come(since + linger) {
            let (checkpoint, epoch_config) = (checkpoint.clone(), epoch_config.clone());
            let task = ReconfigTask::HandOver(Box::new(Handover {
                checkpoint,
                epoch_config,
            }));
            cx.outbox.now(Action::ReconfigTask(Box::new(task)));
            self.lingering = None;
        }
    }

    /// Whether the log may take another block.
    pub fn allows_blocks(&self) -> bool {
        !self.has_ended() || self.rules.settings.has(Flaw::DeliverPastEnd)
    }
}
