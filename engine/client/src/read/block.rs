//! A piece of the ordered log.

use std::ops::Range;

use alea_wire::client::BlockHeader;
use alea_wire::{Batch, Digest, Entry, chain};

use crate::LinkError;

/// The transactions that one batch added to the log, from the position the reader had reached.
#[derive(Clone, Debug)]
pub struct Block {
    header: BlockHeader,
    batch: Batch,
    from: u64,
}

impl Block {
    /// Checks that `batch` is what `header` hashes, and that it holds position `from`.
    pub(crate) fn new(header: BlockHeader, batch: Batch, from: u64) -> Result<Self, LinkError> {
        let block = Self {
            header,
            batch,
            from,
        };
        let BlockHeader {
            position,
            previous,
            ledger,
            skipped,
        } = &block.header;
        let added: u64 = (block.batch.requests_except(skipped))
            .map(|(_, summary)| u64::from(summary.transactions))
            .sum();
        let sound = position.checked_add(added) == Some(ledger.position)
            && (*position..ledger.position).contains(&from)
            && chain(*previous, &block.entries()) == ledger.log_hash;
        if sound {
            Ok(block)
        } else {
            Err(LinkError::new("it sent a block that does not fit its log"))
        }
    }

    /// The positions of its transactions. Never empty.
    pub fn positions(&self) -> Range<u64> {
        self.from..self.header.ledger.position
    }

    /// Each transaction with its position, in order.
    pub fn transactions(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.transactions_from(self.from)
    }

    /// Likewise, from `first` on. Earlier requests are passed over without being read.
    pub fn transactions_from(&self, first: u64) -> impl Iterator<Item = (u64, &[u8])> {
        self.header.transactions_from(&self.batch, first)
    }

    /// The hash of the whole log up to the end of this block.
    pub fn log_hash(&self) -> Digest {
        self.header.ledger.log_hash
    }

    /// The whole block as the replica sent it, for `alea export`.
    pub fn parts(&self) -> (&BlockHeader, &Batch) {
        (&self.header, &self.batch)
    }

    pub(crate) fn header(&self) -> &BlockHeader {
        &self.header
    }

    pub(crate) fn entries(&self) -> Vec<Entry> {
        self.header.entries(&self.batch)
    }
}
