//! Who takes part, how many of them make a threshold, and what they must agree on beforehand.

use crate::limits::{self, REPLICAS_MAX};
use crate::{ClusterId, ReplicaId, Round};
use crate::{WindowKind, WindowShape};
use rkyv::{Archive, Deserialize, Serialize};
use std::{fmt, str::FromStr};

/// The N replicas of a cluster, and the thresholds that follow from N.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Committee {
    size: u16,
    turn_window: u16,
}

impl Committee {
    /// A committee of `size` replicas, if that is from 1 to [`REPLICAS_MAX`].
    pub fn new(size: usize) -> Option<Self> {
        (1..=REPLICAS_MAX).contains(&size).then_some(Self {
            size: size as u16,
            turn_window: limits::TURN_WINDOW as u16,
        })
    }

    /// The same with a narrower turn window, of at least one turn. Only simulations have one.
    pub fn with_turn_window(self, turns: u64) -> Self {
        let turn_window = turns.clamp(1, limits::TURN_WINDOW) as u16;
        Self {
            turn_window,
            ..self
        }
    }

    /// One of another size, with the same windows.
    pub fn resized(self, size: usize) -> Option<Self> {
        Some(Self::new(size)?.with_turn_window(self.turn_window()))
    }

    /// Its [`limits::TURN_WINDOW`].
    pub fn turn_window(self) -> u64 {
        self.turn_window.into()
    }

    /// Its [`limits::SLOT_WINDOW`].
    pub fn slot_window(self) -> u64 {
        limits::SLOT_WINDOW.min(self.turn_window())
    }

    /// N.
    pub fn size(self) -> usize {
        self.size.into()
    }

    /// f: how many replicas may lie or fail.
    pub fn faulty(self) -> usize {
        (self.size() - 1) / 3
    }

    /// f+1: any set this large holds a correct replica.
    pub fn one_correct(self) -> usize {
        self.faulty() + 1
    }

    /// 2f+1: any set this large holds f+1 correct replicas.
    pub fn mostly_correct(self) -> usize {
        2 * self.faulty() + 1
    }

    /// ceil((N+f+1)/2): any two sets this large share a correct replica. It is the threshold of
    /// the cluster's key, and equals 2f+1 only when N = 3f+1.
    pub fn quorum(self) -> usize {
        (self.size() + self.faulty() + 1).div_ceil(2)
    }

    /// N-f: the most replicas that can be waited for.
    pub fn all_correct(self) -> usize {
        self.size() - self.faulty()
    }

    /// The highest value that f+1 of `claims` reach, and so one correct replica, if each is of
    /// another replica. None if there are not that many.
    pub fn vouched<T: Ord>(self, claims: impl IntoIterator<Item = T>) -> Option<T> {
        let mut claims = Vec::from_iter(claims);
        claims.sort_unstable();
        claims.into_iter().nth_back(self.faulty())
    }

    /// Given a replica's distances to its peers, that to the last one that it needs for a quorum.
    pub fn nearest_quorum<T: Ord>(self, distances: impl IntoIterator<Item = T>) -> Option<T> {
        let mut distances = Vec::from_iter(distances);
        distances.sort_unstable();
        distances.into_iter().nth(self.quorum().checked_sub(2)?)
    }

    /// Whether `replica` is a member.
    pub fn contains(self, replica: ReplicaId) -> bool {
        replica.0 < self.size
    }

    /// Every member, in order.
    pub fn replicas(self) -> impl Iterator<Item = ReplicaId> + Clone + use<> {
        (0..self.size).map(ReplicaId)
    }

    /// The queue that `round` decides on.
    pub fn queue_of(self, round: Round) -> ReplicaId {
        ReplicaId((round.0 % u64::from(self.size)) as u16)
    }

    /// The number of rounds in `turns` turns.
    pub fn rounds_in(self, turns: u64) -> u64 {
        turns * u64::from(self.size)
    }

    /// How many rounds, from its first undelivered one, a replica takes part in.
    pub fn round_window(self) -> u64 {
        self.rounds_in(self.turn_window())
    }
}

/// A set of replicas.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplicaSet(u128);

impl ReplicaSet {
    /// Adds a member of a committee. Returns whether it is new to the set.
    pub fn insert(&mut self, replica: ReplicaId) -> bool {
        let new = !self.contains(replica);
        self.0 |= 1 << replica.0;
        new
    }

    /// Removes a member of a committee. Returns whether it was in the set.
    pub fn remove(&mut self, replica: ReplicaId) -> bool {
        let present = self.contains(replica);
        self.0 &= !(1 << replica.0);
        present
    }

    /// Whether a member of a committee is in the set.
    pub fn contains(self, replica: ReplicaId) -> bool {
        self.0 >> replica.0 & 1 == 1
    }

    /// The number of replicas in the set.
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether the set is empty.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The replicas in either set.
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// The replicas in the set, in order.
    pub fn iter(self) -> impl Iterator<Item = ReplicaId> + Clone {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let lowest = (rest != 0).then(|| ReplicaId(rest.trailing_zeros() as u16))?;
            rest &= rest - 1;
            Some(lowest)
        })
    }
}

impl FromIterator<ReplicaId> for ReplicaSet {
    fn from_iter<I: IntoIterator<Item = ReplicaId>>(replicas: I) -> Self {
        Self(replicas.into_iter().fold(0, |set, id| set | 1 << id.0))
    }
}

/// Which variant of the protocol a cluster runs. Logs store it, so its variants keep their order.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Preset {
    /// Fixed coins in the first two steps, concurrent rounds and adaptive batches.
    #[default]
    Fast,
    /// The protocol as published: none of the three.
    Paper,
}

impl fmt::Display for Preset {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Fast => "fast",
            Self::Paper => "paper",
        })
    }
}

impl FromStr for Preset {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "fast" => Ok(Self::Fast),
            "paper" => Ok(Self::Paper),
            _ => Err(format!("unknown preset {text:?}: use fast or paper")),
        }
    }
}

/// What all replicas of a cluster must have in common, besides their keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parameters {
    /// The cluster's name.
    pub cluster: ClusterId,
    /// Its replicas.
    pub committee: Committee,
    /// Its variant of the protocol.
    pub preset: Preset,
    /// W: how many ordered requests replicas remember.
    pub window: u64,
    /// How many keyed requests they remember: [`limits::KEYED_WINDOW`], except in tests.
    pub keyed_window: u64,
    /// The largest encoded batch.
    pub batch_bytes_max: usize,
}

impl Parameters {
    /// The most requests in a batch.
    pub fn batch_requests_max(&self) -> usize {
        self.batch_bytes_max / limits::BATCH_BYTES_PER_REQUEST
    }

    /// For how many slots of a queue, from its first undelivered one, a batch of this size is
    /// accepted. Small batches come faster, and all of them together weigh less than a large one.
    pub fn slot_window(&self, batch_bytes: usize) -> u64 {
        let small = batch_bytes <= self.batch_bytes_max / limits::TURN_WINDOW as usize;
        if small {
            self.committee.turn_window()
        } else {
            self.committee.slot_window()
        }
    }

    /// How many requests may be ordered after a request's anchor before it expires: W/2.
    pub fn anchor_lifetime(&self) -> u64 {
        self.window / 2
    }

    /// The shape of a deduplication window.
    pub fn shape(&self, kind: WindowKind) -> WindowShape {
        WindowShape::new([self.window, self.keyed_window][kind])
    }
}
