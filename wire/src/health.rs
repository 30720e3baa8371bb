//! Why a replica cannot order now.

// rkyv derives resolver types whose fields it leaves undocumented.
#![allow(missing_docs)]

use crate::MemberId;
use crate::client::Status;
use rkyv::{Archive, Deserialize, Serialize};

/// A reason why a replica cannot order a transaction now. It displays as one line.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Trouble {
    /// A read, write or sync of the log does not end.
    #[error("its disk has been stuck for {seconds} s")]
    StuckDisk {
        /// For how long it has not.
        seconds: u64,
    },
    /// Its disk is nearly full, so it writes nothing until there is room.
    #[error("its disk is full, with {} MiB free, and it waits for room", free >> 20)]
    DiskFull {
        /// The bytes that are left.
        free: u64,
    },
    /// Too few replicas can take part, as far as this one can tell.
    #[error("no quorum: ordering needs {needed} replicas, but {}", absent(*unreachable, *rejoining, *stuck))]
    NoQuorum {
        /// How many it takes.
        needed: u64,
        /// The peers that it has no link to.
        unreachable: MemberSet,
        /// The replicas that hold back their votes after losing their disks.
        rejoining: MemberSet,
        /// The replicas whose disks are stuck or full.
        stuck: MemberSet,
    },
    /// It lost its disk, and does not yet sign everything again.
    #[error("it is rejoining{}", match votes {
        true => ", and needs every peer up to finish",
        false => " after losing its disk, and does not sign yet",
    })]
    Rejoining {
        /// Whether it does sign for all the peers that it reaches.
        votes: bool,
    },
    /// Its log is too far behind for its votes to be of use.
    #[error("it is {rounds} rounds behind its peers")]
    Behind {
        /// How many rounds f+1 peers are ahead.
        rounds: u64,
    },
    /// Its application is so far behind that the replica waits for it.
    #[error("it has waited {seconds} s for its application")]
    SlowApplication {
        /// For how long it has waited.
        seconds: u64,
    },
    /// Its log is full of blocks that no checkpoint covers, so it signs no batches.
    #[error("its log is full, and has waited {seconds} s for a checkpoint")]
    NoCheckpoint {
        /// For how long it has waited for one.
        seconds: u64,
    },
    /// It has work, and none of that gets ordered.
    #[error("its work has waited {seconds} s without progress")]
    Stalled {
        /// For how long.
        seconds: u64,
    },
    /// It is yet to be voted in, or it was removed.
    #[error("it is not a member of the cluster")]
    NotAMember,
    /// It is a member, but has lost its share of the epoch's key.
    #[error("it has no share of this epoch's key, and only follows until the keys are renewed")]
    NoShare,
    /// So many peers refuse a batch that it proposed that its queue stands still.
    #[error(
        "its peers refuse a batch of its own: run the same application as they do, and renew the keys"
    )]
    Refused,
}

/// Members that a trouble names. It has no room for ids from 128 on, so those go unnamed.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemberSet(u128);

impl MemberSet {
    /// The members, by rising id.
    pub fn iter(self) -> impl Iterator<Item = MemberId> {
        let ids = 0..u128::BITS as u16;
        ids.filter(move |id| self.0 >> id & 1 == 1).map(MemberId)
    }
}

impl FromIterator<MemberId> for MemberSet {
    fn from_iter<I: IntoIterator<Item = MemberId>>(members: I) -> Self {
        let bit = |id: MemberId| 1u128.checked_shl(id.0.into()).unwrap_or(0);
        Self(members.into_iter().fold(0, |set, id| set | bit(id)))
    }
}

impl Trouble {
    /// Every [`Trouble::name`], causes before their effects.
    pub const NAMES: &[&str] = &[
        "stuck_disk",
        "disk_full",
        "not_a_member",
        "no_share",
        "no_quorum",
        "rejoining",
        "behind",
        "slow_application",
        "no_checkpoint",
        "refused",
        "stalled",
    ];

    /// The name in logs, metrics and JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::StuckDisk { .. } => "stuck_disk",
            Self::DiskFull { .. } => "disk_full",
            Self::NoQuorum { .. } => "no_quorum",
            Self::Rejoining { .. } => "rejoining",
            Self::Behind { .. } => "behind",
            Self::SlowApplication { .. } => "slow_application",
            Self::NoCheckpoint { .. } => "no_checkpoint",
            Self::Stalled { .. } => "stalled",
            Self::NotAMember => "not_a_member",
            Self::NoShare => "no_share",
            Self::Refused => "refused",
        }
    }
}

impl Status {
    /// Why the replica says that it cannot order now, causes first and one of each kind. None means
    /// that it can.
    pub fn troubles(&self) -> Vec<Trouble> {
        // A faulty replica may list any number, in any order.
        let named = |name: &&str| self.troubles.iter().find(|it| it.name() == *name);
        Trouble::NAMES.iter().filter_map(named).copied().collect()
    }
}

fn absent(unreachable: MemberSet, rejoining: MemberSet, stuck: MemberSet) -> String {
    let absent = [
        describe(unreachable, "is unreachable", "are unreachable"),
        describe(rejoining, "is rejoining", "are rejoining"),
        describe(
            stuck,
            "has a stuck or full disk",
            "have stuck or full disks",
        ),
    ];
    match Vec::from_iter(absent.into_iter().flatten()) {
        // A set has no room for high ids.
        absent if absent.is_empty() => "too many are absent".into(),
        absent => absent.join(" and "),
    }
}

fn describe(replicas: MemberSet, one: &str, many: &str) -> Option<String> {
    let ids = Vec::from_iter(replicas.iter().map(|id| id.to_string())).join(", ");
    match replicas.iter().count() {
        0 => None,
        1 => Some(format!("replica {ids} {one}")),
        _ => Some(format!("replicas {ids} {many}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame::Control;

    fn set(ids: &[u16]) -> MemberSet {
        ids.iter().copied().map(MemberId).collect()
    }

    #[test]
    fn every_trouble_reads_back_from_a_status() {
        let troubles = [
            Trouble::StuckDisk { seconds: 7 },
            Trouble::DiskFull { free: 0 },
            Trouble::NotAMember,
            Trouble::NoShare,
            Trouble::NoQuorum {
                needed: 5,
                unreachable: set(&[0, 127, 128, u16::MAX]),
                rejoining: set(&[3]),
                stuck: set(&[]),
            },
            Trouble::Rejoining { votes: true },
            Trouble::Behind { rounds: 900 },
            Trouble::SlowApplication { seconds: 6 },
            Trouble::NoCheckpoint { seconds: 8 },
            Trouble::Refused,
            Trouble::Stalled { seconds: 11 },
        ];
        let status = Status {
            troubles: troubles.iter().rev().chain(&troubles).copied().collect(),
            ..Status::default()
        };
        let status = Status::from_archive(&status.to_archive()).unwrap();
        assert_eq!(status.troubles(), troubles);
        assert_eq!(troubles.map(Trouble::name), Trouble::NAMES);
        assert_eq!(
            troubles[4].to_string(),
            "no quorum: ordering needs 5 replicas, but replicas 0, 127 are unreachable and replica 3 is rejoining"
        );
        assert_eq!(Status::default().troubles(), []);
    }
}
