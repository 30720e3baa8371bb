//! What commits hold, and the one fold that both writing and recovery run over them.

use crate::file::paged;
use crate::frame::{Kind, Label};
use crate::reconfigs::ReconfigStates;
use crate::subtree::Subtree;
use crate::window::Unfiled;
use alea_wire::client::BlockHeader;
use alea_wire::membership::Epoch;
use alea_wire::peer::{Certificate, Vote};
use alea_wire::store::{Fence, Recovered};
use alea_wire::supplement::Supplement;
use alea_wire::tree::{self, Frontier};
use alea_wire::{Checkpoint, Digest, LedgerState, Parameters, ReplicaId, Round, Slot};
use alea_wire::{Entry, Statement, Stored, Version, WindowGroup, WindowKind};
use rkyv::{Archive, Deserialize, Serialize};

/// A commit's body is a list of these. A variant's place is its tag on the disk.
#[derive(Archive, Serialize, Deserialize, Clone, Debug)]
pub(crate) enum Item {
    /// The first item of a segment, and only that.
    Snapshot(Box<Snapshot>),
    /// Its bytes are the commit's next payload.
    Batch {
        queue: ReplicaId,
        slot: Slot,
        signed: bool,
        digest: Digest,
        bytes: u32,
    },
    Certificate(Certificate),
    Votes {
        delivered: Round,
        votes: Vec<(Round, Vote)>,
    },
    Ordered(Box<Block>),
    Checkpoint(Box<Checkpoint>),
    Fence(Fence),
    /// The reconfiguration state from this round on.
    ReconfigState(Round, Vec<u8>),
    /// The keyed requests of the block before.
    Keyed(Vec<Entry>),
    /// Belongs to the snapshot: the last group of the window of keyed requests.
    OpenKeyed(Box<WindowGroup>),
    /// Belongs to the snapshot: the oldest segment that is kept, if a catalog file lists that.
    OldestSegment(u64),
}

/// A delivered batch.
#[derive(Archive, Serialize, Deserialize, Clone, Debug)]
pub(crate) struct Block {
    pub cert: Certificate,
    pub header: BlockHeader,
    pub entries: Vec<Entry>,
    pub window_hash: Digest,
}

impl Item {
    /// The size of its payload, in whole pages.
    pub fn payload_bytes(&self) -> u64 {
        match self {
            Self::Batch { bytes, .. } => paged((*bytes).into()),
            _ => 0,
        }
    }
}

/// The sum of all records so far, less the full groups of the window.
#[derive(Archive, Serialize, Deserialize, Clone, Debug)]
pub(crate) struct Snapshot {
    /// With its supplement, except while a [`Fold`] has that.
    pub statement: Statement,
    pub delivered: Round,
    /// Sorted by queue and slot.
    pub slots: Vec<Held>,
    pub votes: Vec<(Round, Vote)>,
    pub checkpoint: Option<Checkpoint>,
    pub fence: Fence,
    /// The last group of the window of requests, which is short and may be empty. A [`Fold`] takes it.
    pub open_group: WindowGroup,
    /// The latest of the earlier segments, oldest first. [`Catalog`](crate::catalog::Catalog) has all.
    pub sealed: Vec<Span>,
}

/// An undelivered slot.
#[derive(Archive, Serialize, Deserialize, Clone, Debug)]
pub(crate) struct Held {
    pub queue: ReplicaId,
    pub slot: Slot,
    pub signed: Option<Digest>,
    pub payload: Option<Extent>,
    pub cert: Option<Certificate>,
}

/// Where a payload lies. Its digest is its checksum.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub segment: u64,
    pub offset: u64,
    pub bytes: u32,
    pub digest: Digest,
}

/// A point between two blocks.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark {
    pub round: Round,
    pub position: u64,
}

impl From<LedgerState> for Mark {
    fn from(ledger: LedgerState) -> Self {
        let (round, position) = (ledger.round, ledger.position);
        Self { round, position }
    }
}

/// The part of the ordered log that one segment holds, which has no gap.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub segment: u64,
    pub salt: [u8; 16],
    /// Where its commits end.
    pub used_bytes: u64,
    pub file_bytes: u64,
    pub start: Mark,
    /// From here on, no block has its payload in the segment before.
    pub independent: Mark,
    pub end: Mark,
    /// The queues' heads at the end. Those of an earlier epoch are forgotten.
    pub heads: Vec<Slot>,
}

