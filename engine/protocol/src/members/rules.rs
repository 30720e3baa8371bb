//! What each reconfiguration message does to the voting state. Every replica applies these rules to
//! the same messages in the same order, so all get the same voting state, and end the epoch at the
//! same block.
//!
//! **Why f cannot force a change.** An attempt begins only when a quorum of members' latest votes
//! are equal, and a quorum holds f+1 correct members. Votes are signed and numbered, so a faulty
//! proposer can neither make one up nor bring an old one back. The planted bug `few-votes` breaks this.
//!
//! **Why every new member has a share.** The epoch ends only when each participant has said that
//! it is ready, which a correct one does once its share is durable. The planted bug
//! `switch-unready` breaks this.
//!
//! **Why only the faulty are blamed.** A bad dealing is signed, and a false complaint too. A correct
//! participant's share key is zero only if it was dealt a bad share, and then it complains.
//!
//! **Why a lost disk holds nothing up.** A participant that cannot open its shares resigns, which
//! ends the attempt. That reveals nothing and blames only itself, and a faulty one could as well
//! have complained. It may do so after it was ready too, so that it does not begin the epoch without
//! a share. Before version 3 it may not, and a resignation is recorded as a false complaint.
//!
//! **Why reconfiguration states last.** Each message that counts makes a new one. A faulty member has
//! few steps to take and a bounded number of votes, so in the end it cannot take away the reconfiguration
//! state that a jump needs.
//!
//! **Why the key stays secret.** Only a participant's first dealing counts, whatever it deals after
//! a restart. A complaint reveals one exchange key, and ends the only attempt that uses it.

use super::{DkgVerifier, Membership, Transcript};
use crate::{Flaw, Settings};
use alea_wire::membership::{
    Attempt, Ballot, Body, EpochConfig, Failure, LaterVersion, Member, MemberId, ReconfigState,
};
use alea_wire::membership::{
    DEALING_BYTES_MAX, Misstep, Participant, PointKey, ReconfigMessage, SignedReconfigMessage,
    Step, Voting,
};
use alea_wire::{Version, address};

/// The point at infinity, compressed.
pub(super) const ZERO_KEY: PointKey = {
    let mut key = [0; _];
    key[0] = 0xc0;
    key
};

#[derive(Debug)]
pub(super) struct Rules {
    pub settings: Settings,
    pub membership: Membership,
    pub dkg_verifier: Box<dyn DkgVerifier>,
}

impl Rules {
    /// The voting state before the first message.
    pub fn empty(&self) -> Voting {
        Voting {
            votes: vec![(0, None); self.membership.members.len()],
            spent: vec![0; self.membership.members.len()],
            ..Voting::default()
        }
    }

    /// The sender's seat if it is a vote, or else its place in the attempt, if the message would count.
    pub fn place_of(&self, voting: &Voting, message: &ReconfigMessage) -> Option<usize> {
        if message.epoch != self.membership.epoch() {
            return None;
        }
        let is_valid = match &message.body {
            Body::Vote(ballot) => {
                let seat =
                    (self.membership.members.iter()).position(|it| it.1 == message.sender)?;
                let is_possible = match ballot {
                    Ballot::For(change) => self.membership.after(change).is_ok(),
                    Ballot::Withdraw => true,
                };
                let is_new = message.number > voting.votes.get(seat)?.0;
                let is_allowed = *voting.spent.get(seat)? < self.settings.limits.member_votes;
                return (is_new && is_allowed && is_possible).then_some(seat);
            }
            Body::Greeting(greeting) => greeting.addresses.iter().all(|it| address::is_valid(it)),
            Body::Dealing(dealing) => dealing.len() <= DEALING_BYTES_MAX,
            Body::Ready | Body::Complaint { .. } => true,
        };
        let step = message.body.step()?;
        let attempt = voting.attempt.as_ref()?;
        let may_repeat = message.body == Body::RESIGNATION && self.lets_the_ready_resign();
        let is_due = |it: &Participant| {
            it.link_key == message.sender && (it.next_step() == Some(step) || may_repeat)
        };
        let is_timely = message.number == voting.attempts && attempt.step() == Some(step);
        (attempt.participants.iter().position(is_due)).filter(|_| is_timely && is_valid)
    }

    /// Whether a participant that has lost its share since it was ready can still end the attempt.
    pub fn lets_the_ready_resign(&self) -> bool {
        self.settings.version >= Version::Three
    }

    /// Like [`Rules::place_of`], if its sender signed it.
    pub fn admit(&self, voting: &Voting, signed: &SignedReconfigMessage) -> Option<usize> {
        let (message, cluster) = (&signed.message, self.settings.parameters.cluster);
        let place = self.place_of(voting, message)?;
        let is_signed = (self.dkg_verifier).is_signed(
            &message.sender,
            &message.signed_bytes(cluster),
            &signed.signature,
        );
        is_signed.then_some(place)
    }

    /// The reconfiguration state after a message that [`Rules::admit`] has given `place`.
    pub fn apply(
        &self,
        mut voting: Voting,
        place: usize,
        message: ReconfigMessage,
    ) -> ReconfigState {
        if let Body::Vote(ballot) = message.body {
            self.count_vote(&mut voting, place, message.number, ballot);
            return ReconfigState::Open(voting);
        }
        let mut attempt = voting.attempt.take().expect("the message was admitted");
        let misstep = self.take_step(&mut attempt, voting.attempts, place, message.body);
        let ready = attempt.participants.iter().filter(|it| it.is_ready).count();
        let is_rash =
            self.settings.has(Flaw::SwitchUnready) && ready + 1 == attempt.participants.len();
        match misstep {
            Some((place, misstep)) => {
                let culprit = attempt.participants[place].id;
                voting.failure = Some(Failure { culprit, misstep });
            }
            None if attempt.step().is_none() || (is_rash && ready > 0) => {
                return ReconfigState::Ended(self.epoch_config(&voting, attempt));
            }
            None => voting.attempt = Some(attempt),
        }
        ReconfigState::Open(voting)
    }

