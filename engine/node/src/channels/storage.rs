//! What the storage role is asked to do.

use super::{Block, ReadError, Sender};
use alea_wire::inclusion::Evidence;
use alea_wire::peer::BatchId;
use alea_wire::store::Query;
use alea_wire::{Batch, LedgerState, ReplicaId};
use std::sync::Arc;
use tokio::sync::oneshot;

/// From the agreement role. Served one at a time, between commits.
pub(crate) enum Lookup {
    Query { to: ReplicaId, query: Query },
    Repair(BatchId, Batch),
    Audit(LedgerState),
}

pub(crate) type Answer = Result<Arc<Block>, ReadError>;

/// What someone wants of the log at a position, served in turn with lookups.
pub(crate) enum Reader {
    Block {
        position: u64,
        payload: bool,
        reply: Reply<Answer>,
    },
    Evidence {
        position: u64,
        reply: Reply<Evidence>,
    },
}

/// Someone who waits for an answer. Dropped unanswered, it tells them so.
pub(crate) type Reply<T> = oneshot::Sender<T>;

async fn ask<T>(readers: &Sender<Reader>, reader: impl FnOnce(Reply<T>) -> Reader) -> Option<T> {
    let (reply, answer) = oneshot::channel();
    readers.send(reader(reply)).await;
    answer.await.ok()
}

/// The block that holds `position`, which is durable. Without `payload` its batch may be empty.
pub(crate) async fn read(readers: &Sender<Reader>, position: u64, payload: bool) -> Answer {
    let reader = |reply| Reader::Block {
        position,
        payload,
        reply,
    };
    ask(readers, reader)
        .await
        .unwrap_or(Err(ReadError::Stopped))
}

pub(crate) async fn evidence(readers: &Sender<Reader>, position: u64) -> Evidence {
    let reader = |reply| Reader::Evidence { position, reply };
    ask(readers, reader).await.unwrap_or(Evidence::Unreadable)
}
