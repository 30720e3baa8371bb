//! What one connection to a replica has been sent.
//!
//! Frames are made only when the connection has room for one. So a replica that stops reading holds
//! a few frames, and delays no other link.

use alea_wire::Batch;
use alea_wire::client::Command;
use alea_wire::limits::{SUBMISSION_REQUESTS_MAX, WATCHES_PER_CONNECTION_MAX};

use super::flight::{Chunk, Flight};

/// So many watches may be for requests that are over.
const STALE_WATCHES_MAX: usize = 4096;

#[derive(Default)]
pub struct Link {
    pub batch_size: usize,
    pub wants_status: bool,
    /// The first ticket that was not submitted on this connection.
    submitted: u64,
    /// The first ticket that was neither submitted nor watched.
    watched: u64,
    /// How many receipts the replica owes.
    awaited: usize,
    /// Whether it owes so many that nothing more may be asked.
    pub saturated: bool,
}

impl Link {
    pub fn new(batch_size: usize) -> Self {
        Self {
            batch_size,
            wants_status: true,
            ..Self::default()
        }
    }

    /// The next of what this replica has not been sent: the requests if `submit`, or else the ids of
    /// those before the ticket `announced`.
    pub fn next_frame(
        &mut self,
        flight: &Flight,
        submit: bool,
        announced: u64,
    ) -> Option<(Command, Option<Batch>)> {
        if submit {
            let chunk = flight.chunks_from(self.submitted).next()?;
            self.expect(chunk)?;
            self.submitted = chunk.end();
            let first_ticket = chunk.first_ticket;
            return Some((Command::Submit { first_ticket }, Some(chunk.batch.clone())));
        }
        let chunks = flight.chunks_from(self.watched);
        let mut chunks = chunks
            .take_while(|it| it.first_ticket < announced)
            .peekable();
        let (first_ticket, mut ids) = (chunks.peek()?.first_ticket, Vec::new());
        for chunk in chunks {
            // Tickets in a flight have gaps where requests were settled under an earlier anchor.
            let follows = chunk.first_ticket == first_ticket + ids.len() as u64;
            let fits = chunk.end() - first_ticket <= SUBMISSION_REQUESTS_MAX as u64;
            if !follows || !fits || self.expect(chunk).is_none() {
                break;
            }
            ids.extend(chunk.batch.summaries().iter().map(|summary| summary.id));
        }
        let anchor = Some(flight.anchor);
        (!ids.is_empty()).then_some((
            Command::Watch {
                first_ticket,
                anchor,
                ids,
            },
            None,
        ))
    }

    fn expect(&mut self, chunk: &Chunk) -> Option<()> {
        self.await_receipts(chunk.batch.summaries().len())?;
        self.watched = self.watched.max(chunk.end());
        Some(())
    }

    /// Counts on so many more receipts, unless the replica would then owe too many.
    pub fn await_receipts(&mut self, receipts: usize) -> Option<()> {
        self.saturated = self.awaited + receipts > WATCHES_PER_CONNECTION_MAX;
        (!self.saturated).then(|| self.awaited += receipts)
    }

    /// Whether it owes far more receipts than `unsettled` requests account for.
    pub fn is_stale(&self, unsettled: usize) -> bool {
        self.awaited > 2 * unsettled + STALE_WATCHES_MAX
    }

    pub fn received(&mut self, receipts: usize) {
        self.awaited = self.awaited.saturating_sub(receipts);
    }

    /// Whether it owes so much that a whole flight more could saturate it.
    pub fn is_deep_in_debt(&self) -> bool {
        self.awaited > WATCHES_PER_CONNECTION_MAX / 4
    }
}