    /// A quorum of equal votes uses up all votes, and replaces any attempt that is under way.
    fn count_vote(&self, voting: &mut Voting, seat: usize, number: u64, ballot: Ballot) {
        voting.votes[seat] = (number, Some(ballot.clone()));
        voting.spent[seat] += 1;
        let alike = (voting.votes.iter()).filter(|(_, vote)| vote.as_ref() == Some(&ballot));
        let needed = self.settings.parameters.committee.quorum();
        if alike.count() < needed - usize::from(self.settings.has(Flaw::FewVotes)) {
            return;
        }
        voting.votes.iter_mut().for_each(|(_, vote)| *vote = None);
        voting.spent.fill(0);
        (voting.attempt, voting.failure) = (None, None);
        if let Ballot::For(change) = ballot {
            let members = self
                .membership
                .after(&change)
                .expect("the vote was admitted");
            let participant = |(id, link_key)| Participant {
                id,
                link_key,
                greeting: None,
                dealing: None,
                is_ready: false,
            };
            voting.attempts += 1;
            voting.attempt = Some(Attempt {
                change,
                participants: members.into_iter().map(participant).collect(),
                keys: Vec::new(),
            });
        }
    }

    /// Returns whose fault ends the attempt, if one does.
    fn take_step(
        &self,
        attempt: &mut Attempt,
        number: u64,
        place: usize,
        body: Body,
    ) -> Option<(usize, Misstep)> {
        let participant = &mut attempt.participants[place];
        match body {
            Body::Vote(_) => {}
            Body::Greeting(greeting) => participant.greeting = Some(greeting),
            Body::Ready if attempt.keys[1 + place] == ZERO_KEY => {
                return Some((place, Misstep::BadDealing));
            }
            Body::Ready => participant.is_ready = true,
            Body::Dealing(dealing) => {
                participant.dealing = Some(dealing);
                if attempt.step() == Some(Step::Ready) {
                    match self.dkg_verifier.keys(&self.transcript(attempt, number)) {
                        Ok(keys) => attempt.keys = keys,
                        Err(dealer) => return Some((dealer, Misstep::BadDealing)),
                    }
                }
            }
            Body::RESIGNATION if self.settings.version >= Version::Three => {
                return Some((place, Misstep::LostSecret));
            }
            Body::Complaint { dealer, secret } => {
                let (transcript, dealer) = (self.transcript(attempt, number), usize::from(dealer));
                let is_just = dealer < transcript.dealings.len()
                    && self
                        .dkg_verifier
                        .upholds(&transcript, place, dealer, &secret);
                return Some(match is_just {
                    true => (dealer, Misstep::BadDealing),
                    false => (place, Misstep::FalseComplaint),
                });
            }
        }
        None
    }

    /// The record of an attempt in which all have greeted.
    pub fn transcript(&self, attempt: &Attempt, number: u64) -> Transcript {
        let all = || attempt.participants.iter();
        let keys = |it: &Participant| Some((it.link_key, it.greeting.as_ref()?.exchange_key));
        let dealings: Option<_> = all().map(|it| it.dealing.clone()).collect();
        Transcript {
            epoch: self.membership.epoch(),
            attempt: number,
            participants: all().filter_map(keys).collect(),
            dealings: dealings.unwrap_or_default(),
        }
    }

    /// The log decides this, and not the release that reads it: a change that an earlier release
    /// began must end alike at replicas that saw its end before and after their upgrade. Once a
    /// quorum has voted with a release that knows version 3, the others can order nothing alone.
    fn next_version(&self, voting: &Voting) -> LaterVersion {
        let knows = |vote: &&(u64, _)| vote.0 >= ReconfigMessage::lowest_vote(Version::Three);
        let is_known = voting.votes.iter().filter(knows).count()
            >= self.settings.parameters.committee.quorum();
        match is_known || self.settings.version >= Version::Three {
            true => LaterVersion::Three,
            false => LaterVersion::Two,
        }
    }

    fn epoch_config(&self, voting: &Voting, attempt: Attempt) -> EpochConfig {
        let (membership, change) = (&self.membership, &attempt.change);
        let present = self.settings.parameters.batch_bytes_max as u32;
        let batch_bytes_max = change.batch_bytes_max.unwrap_or(present);
        let ever = membership
            .epoch_config()
            .map_or(present, |it| it.batch_bytes_ever);
        let member = |(participant, &share_key): (&Participant, _)| Member {
            id: participant.id,
            contact: attempt.contact_of(participant).expect("all have greeted"),
            share_key,
        };
        let members = attempt.participants.iter().zip(&attempt.keys[1..]);
        let departed =
            (membership.members.iter().copied()).filter(|it| change.remove.contains(&it.0));
        EpochConfig {
            epoch: membership.epoch().next(),
            batch_bytes_max,
            batch_bytes_ever: ever.max(batch_bytes_max),
            next_id: MemberId(membership.next_id().0 + change.add.len() as u16),
            group_key: attempt.keys[0],
            version: self.next_version(voting),
            members: members.map(member).collect(),
            departed: departed.collect(),
        }
    }
}
