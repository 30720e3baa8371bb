//! A block range: consecutive blocks of the log, for a replica that has skipped them.
//!
//! It holds only what the log's hash and tree cover: the ordered requests, where each block ends,
//! and the tree before them. So whoever knows those two at its end can check it, whoever sent it, and
//! then knows them at its start.

// rkyv derives resolver types whose fields it leaves undocumented.
#![allow(missing_docs)]

use super::block::BlockHeader;
use crate::tree::Frontier;
use crate::{Batch, Digest, Entry, LedgerState, Round, chain};
use rkyv::{Archive, Deserialize, Serialize};

/// The most blocks in a block range. Its requests fit in one batch.
pub const BLOCKS_MAX: usize = 128;

/// How the requests of a block range make blocks.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct Outline {
    /// The position after the last block.
    pub end: u64,
    /// The log's hash before the first.
    pub previous: Digest,
    /// The number of requests in each block, oldest first.
    pub blocks: Vec<u32>,
    /// The log's tree before the first, if they are in it. They all are, or none is.
    pub tree: Option<Frontier>,
}

/// Blocks that are not checked yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BlockRange {
    /// Where they begin and end.
    pub outline: Outline,
    /// Their ordered requests.
    pub batch: Batch,
}

impl BlockRange {
    /// The block range of one or more consecutive `blocks`, none of them empty.
    pub fn of(blocks: &[(BlockHeader, Batch)], tree: Option<Frontier>) -> Option<Self> {
        let ordered = || (blocks.iter()).map(|(at, batch)| batch.requests_except(&at.skipped));
        Some(Self {
            outline: Outline {
                end: blocks.last()?.0.ledger.position,
                previous: blocks.first()?.0.previous,
                blocks: ordered().map(|block| block.count() as u32).collect(),
                tree,
            },
            batch: Batch::from_hashed(ordered().flatten().map(|(it, summary)| (it, *summary))),
        })
    }

    /// Its blocks' headers, if they lead to the state `end`. No hash covers the rounds that decided
    /// them, so those are given as 0.
    pub fn check(&self, end: LedgerState) -> Option<Vec<BlockHeader>> {
        let (outline, mut rest) = (&self.outline, self.batch.summaries());
        let mut ledger = LedgerState {
            round: Round(0),
            requests: end.requests.checked_sub(rest.len() as u64)?,
            position: end.position.checked_sub(self.batch.transactions() as u64)?,
            log_hash: outline.previous,
        };
        let mut headers = Vec::new();
        for &count in outline.blocks.iter().take(BLOCKS_MAX) {
            let (before, mut entries) = (ledger, Vec::new());
            for request in rest.split_off(..count as usize).filter(|_| count > 0)? {
                let (id, position) = (request.id, ledger.position);
                entries.push(Entry { id, position });
                ledger.position += u64::from(request.transactions);
            }
            ledger.requests += u64::from(count);
            ledger.log_hash = chain(before.log_hash, &entries);
            headers.push(BlockHeader {
                position: before.position,
                previous: before.log_hash,
                ledger,
                skipped: Vec::new(),
            });
        }
        let is_whole = rest.is_empty() && headers.len() == outline.blocks.len();
        let arrives = (outline.end, ledger.log_hash) == (end.position, end.log_hash);
        (is_whole && arrives && !headers.is_empty()).then_some(headers)
    }

    /// The requests of one block of a block range that was checked.
    pub fn block(&self, index: usize) -> Batch {
        let counts = self.outline.blocks.iter().map(|&count| count as usize);
        let first = counts.take(index).sum();
        let requests = first..first + self.outline.blocks[index] as usize;
        Batch::from_hashed(requests.map(|at| (self.batch.request(at), self.batch.summaries()[at])))
    }
}
