//! What the storage role is asked to do.

use super::{Block, Mailbox, ReadError, Sender};
use alea_wire::peer::Proof;
use alea_wire::store::{Query, Record};
use alea_wire::{Batch, ReplicaId};
use std::sync::Arc;

/// Served before anything else, all that wait in one commit.
pub(crate) type Write = Record;

/// From the agreement role. Served one at a time, between commits.
pub(crate) enum Lookup {
    Query { to: ReplicaId, query: Query },
    Repair { proof: Proof, batch: Batch },
}

type Answer = Result<Arc<Block>, ReadError>;

/// Someone who waits for an ordered block, served in turn with lookups. Dropped unanswered, it
/// tells them so.
pub(crate) struct Reader {
    pub(crate) position: u64,
    pub(crate) payload: bool,
    answer: Arc<Mailbox<Answer>>,
}

impl Reader {
    pub(crate) fn answer(self, answer: Answer) {
        let _ = self.answer.try_send(answer);
    }

    pub(crate) fn has_left(&self) -> bool {
        Arc::strong_count(&self.answer) == 1
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        // Fails, or goes unread, if there was an answer.
        let _ = self.answer.try_send(Err(ReadError::Stopped));
    }
}

/// The block that holds `position`, which is durable. Without `payload` its batch may be empty.
pub(crate) async fn read(readers: &Sender<Reader>, position: u64, payload: bool) -> Answer {
    let answer = Arc::new(Mailbox::new(1));
    let reader = Reader {
        position,
        payload,
        answer: answer.clone(),
    };
    readers.send(reader).await;
    answer.receive().await
}
