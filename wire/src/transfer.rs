//! The manifest of a snapshot, and the limits on [`Snapshot`](crate::peer::Snapshot) messages.

// rkyv derives resolver types whose fields it leaves undocumented.
#![allow(missing_docs)]

use crate::Digest;
use rkyv::{Archive, Deserialize, Serialize};

/// How many chunks one page of a manifest lists. It must be a power of two.
pub const PAGE_CHUNKS: u64 = 1024;

/// The most pages in a manifest, which makes a snapshot at most 2 TiB.
pub const PAGES_MAX: u64 = 8192;

/// The most state hashes in one message.
pub const HASHES_MAX: usize = 512;

/// A part of a manifest, with all that it takes to check it against the snapshot's hash.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Page {
    /// The snapshot.
    pub digest: Digest,
    /// Which page this is.
    pub number: u64,
    /// The nodes of the snapshot's BLAKE3 tree that cover each chunk of this page.
    pub chunks: Vec<[u8; 32]>,
    /// Those that cover each page.
    pub pages: Vec<[u8; 32]>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame::Control;
    use crate::limits::CONTROL_BYTES_MAX;
    use crate::peer::{Message, Snapshot};

    #[test]
    fn the_largest_page_fits_in_a_message() {
        let message = Snapshot::Page(Page {
            digest: Digest([1; 32]),
            number: PAGES_MAX - 1,
            chunks: vec![[2; 32]; PAGE_CHUNKS as usize],
            pages: vec![[3; 32]; PAGES_MAX as usize],
        });
        assert!(Message::Snapshot(message).to_archive().len() <= CONTROL_BYTES_MAX);
    }
}
