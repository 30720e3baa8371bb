//! A page of the log.

use super::entry::Progress;
use crate::answer::{self, Answer, Refusal};
use alea_engine::serving::Cursor;
use bytes::Bytes;
use std::ops::Range;
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A page ends early once its transactions have this many bytes.
const PAGE_BYTES: usize = 1 << 20;

/// How much JSON of pages may wait to be sent, in all. Past it, pages end early.
pub(crate) const UNSENT_BYTES: usize = 32 << 20;

/// So much of each page does not count, so that those who leave theirs unread stop nobody else's.
const FREE_BYTES: usize = 64 << 10;

/// The entries so far. It keeps its part of the budget until the last of it is sent.
struct Page {
    json: Vec<u8>,
    next: u64,
    transaction_bytes: usize,
    permit: OwnedSemaphorePermit,
}

/// `positions` are ordered already.
pub(super) async fn make(
    mut cursor: Cursor,
    positions: Range<u64>,
    budget: &Arc<Semaphore>,
) -> Answer {
    let mut page = Page {
        json: br#"{"transactions":["#.into(),
        next: positions.start,
        transaction_bytes: 0,
        permit: (budget.clone().try_acquire_many_owned(0)).expect("it is never closed"),
    };
    let filled = page.fill(&mut cursor, positions.end).await;
    // What was read stands, and the next page reports the cause.
    if page.next == positions.start {
        filled?;
    }
    page.json.pop_if(|last| *last == b',');
    let end = format!("],\"next\":{}}}\n", page.next);
    page.json.extend_from_slice(end.as_bytes());
    page.json.shrink_to_fit();
    Ok(answer::text("application/json", Bytes::from_owner(page)))
}

impl Page {
    async fn fill(&mut self, cursor: &mut Cursor, end: u64) -> Result<(), Refusal> {
        while self.wants_more(end) {
            let turn = cursor.turn(self.next).await?;
            for (_, transaction) in turn.block.transactions_from(self.next) {
                if !self.wants_more(end) {
                    break;
                }
                self.push(transaction)?;
            }
        }
        Ok(())
    }

    fn wants_more(&self, end: u64) -> bool {
        self.next < end && self.transaction_bytes < PAGE_BYTES
    }

    fn push(&mut self, transaction: &[u8]) -> Result<(), Refusal> {
        let (start, mut progress, mut is_done) = (self.json.len(), Progress::Start, false);
        while !is_done {
            is_done = progress.step(self.next, transaction, &mut self.json);
            if !self.pay() {
                self.json.truncate(start);
                self.json.shrink_to_fit();
                let unused = self.permit.num_permits() - start.saturating_sub(FREE_BYTES + 1);
                drop(self.permit.split(unused));
                return Err(Refusal::too_many(format!(
                    "{UNSENT_BYTES} bytes of pages wait to be read already; try again, or follow the log"
                )));
            }
        }
        self.json.push(b',');
        self.next += 1;
        self.transaction_bytes += transaction.len();
        Ok(())
    }

    /// Takes from the budget what the page has grown by. False if that is not there.
    fn pay(&mut self) -> bool {
        let paid = FREE_BYTES + self.permit.num_permits();
        let due = self.json.len().saturating_sub(paid) as u32;
        let more = self.permit.semaphore().clone().try_acquire_many_owned(due);
        more.map(|more| self.permit.merge(more)).is_ok()
    }
}

impl AsRef<[u8]> for Page {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}
