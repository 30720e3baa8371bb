//! What a replica says when it is asked to prove what lies at a position.

use crate::tree::Sibling;
use crate::{Checkpoint, Entry};
use rkyv::{Archive, Deserialize, Serialize};

/// The way from one request to a checkpoint's [tree](crate::tree). Nothing in it is checked yet.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Inclusion {
    /// The request's encoding.
    pub request: Vec<u8>,
    /// The leaf that names it.
    pub entries: Vec<Entry>,
    /// From that leaf to the root that the checkpoint signs.
    pub path: Vec<Sibling>,
    /// If it is an epoch's opening, the handover's checkpoint has the same tree.
    pub checkpoint: Checkpoint,
}

/// What a replica can show for a position.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// The proof.
    Found(Box<Inclusion>),
    /// The log ends before that position.
    Unordered,
    /// No checkpoint covers it yet.
    Uncovered,
    /// It is gone. This is the next position that is kept.
    Pruned(u64),
    /// It was ordered under version 1, which has no tree.
    Treeless,
    /// A part of the log that the proof needs is missing or damaged here.
    Unreadable,
}
