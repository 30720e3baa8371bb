//! The header of a block, which logs and exports hold beside its batch.

use crate::{Batch, Digest, Entry, LedgerState, RequestSummary};
use rkyv::{Archive, Deserialize, Serialize};

/// One delivered batch, as a reader sees it.
#[derive(Archive, Serialize, Deserialize, Clone, Debug, PartialEq, Eq)]
pub struct BlockHeader {
    /// The position of its first ordered transaction.
    pub position: u64,
    /// The log hash before it.
    pub previous: Digest,
    /// The log after it. The hash is [`chain`](crate::chain) of `previous` and the entries of
    /// the requests not skipped.
    pub ledger: LedgerState,
    /// The indexes, ascending, of the batch's requests that were duplicates or had expired.
    pub skipped: Vec<u32>,
}

impl BlockHeader {
    /// The entries that `batch`, the block's, added to the log.
    pub fn entries(&self, batch: &Batch) -> Vec<Entry> {
        let mut next = self.position;
        let entry = |(_, request): (_, &RequestSummary)| {
            let (id, position) = (request.id, next);
            next = next.saturating_add(request.transactions.into());
            Entry { id, position }
        };
        batch.requests_except(&self.skipped).map(entry).collect()
    }

    /// The transactions that `batch` added, each with its position, from position `first` on.
    /// Earlier requests are passed over without being read.
    pub fn transactions_from<'a>(
        &'a self,
        batch: &'a Batch,
        first: u64,
    ) -> impl Iterator<Item = (u64, &'a [u8])> {
        let requests = batch.requests_except(&self.skipped);
        let placed = requests.scan(self.position, |end, (request, summary)| {
            let start = std::mem::replace(end, *end + u64::from(summary.transactions));
            Some((start..*end, request))
        });
        placed
            .skip_while(move |(positions, _)| positions.end <= first)
            .flat_map(|(positions, request)| positions.zip(request.transactions()))
            .skip_while(move |(position, _)| *position < first)
    }
}
