//! Checking one chunk of a snapshot by itself.
//!
//! An offer names the snapshot's size and its BLAKE3 hash. BLAKE3 is a tree, in which each chunk
//! lies under one node, and so does each *page* of chunks. The *manifest* is those nodes. So
//! the f+1 peers that vouch for the hash vouch for the manifest too, and it may come from
//! anyone, a page at a time. The size fixes the shape of the tree.

use super::Limits;
use alea_wire::Digest;
use alea_wire::peer::Offer;
use alea_wire::transfer::Page;
use blake3::hazmat::{HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root};
use std::ops::Range;

/// A node of a snapshot's tree.
pub type Node = [u8; 32];

/// Hashes a snapshot as it is written. The driver keeps the nodes of the chunks, which may be many.
#[derive(Clone, Debug)]
pub struct Manifest {
    limits: Limits,
    offer: Offer,
    /// The nodes of the last page's chunks, and of the pages.
    chunks: Vec<Node>,
    pages: Vec<Node>,
}

impl Manifest {
    /// For the state after `applied` transactions.
    pub fn new(limits: Limits, applied: u64) -> Self {
        let (bytes, digest) = (0, Digest(blake3::hash(&[]).into()));
        Self {
            limits,
            offer: Offer {
                applied,
                bytes,
                digest,
            },
            chunks: Vec::new(),
            pages: Vec::new(),
        }
    }

    /// Adds the next chunk, which is not empty, and is whole unless it is the last. Returns its node,
    /// or none if the snapshot is too large.
    pub fn push(&mut self, chunk: &[u8]) -> Option<Node> {
        if self.offer.bytes == 0 {
            self.offer.digest = Digest(blake3::hash(chunk).into());
        }
        if self.chunks.len() as u64 == self.limits.page_chunks {
            self.pages.push(parent(&std::mem::take(&mut self.chunks)));
        }
        let node = leaf(self.offer.bytes, chunk);
        self.chunks.push(node);
        self.offer.bytes += chunk.len() as u64;
        self.limits.allows(self.offer).then_some(node)
    }

    /// Ends it, once.
    pub fn finish(&mut self) -> Offer {
        if self.offer.bytes > self.limits.chunk_bytes {
            self.pages.push(parent(&self.chunks));
            self.offer.digest = root(&self.pages, &self.chunks);
        }
        self.offer
    }

    /// The page of this number, given the nodes of its chunks.
    pub fn page(&self, number: u64, chunks: Vec<Node>) -> Page {
        Page {
            digest: self.offer.digest,
            number,
            chunks,
            pages: self.pages.clone(),
        }
    }
}

impl Limits {
    pub(super) fn allows(&self, offer: Offer) -> bool {
        self.pages(offer) <= self.pages_max
    }

    /// How many pages the manifest of a snapshot has.
    pub(super) fn pages(&self, offer: Offer) -> u64 {
        offer.bytes.div_ceil(self.chunk_bytes * self.page_chunks)
    }

    /// The chunks that one of them lists.
    pub(super) fn chunks_of(&self, offer: Offer, page: u64) -> Range<u64> {
        let chunks = offer.bytes.div_ceil(self.chunk_bytes);
        page * self.page_chunks..((page + 1) * self.page_chunks).min(chunks)
    }

    /// The bytes of one of those.
    pub(super) fn bytes_of(&self, offer: Offer, chunk: u64) -> Range<u64> {
        chunk * self.chunk_bytes..((chunk + 1) * self.chunk_bytes).min(offer.bytes)
    }

    /// Whether `page` is true. The snapshot must have two or more chunks, and a page of that number.
    pub(super) fn is_page(&self, offer: Offer, page: &Page) -> bool {
        page.pages.len() as u64 == self.pages(offer)
            && page.chunks.len() == self.chunks_of(offer, page.number).count()
            && parent(&page.chunks) == page.pages[page.number as usize]
            && root(&page.pages, &page.chunks) == offer.digest
    }

    /// Whether `bytes` are the chunk that has `node`. That of an only chunk is the snapshot's hash.
    pub(super) fn is_chunk(&self, offer: Offer, chunk: u64, node: Node, bytes: &[u8]) -> bool {
        let place = self.bytes_of(offer, chunk);
        bytes.len() as u64 == place.end - place.start
            && match offer.bytes <= self.chunk_bytes {
                true => blake3::hash(bytes) == node,
                false => leaf(place.start, bytes) == node,
            }
    }
}

fn leaf(offset: u64, chunk: &[u8]) -> Node {
    let mut hasher = blake3::Hasher::new();
    hasher.set_input_offset(offset);
    hasher.update(chunk).finalize_non_root()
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
fn root(pages: &[Node], chunks: &[Node]) -> Digest {
    let (left, right) = children(if pages.len() > 1 { pages } else { chunks });
    Digest(merge_subtrees_root(&left, &right, Mode::Hash).into())
}

fn children(nodes: &[Node]) -> (Node, Node) {
    let (left, right) = nodes.split_at(nodes.len().next_power_of_two() / 2);
    (parent(left), parent(right))
}
