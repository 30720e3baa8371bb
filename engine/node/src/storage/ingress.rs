//! What the storage role is asked to do.

use crate::queue::{Budget, Mailbox, Permit};
use crate::shared::Shared;
use crate::{Block, ReadError};
use alea_wire::client::BlockHeader;
use alea_wire::peer::Proof;
use alea_wire::store::{Query, Record};
use alea_wire::{Batch, ReplicaId};
use std::sync::Arc;

/// Served before anything else, all that wait in one commit.
pub(crate) type Write = Record;

/// Served one at a time, between commits.
pub(crate) enum Lookup {
    Query { to: ReplicaId, query: Query },
    Repair { proof: Proof, batch: Batch },
    Read(Reader),
}

type Answer = Result<(BlockHeader, Option<Batch>), ReadError>;

/// Someone who waits for the block at a position. Dropped unanswered, it tells them so.
pub(crate) struct Reader {
    pub(super) position: u64,
    pub(super) payload: bool,
    answer: Arc<Mailbox<Answer>>,
}

impl Reader {
    pub(super) fn answer(self, answer: Answer) {
        let _ = self.answer.try_send(answer);
    }

    pub(super) fn has_left(&self) -> bool {
        Arc::strong_count(&self.answer) == 1
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        // Fails, or goes unread, if there was an answer.
        let _ = self.answer.try_send(Err(ReadError::Stopped));
    }
}

/// The block that holds `position`, once it is durable. With a `share`, its batch too, which counts
/// against that and all readers' budget for as long as the permits live.
pub(crate) async fn read(
    shared: &Shared,
    position: u64,
    share: Option<&Arc<Budget>>,
) -> Result<(BlockHeader, Option<(Batch, [Permit; 2])>), ReadError> {
    let ask = async |payload| {
        let answer = Arc::new(Mailbox::new(1));
        let reader = Reader {
            position,
            payload,
            answer: answer.clone(),
        };
        shared.lookups.send(Lookup::Read(reader)).await;
        answer.receive().await
    };
    // The header first, so that a reader who waits at the end of the log holds no budget.
    let (header, _) = ask(false).await?;
    let Some(share) = share else {
        return Ok((header, None));
    };
    let most = shared.parameters.batch_bytes_max;
    let mut permits = [share.acquire(most).await, shared.reads.acquire(most).await];
    let (header, batch) = ask(true).await?;
    for permit in &mut permits {
        permit.shrink_to(batch.as_ref().map_or(0, |batch| batch.bytes().len()));
    }
    Ok((header, batch.map(|batch| (batch, permits))))
}

/// Like [`read`], for a reader inside the process, whose memory is its own affair.
pub(crate) async fn read_block(shared: &Shared, position: u64) -> Result<Block, ReadError> {
    let (header, batch) = read(shared, position, Some(&Budget::new(1))).await?;
    Ok(Block::new(header, batch.ok_or(ReadError::Stopped)?.0))
}
