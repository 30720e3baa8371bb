//! A page of the log.

use super::NEXT;
use super::entry::{Format, Progress};
use crate::answer::{self, Answer, Refusal};
use crate::backend::Cursor;
use bytes::Bytes;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// A page ends early once its transactions have this many bytes.
const PAGE_BYTES: usize = 1 << 20;

/// How many bytes of pages may wait to be sent, in all. Past it, pages end early.
pub(crate) const UNSENT_BYTES: usize = 32 << 20;

/// So much of each page does not count, so that those who leave theirs unread stop nobody else's.
pub(crate) const FREE_BYTES: usize = 64 << 10;

/// How long the reading of a page may take.
const TIMEOUT: Duration = Duration::from_secs(30);

/// The entries so far. It keeps its part of the budget until the last of it is sent.
struct Page {
    format: Format,
    bytes: Vec<u8>,
    next: u64,
    transaction_bytes: usize,
    permit: OwnedSemaphorePermit,
}

/// `positions` are ordered already.
pub(super) async fn make(
    mut cursor: impl Cursor,
    positions: Range<u64>,
    format: Format,
    budget: &Arc<Semaphore>,
) -> Answer {
    let mut page = Page {
        format,
        bytes: match format {
            Format::Json => br#"{"transactions":["#.into(),
            Format::Binary | Format::Lines => Vec::new(),
        },
        next: positions.start,
        transaction_bytes: 0,
        permit: (budget.clone().try_acquire_many_owned(0)).expect("it is never closed"),
    };
    let filled = timeout(TIMEOUT, page.fill(&mut cursor, positions.end)).await;
    // What was read stands, and the next page reports the cause.
    if page.next == positions.start {
        filled.map_err(|_| Refusal::unavailable("the log could not be read in time"))??;
    }
    let (next, content_type) = (page.next, format.content_type(answer::JSON));
    if format == Format::Json {
        page.bytes.pop_if(|last| *last == b',');
        page.bytes.extend(format!("],\"next\":{next}}}\n").bytes());
    }
    page.bytes.shrink_to_fit();
    let mut response = answer::text(content_type, Bytes::from_owner(page));
    response.headers_mut().insert(NEXT, next.into());
    Ok(response)
}

impl Page {
    async fn fill(&mut self, cursor: &mut impl Cursor, end: u64) -> Result<(), Refusal> {
        let mut has_room = true;
        while has_room && self.wants_more(end) {
            let read = cursor.read(self.next, |transaction| {
                has_room = self.push(transaction);
                has_room && self.wants_more(end)
            });
            read.await?;
        }
        has_room.then_some(()).ok_or_else(|| {
            Refusal::too_many(format!(
                "{UNSENT_BYTES} bytes of pages wait to be read already; try again, or follow the log"
            ))
        })
    }

    fn wants_more(&self, end: u64) -> bool {
        self.next < end && self.transaction_bytes < PAGE_BYTES
    }

    /// False if the budget has no room for it.
    fn push(&mut self, transaction: &[u8]) -> bool {
        let (start, mut progress, mut is_done) = (self.bytes.len(), Progress::Start, false);
        while !is_done {
            is_done = (self.format).step(&mut progress, self.next, transaction, &mut self.bytes);
            if !self.pay() {
                self.bytes.truncate(start);
                self.bytes.shrink_to_fit();
                let unused = self.permit.num_permits() - start.saturating_sub(FREE_BYTES + 1);
                drop(self.permit.split(unused));
                return false;
            }
        }
        if self.format == Format::Json {
            self.bytes.push(b',');
        }
        self.next += 1;
        self.transaction_bytes += transaction.len();
        true
    }

    /// Takes from the budget what the page has grown by. False if that is not there.
    fn pay(&mut self) -> bool {
        let paid = FREE_BYTES + self.permit.num_permits();
        let due = self.bytes.len().saturating_sub(paid) as u32;
        let more = self.permit.semaphore().clone().try_acquire_many_owned(due);
        more.map(|more| self.permit.merge(more)).is_ok()
    }
}

impl AsRef<[u8]> for Page {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
