//! What a reader of the log is given.

use alea_wire::Batch;
use alea_wire::client::BlockHeader;

/// Why a position could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// The position is no longer kept.
    #[error("that position is no longer kept; the oldest after it is {oldest}")]
    Pruned {
        /// The next position that is kept.
        oldest: u64,
    },
    /// This replica's copy is damaged, and it is asking its peers for a good one.
    #[error("this replica's copy of that position is damaged; read it from another, or try again")]
    Damaged,
    /// The replica has stopped.
    #[error("the replica has stopped")]
    Stopped,
}

/// A run of ordered transactions: what one batch added to the log.
#[derive(Clone, Debug)]
pub struct Block {
    header: BlockHeader,
    batch: Batch,
}

impl Block {
    pub(crate) fn new(header: BlockHeader, batch: Batch) -> Self {
        Self { header, batch }
    }

    /// The position of its first transaction.
    pub fn start(&self) -> u64 {
        self.header.position
    }

    /// The position after its last transaction.
    pub fn end(&self) -> u64 {
        self.header.ledger.position
    }

    /// Its transactions, each with its position.
    pub fn transactions(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.transactions_from(0)
    }

    /// Likewise, from `first` on. Earlier requests are passed over without being read.
    pub fn transactions_from(&self, first: u64) -> impl Iterator<Item = (u64, &[u8])> {
        self.header.transactions_from(&self.batch, first)
    }

    pub(crate) fn holds(&self, position: u64) -> bool {
        (self.start()..self.end()).contains(&position)
    }

    pub(crate) fn parts(&self) -> (&BlockHeader, &Batch) {
        (&self.header, &self.batch)
    }

    /// About how much memory it keeps alive.
    pub(crate) fn weight(&self) -> usize {
        let lists = size_of_val(self.batch.summaries()) + size_of_val(&self.header.skipped[..]);
        self.batch.bytes().len() + lists + 512
    }
}
