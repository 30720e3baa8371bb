//! Checking one chunk of a snapshot by itself.
//!
//! An offer names the snapshot's size and its BLAKE3 hash. BLAKE3 is a tree, in which each chunk
//! lies under one node, and so does each *page* of 1,024 chunks. The *manifest* is those nodes. So
//! the f+1 peers that vouch for the hash vouch for the manifest too, and it may come from
//! anyone, a page at a time. The size fixes the shape of the tree.

use alea_wire::Digest;
use alea_wire::limits::SNAPSHOT_CHUNK_BYTES;
use alea_wire::peer::Offer;
use alea_wire::transfer::{PAGE_CHUNKS, Page};
use blake3::hazmat::{HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root};
use std::ops::Range;

pub(super) const CHUNK_BYTES: u64 = SNAPSHOT_CHUNK_BYTES as u64;

pub(super) type Node = [u8; 32];

/// How many pages the manifest of a snapshot has.
pub(super) fn pages(offer: Offer) -> u64 {
    offer.bytes.div_ceil(CHUNK_BYTES * PAGE_CHUNKS)
}

/// The chunks that one of them lists.
pub(super) fn chunks_of(offer: Offer, page: u64) -> Range<u64> {
    page * PAGE_CHUNKS..((page + 1) * PAGE_CHUNKS).min(offer.bytes.div_ceil(CHUNK_BYTES))
}

/// How many bytes the chunk at `offset` has.
pub(super) fn length_at(offer: Offer, offset: u64) -> usize {
    offer.bytes.saturating_sub(offset).min(CHUNK_BYTES) as usize
}

/// The node over a chunk, which must not be empty.
pub(super) fn leaf(chunk: u64, bytes: &[u8]) -> Node {
    let mut hasher = blake3::Hasher::new();
    hasher.set_input_offset(chunk * CHUNK_BYTES);
    hasher.update(bytes).finalize_non_root()
}

/// The node over one or more neighbours.
pub(super) fn parent(nodes: &[Node]) -> Node {
    if let [only] = nodes {
        return *only;
    }
    let (left, right) = children(nodes);
    merge_subtrees_non_root(&left, &right, Mode::Hash)
}

/// The hash of a snapshot of two or more chunks, from the nodes of its pages or of its only page.
pub(super) fn root(pages: &[Node], chunks: &[Node]) -> Digest {
    let (left, right) = children(if pages.len() > 1 { pages } else { chunks });
    Digest(merge_subtrees_root(&left, &right, Mode::Hash).into())
}

fn children(nodes: &[Node]) -> (Node, Node) {
    let (left, right) = nodes.split_at(nodes.len().next_power_of_two() / 2);
    (parent(left), parent(right))
}

/// A page that belongs to the snapshot that was offered.
pub(super) struct Checked {
    offer: Offer,
    first: u64,
    nodes: Vec<Node>,
}

impl Checked {
    /// The manifest of a snapshot of one chunk, whose only node is the root, and so is in the offer.
    pub(super) fn implied(offer: Offer) -> Option<Self> {
        (offer.bytes <= CHUNK_BYTES).then(|| Self {
            offer,
            first: 0,
            nodes: vec![offer.digest.0],
        })
    }

    pub(super) fn new(offer: Offer, page: Page) -> Option<Self> {
        if offer.bytes <= CHUNK_BYTES || page.number >= pages(offer) {
            return None;
        }
        let chunks = chunks_of(offer, page.number);
        let is_true = page.pages.len() as u64 == pages(offer)
            && page.chunks.len() as u64 == chunks.end - chunks.start
            && parent(&page.chunks) == page.pages[page.number as usize]
            && root(&page.pages, &page.chunks) == offer.digest;
        is_true.then_some(Self {
            offer,
            first: chunks.start,
            nodes: page.chunks,
        })
    }

    /// Whether `bytes` are that chunk of the snapshot, and this page lists it.
    pub(super) fn confirms(&self, chunk: u64, bytes: &[u8]) -> bool {
        let index = chunk.checked_sub(self.first);
        let node = index.and_then(|index| self.nodes.get(index as usize));
        node.is_some_and(|node| {
            bytes.len() == length_at(self.offer, chunk * CHUNK_BYTES)
                && match self.offer.bytes <= CHUNK_BYTES {
                    true => blake3::hash(bytes) == *node,
                    false => leaf(chunk, bytes) == *node,
                }
        })
    }
}