impl Span {
    /// The label of a file that is derived from the segment.
    pub fn label(&self, kind: Kind) -> Label {
        Label::first(kind, self.salt, self.segment)
    }
}

/// What is needed to serve a block.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub(crate) struct Indexed {
    pub cert: Certificate,
    pub header: BlockHeader,
    pub payload: Extent,
}

impl Stored for Item {}
impl Stored for Span {}
impl Stored for Indexed {}

impl Snapshot {
    pub fn empty(parameters: &Parameters, fence: Fence) -> Self {
        Self {
            statement: Recovered::empty(parameters.committee).statement,
            delivered: Round(0),
            slots: Vec::new(),
            votes: Vec::new(),
            checkpoint: None,
            fence,
            open_group: WindowGroup::default(),
            sealed: Vec::new(),
        }
    }

    pub fn epoch(&self) -> Epoch {
        Epoch::of(self.delivered)
    }

    /// The round of its checkpoint.
    pub fn signed_round(&self) -> Option<Round> {
        self.checkpoint.as_ref().map(|it| it.statement.ledger.round)
    }

    pub fn find(&self, queue: ReplicaId, slot: Slot) -> Result<usize, usize> {
        let key = |held: &Held| (held.queue, held.slot);
        self.slots.binary_search_by_key(&(queue, slot), key)
    }

    /// Whether the rest of the log can rely on this snapshot's shape.
    pub fn is_sound(&self, parameters: &Parameters, segment: u64) -> bool {
        let replicas = parameters.committee.size();
        let ledger = self.statement.ledger;
        self.statement.fits(parameters.committee)
            && self.delivered >= ledger.round
            && self
                .slots
                .is_sorted_by(|a, b| (a.queue, a.slot) < (b.queue, b.slot))
            && self.slots.iter().all(|held| held.queue.index() < replicas)
            && (self.sealed.iter().rev().zip(1..))
                .all(|(span, back)| Some(span.segment) == segment.checked_sub(back))
    }

    pub fn forget_old_votes(&mut self, parameters: &Parameters) {
        let first = (self.delivered.0).saturating_sub(parameters.committee.round_window());
        self.votes.retain(|(round, _)| round.0 >= first);
    }
}

/// The state of the log, and what the current segment has added to it.
pub(crate) struct Fold {
    parameters: Parameters,
    pub state: Snapshot,
    pub span: Span,
    pub blocks: Vec<Indexed>,
    pub windows: [Unfiled; 2],
    pub oldest_segment: Option<u64>,
    pub reconfigs: ReconfigStates,
    has_tree: bool,
    /// The tree at the end of the log, and this segment's part of it.
    pub tree: Frontier,
    pub subtree: Subtree,
}

impl Fold {
    pub fn new(
        parameters: Parameters,
        version: Version,
        mut state: Snapshot,
        segment: u64,
        salt: [u8; 16],
    ) -> Self {
        let tree = state.statement.supplement().tree;
        let mut windows = WindowKind::ALL
            .map(|kind| Unfiled::new(parameters.shape(kind), state.statement.window(kind).count));
        windows[WindowKind::Requests].open = std::mem::take(&mut state.open_group);
        state.statement = state.statement.bare();
        let start = state.statement.ledger.into();
        Self {
            parameters,
            span: Span {
                segment,
                salt,
                used_bytes: 0,
                file_bytes: 0,
                start,
                independent: start,
                end: start,
                heads: state.statement.heads.clone(),
            },
            state,
            blocks: Vec::new(),
            windows,
            oldest_segment: None,
            reconfigs: ReconfigStates::default(),
            has_tree: version.has_tree(),
            subtree: Subtree {
                start: tree.clone(),
                leaves: Vec::new(),
            },
            tree,
        }
    }

    /// The state of the ordered log, with its supplement.
    pub fn statement(&self) -> Statement {
        self.state.statement.clone().with(Supplement {
            tree: self.tree.clone(),
            keyed: self.windows[WindowKind::Keyed].end(),
            reconfig: None,
        })
    }

    pub fn has_sound_windows(&self) -> bool {
        self.windows.iter().all(Unfiled::is_sound)
    }

