//! What a driver tells a replica of its epoch, and the work that it does for a change.

use alea_wire::membership::{ADDED_MAX, Change, Contact, Epoch, EpochConfig, Handover};
use alea_wire::membership::{LinkKey, MemberId, PointKey};
use alea_wire::{Round, limits};
use std::fmt;
use std::sync::Arc;

/// What all replicas know alike of an epoch, besides its [`Parameters`](alea_wire::Parameters).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    /// The members, by seat.
    pub members: Vec<(MemberId, LinkKey)>,
    /// The handovers that led here, one for each earlier epoch.
    pub handovers: Vec<Arc<Handover>>,
}

/// What a replica is in an epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// A member with its share.
    Voter,
    /// A member whose share is lost. It follows the log, and takes part in the next ceremony.
    Observer,
    /// No member yet. It follows the log once a change that adds it is under way.
    Learner,
    /// A member of the epoch before, which only answers those who lack the end of that.
    Outgoing,
}

/// One replica's place in an epoch.
pub struct Enrolment {
    /// The epoch.
    pub membership: Membership,
    /// The replica's key.
    pub link_key: LinkKey,
    /// What it is there.
    pub status: Status,
    /// The reconfiguration states that its log holds.
    pub reconfigs: Vec<(Round, Vec<u8>)>,
    /// The cryptography that the rules need.
    pub dkg_verifier: Box<dyn DkgVerifier>,
}

/// The public record of one attempt's key ceremony.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transcript {
    /// The epoch that it is held in.
    pub epoch: Epoch,
    /// The number of the attempt.
    pub attempt: u64,
    /// Each participant's link key and exchange key.
    pub participants: Vec<(LinkKey, [u8; 32])>,
    /// Each one's dealing, once all have dealt.
    pub dealings: Vec<Vec<u8>>,
}

/// Checks that every replica makes alike, at the same point of the log.
pub trait DkgVerifier: fmt::Debug {
    /// Whether the holder of `key` signed `message`.
    fn is_signed(&self, key: &LinkKey, message: &[u8], signature: &[u8; 64]) -> bool;

    /// The group key and the share keys that the dealings add up to, or else the place of a dealer
    /// whose dealing anyone can see to be bad.
    fn keys(&self, transcript: &Transcript) -> Result<Vec<PointKey>, usize>;

    /// Whether `secret` is the exchange secret of `accuser`, and shows that its share from `dealer`
    /// is bad.
    fn upholds(
        &self,
        transcript: &Transcript,
        accuser: usize,
        dealer: usize,
        secret: &[u8; 32],
    ) -> bool;
}

/// Work with this replica's secrets or files. Each but the last ends in a signed reconfiguration
/// message, which the driver hands in as [`Event::Reconfig`](crate::Event::Reconfig). After a restart
/// it may be asked again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReconfigTask {
    /// Make an exchange key for this attempt, durably, unless there is one. Send a greeting.
    Greet(u64),
    /// Send the dealing of the participant in this place.
    Deal(Transcript, usize),
    /// Open the shares of the participant in this place. Send a complaint, or a resignation if the
    /// exchange secret is lost. Or else store their sum durably,
    /// wait until the application has reached this position, and say that it is ready.
    Finish(Transcript, usize, u64),
    /// Store this, and start again in the epoch that it begins.
    HandOver(Box<Handover>),
}

impl Membership {
    /// Its number.
    pub fn epoch(&self) -> Epoch {
        Epoch(self.handovers.len() as u32)
    }

    /// None in the first epoch.
    pub fn epoch_config(&self) -> Option<&EpochConfig> {
        self.handovers.last().map(|handover| &handover.epoch_config)
    }

    /// The id that the next new member gets.
    pub fn next_id(&self) -> MemberId {
        (self.epoch_config()).map_or(MemberId(self.members.len() as u16), |it| it.next_id)
    }

    /// Everyone who was ever removed.
    pub fn former(&self) -> impl Iterator<Item = (MemberId, LinkKey)> {
        (self.handovers.iter()).flat_map(|handover| handover.epoch_config.departed.iter().copied())
    }

    /// The next epoch's members, or why the change cannot be made.
    pub fn after(&self, change: &Change) -> Result<Vec<(MemberId, LinkKey)>, String> {
        let Change { add, remove, .. } = change;
        let require = |holds: bool, reason: &str| holds.then_some(()).ok_or(reason.to_owned());
        let sizes = limits::BATCH_BYTES_LOWEST..=limits::BATCH_BYTES_HIGHEST;
        let is_size = |bytes: u32| sizes.contains(&(bytes as usize));
        require(
            change.batch_bytes_max.is_none_or(is_size),
            "batch_bytes_max must be from 2MiB to 512MiB",
        )?;
        require(add.len() <= ADDED_MAX, "one change adds at most 16 members")?;
        require(
            self.members.len() + add.len() <= limits::REPLICAS_MAX,
            "the present members and the new ones are more than 128 together, so remove some first",
        )?;
        require(
            usize::from(self.next_id().0) + add.len() < u16::MAX.into()
                && self.epoch() < Epoch::LAST,
            "the cluster has used up its member ids or its epochs",
        )?;
        require(add.iter().all(Contact::is_valid), "an address is malformed")?;
        require(remove.is_sorted_by(|a, b| a < b), "an id is named twice")?;
        let is_member = |id: &MemberId| self.members.iter().any(|member| member.0 == *id);
        if let Some(id) = remove.iter().find(|id| !is_member(id)) {
            return Err(format!("there is no member {id} in epoch {}", self.epoch()));
        }
        let mut members = self.members.clone();
        for (contact, id) in add.iter().zip(self.next_id().0..) {
            let mut known = members.iter().copied().chain(self.former());
            if let Some((owner, _)) = known.find(|known| known.1 == contact.link_key) {
                return Err(format!(
                    "a new member has the key of member {owner}, and no key is ever used twice"
                ));
            }
            drop(known);
            members.push((MemberId(id), contact.link_key));
        }
        members.retain(|(id, _)| !remove.contains(id));
        require(!members.is_empty(), "no member would be left")?;
        Ok(members)
    }
}
