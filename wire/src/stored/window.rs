//! The deduplication windows: the ids and positions of the latest ordered requests.

use crate::limits::WINDOW_GROUP_MAX;
use crate::{Digest, Entry, Stored, chain};
use rkyv::{Archive, Deserialize, Serialize};
use std::ops::{Index, IndexMut, Range};
use std::sync::Arc;

/// One of the two windows.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WindowKind {
    /// The last W requests.
    Requests,
    /// The last [keyed](crate::Request::is_keyed) requests, which no others can push out. It is
    /// empty before version 3.
    Keyed,
}

impl WindowKind {
    /// Both, in the order in which an array of two holds them.
    pub const ALL: [Self; 2] = [Self::Requests, Self::Keyed];
}

impl<T> Index<WindowKind> for [T; 2] {
    type Output = T;

    fn index(&self, kind: WindowKind) -> &T {
        &self[kind as usize]
    }
}

impl<T> IndexMut<WindowKind> for [T; 2] {
    fn index_mut(&mut self, kind: WindowKind) -> &mut T {
        &mut self[kind as usize]
    }
}

/// The groups of each window, none empty, as [`WindowShape::groups`] numbers them.
pub type Windows = [Vec<Arc<WindowGroup>>; 2];

/// How a window is cut into groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WindowShape {
    /// How many requests it remembers.
    pub size: u64,
    /// How many a full group holds.
    pub group: u64,
}

impl WindowShape {
    pub(crate) fn new(size: u64) -> Self {
        let group = (size / 4).clamp(1, WINDOW_GROUP_MAX);
        Self { size, group }
    }

    /// The groups that hold the window once `count` requests have entered it.
    pub fn groups(self, count: u64) -> Range<u64> {
        count.saturating_sub(self.size) / self.group..count.div_ceil(self.group)
    }
}

/// How far a window has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WindowEnd {
    /// How many requests have ever entered it.
    pub count: u64,
    /// The hash of its last group.
    pub hash: Digest,
}

/// A run of a window. Group k starts at the window's request k times [`WindowShape::group`]; only
/// the last may be short.
///
/// The groups form a hash chain of their own, so the window can be checked against a checkpoint
/// without the log it came from.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, Default, PartialEq, Eq)]
pub struct WindowGroup {
    /// The hash of the group before.
    pub previous: Digest,
    /// The requests, in order.
    pub entries: Vec<Entry>,
}

impl Stored for WindowGroup {}

impl WindowGroup {
    /// The hash of this group and all before it.
    pub fn hash(&self) -> Digest {
        chain(self.previous, &self.entries)
    }
}
