//! The reconfiguration state: what a log's reconfiguration messages add up to.
//!
//! A replica that jumps needs it, so once there is one, checkpoints sign its hash, in their
//! [supplement](crate::supplement).

use crate::membership::{ADDED_MAX, DEALING_BYTES_MAX};
use crate::membership::{
    Ballot, Change, Contact, EpochConfig, Greeting, LinkKey, MemberId, PointKey,
};
use crate::{Committee, Digest, Stored};
use rkyv::{Archive, Deserialize, Serialize};

#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum ReconfigState {
    /// The epoch goes on.
    Open(Voting),
    /// The epoch has ended, and this one follows.
    Ended(EpochConfig),
}

/// The votes of an epoch, and the change that is under way.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, Default, PartialEq, Eq)]
pub struct Voting {
    /// Per seat, the number of its last vote, and that vote if it still stands.
    pub votes: Vec<(u64, Option<Ballot>)>,
    /// Per seat, how many of its votes have counted since a quorum last agreed.
    pub spent: Vec<u16>,
    /// How many attempts were begun, and so the number of the latest.
    pub attempts: u64,
    pub attempt: Option<Attempt>,
    /// What ended the latest attempt, if a fault did.
    pub failure: Option<Failure>,
}

/// One try at making the next epoch's key.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Attempt {
    pub change: Change,
    /// The members of the next epoch, by rising id.
    pub participants: Vec<Participant>,
    /// Once all have dealt: the group key, and then each one's share key.
    pub keys: Vec<PointKey>,
}

#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Participant {
    pub id: MemberId,
    pub link_key: LinkKey,
    pub greeting: Option<Greeting>,
    pub dealing: Option<Vec<u8>>,
    pub is_ready: bool,
}

/// What each participant sends in turn. A step begins when all have taken the one before.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Greeting,
    Dealing,
    Ready,
}

#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure {
    pub culprit: MemberId,
    pub misstep: Misstep,
}

#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Misstep {
    BadDealing,
    FalseComplaint,
    /// It said that it has lost the secret that its shares were sealed to.
    LostSecret,
}

impl Misstep {
    /// The name in logs and JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::BadDealing => "bad_dealing",
            Self::FalseComplaint => "false_complaint",
            Self::LostSecret => "lost_secret",
        }
    }
}

impl Participant {
    /// The first step that it has not taken.
    pub fn next_step(&self) -> Option<Step> {
        match (&self.greeting, &self.dealing, self.is_ready) {
            (None, ..) => Some(Step::Greeting),
            (_, None, _) => Some(Step::Dealing),
            (.., is_ready) => (!is_ready).then_some(Step::Ready),
        }
    }
}

impl Attempt {
    /// How the next epoch config lists `participant`, once that has greeted. A learner has the
    /// addresses that were voted for, whatever it says.
    pub fn contact_of(&self, participant: &Participant) -> Option<Contact> {
        let (link_key, greeting) = (participant.link_key, participant.greeting.as_ref()?);
        let voted = self.change.add.iter().find(|it| it.link_key == link_key);
        let addresses = voted
            .map_or(&greeting.addresses, |it| &it.addresses)
            .clone();
        Some(Contact {
            link_key,
            addresses,
        })
    }

    /// The step that it waits for, unless all are ready.
    pub fn step(&self) -> Option<Step> {
        let steps = self.participants.iter().filter_map(Participant::next_step);
        steps.min()
    }
}

impl Stored for Voting {}
impl Stored for ReconfigState {}

impl ReconfigState {
    /// The largest one in an epoch of `committee`: every vote, and every dealing.
    pub fn bytes_max(committee: Committee) -> usize {
        let participants = committee.size() + ADDED_MAX;
        (committee.size() + 1) * (ADDED_MAX << 10) + participants * (DEALING_BYTES_MAX + 2048)
    }

    pub fn digest(&self) -> Digest {
        match self {
            Self::Open(voting) => Digest(blake3::derive_key("alea v2 roster", &voting.to_stored())),
            Self::Ended(epoch_config) => epoch_config.digest(),
        }
    }

    /// Roughly its size, for budgets: its dealings, and a kibibyte for each replica that it lists.
    pub fn weight(&self) -> usize {
        let voting = match self {
            Self::Open(voting) => voting,
            Self::Ended(epoch_config) => return epoch_config.members.len() << 10,
        };
        let ballots = voting.votes.iter().map(|vote| match &vote.1 {
            Some(Ballot::For(change)) => change.add.len() << 10,
            _ => 0,
        });
        let participants = voting.attempt.iter().flat_map(|it| &it.participants);
        let dealings = participants.map(|it| 1024 + it.dealing.as_ref().map_or(0, Vec::len));
        ballots.chain(dealings).sum()
    }
}
