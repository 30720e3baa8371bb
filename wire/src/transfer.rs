//! What the applications of two replicas say to each other besides a [`Snapshot`].
//!
//! A [`Note`] travels as a [`Snapshot::Chunk`] at an offset that no snapshot reaches. Release 0.1.0
//! waits for no such chunk, and drops it. The offset's low bits are the version of the notes.

// rkyv derives resolver types whose fields it leaves undocumented.
#![allow(missing_docs)]

use crate::frame::Control;
use crate::limits::SNAPSHOT_CHUNK_BYTES;
use crate::peer::Snapshot;
use crate::{BatchBuffer, Digest};
use rkyv::{Archive, Deserialize, Serialize};

/// How many chunks one page of a manifest lists. It must be a power of two.
pub const PAGE_CHUNKS: u64 = 1024;

/// The most pages in a manifest.
pub const PAGES_MAX: u64 = 8192;

/// The largest snapshot: 2 TiB.
pub const SNAPSHOT_BYTES_MAX: u64 = PAGES_MAX * PAGE_CHUNKS * SNAPSHOT_CHUNK_BYTES as u64;

/// The most state hashes in one note.
pub const HASHES_MAX: usize = 512;

const VERSION: u64 = 1;
const OFFSET: u64 = 1 << 63 | VERSION;

/// A message that release 0.1.0 does not know.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub enum Note {
    /// Answers [`Snapshot::Ask`]: the sender has set that state aside, and an offer will follow.
    Preparing { position: u64 },
    /// Asks for a page of the manifest of an offered snapshot.
    AskPage { digest: Digest, page: u64 },
    /// Answers [`Note::AskPage`].
    Page(Page),
    /// Answers a question about a snapshot that the sender no longer has.
    Gone { digest: Digest },
    /// Hashes of the sender's state, each after so many transactions, oldest first.
    Hashes(Vec<(u64, Digest)>),
}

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

impl Note {
    /// The note that `message` carries, if it is a well-formed one of this version.
    pub fn within(message: &Snapshot) -> Option<Self> {
        let Snapshot::Chunk {
            offset: OFFSET,
            bytes,
        } = message
        else {
            return None;
        };
        let mut aligned = BatchBuffer::with_capacity(bytes.len());
        aligned.extend_from_slice(bytes);
        Self::from_archive(&aligned)
            .ok()
            .filter(|note| !matches!(note, Self::Hashes(all) if all.len() > HASHES_MAX))
    }
}

impl From<Note> for Snapshot {
    fn from(note: Note) -> Self {
        Self::Chunk {
            offset: OFFSET,
            bytes: note.to_archive().to_vec(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits::CONTROL_BYTES_MAX;
    use crate::peer::Message;

    #[test]
    fn the_largest_page_fits_in_a_message() {
        let note = Note::Page(Page {
            digest: Digest([1; 32]),
            number: PAGES_MAX - 1,
            chunks: vec![[2; 32]; PAGE_CHUNKS as usize],
            pages: vec![[3; 32]; PAGES_MAX as usize],
        });
        let message = Snapshot::from(note.clone());
        assert_eq!(Note::within(&message), Some(note));
        assert!(Message::Snapshot(message).to_archive().len() <= CONTROL_BYTES_MAX);
    }

    #[test]
    fn a_note_that_is_torn_too_long_or_of_another_version_is_none() {
        let hashes = |count| Note::Hashes(vec![(7, Digest([1; 32])); count]);
        assert!(Note::within(&hashes(HASHES_MAX).into()).is_some());
        assert_eq!(Note::within(&hashes(HASHES_MAX + 1).into()), None);
        let whole = hashes(3).to_archive();
        let read = |offset, bytes: &[u8]| {
            let bytes = bytes.to_vec();
            Note::within(&Snapshot::Chunk { offset, bytes })
        };
        assert_eq!(read(OFFSET + 1, &whole), None);
        for cut in 1..=whole.len() {
            assert_ne!(read(OFFSET, &whole[cut..]), Some(hashes(3)));
        }
    }
}