    /// Adds an item whose payload, if any, is at `offset`. An error says why it does not fit.
    pub fn apply(&mut self, item: &Item, offset: u64) -> Result<(), &'static str> {
        match item {
            Item::Snapshot(_) => return Err("a snapshot in the middle of a segment"),
            &Item::Batch {
                queue,
                slot,
                signed,
                digest,
                bytes,
            } => {
                let segment = self.span.segment;
                if let Some(held) = self.undelivered(queue, slot)? {
                    held.signed = held.signed.or(signed.then_some(digest));
                    held.payload = Some(Extent {
                        segment,
                        offset,
                        bytes,
                        digest,
                    });
                }
            }
            Item::Certificate(cert) => {
                if let Some(held) = self.undelivered(cert.queue, cert.slot)? {
                    held.cert = Some(*cert);
                }
            }
            Item::Votes { delivered, votes } => {
                self.state.votes.extend_from_slice(votes);
                self.advance(*delivered);
            }
            Item::Ordered(block) => self.order(block)?,
            Item::Checkpoint(checkpoint) => {
                if self.state.signed_round() <= Some(checkpoint.statement.ledger.round) {
                    self.state.checkpoint = Some((**checkpoint).clone());
                }
            }
            Item::Fence(fence) => self.state.fence = fence.clone(),
            Item::ReconfigState(round, bytes) => {
                let end = self.state.statement.ledger.round;
                (self.reconfigs).add(*round, bytes, end, self.state.signed_round());
            }
            Item::Keyed(entries) => self.windows[WindowKind::Keyed].extend(entries),
            Item::OpenKeyed(group) => {
                self.windows[WindowKind::Keyed].open = (**group).clone();
                if !self.has_sound_windows() {
                    return Err("a group that does not fit its window");
                }
            }
            Item::OldestSegment(segment) => self.oldest_segment = Some(*segment),
        }
        Ok(())
    }

    fn head(&self, queue: ReplicaId) -> Result<Slot, &'static str> {
        let head = self.state.statement.heads.get(queue.index());
        head.copied().ok_or("a record for an unknown queue")
    }

    fn undelivered(
        &mut self,
        queue: ReplicaId,
        slot: Slot,
    ) -> Result<Option<&mut Held>, &'static str> {
        if slot < self.head(queue)? {
            return Ok(None);
        }
        let index = self.state.find(queue, slot).unwrap_or_else(|index| {
            let held = Held {
                queue,
                slot,
                signed: None,
                payload: None,
                cert: None,
            };
            self.state.slots.insert(index, held);
            index
        });
        Ok(Some(&mut self.state.slots[index]))
    }

    fn advance(&mut self, delivered: Round) {
        let before = self.state.delivered;
        self.state.delivered = before.max(delivered);
        // Once per window is enough to bound the list, and keeps this off the usual commit.
        let window = self.parameters.committee.round_window();
        if delivered.0 / window > before.0 / window {
            self.state.forget_old_votes(&self.parameters);
        }
    }

    fn order(&mut self, block: &Block) -> Result<(), &'static str> {
        let Block { cert, header, .. } = block;
        let (before, after) = (self.state.statement.ledger, header.ledger);
        let follows = cert.slot == self.head(cert.queue)?
            && (header.position, header.previous) == (before.position, before.log_hash)
            && after.round > before.round
            && after.position >= before.position
            && after.requests.checked_sub(before.requests) == Some(block.entries.len() as u64);
        if !follows {
            return Err("a block that does not follow the one before");
        }
        let held = self.state.find(cert.queue, cert.slot).ok();
        let payload = held
            .and_then(|index| self.state.slots.remove(index).payload)
            .filter(|payload| payload.digest == cert.digest)
            .ok_or("a block whose batch is not stored")?;

        let statement = &mut self.state.statement;
        statement.ledger = after;
        statement.window_hash = block.window_hash;
        statement.heads[cert.queue.index()] = cert.slot + 1;
        self.span.heads[cert.queue.index()] = cert.slot + 1;
        self.span.end = after.into();
        if payload.segment != self.span.segment {
            self.span.independent = after.into();
        }
        self.blocks.push(Indexed {
            cert: *cert,
            header: header.clone(),
            payload,
        });
        self.advance(after.round);
        if self.has_tree
            && let Some(root) = tree::block_root(&block.entries)
        {
            self.tree.push(root);
            self.subtree.leaves.push((after.position, root));
        }
        self.windows[WindowKind::Requests].extend(&block.entries);
        Ok(())
    }
}
