//! What one connection to a replica has been sent.
//!
//! Frames are made only when the connection has room for one. So a replica that stops reading holds
//! a few frames, and delays no other link.

use alea_wire::Batch;
use alea_wire::client::Command;
use alea_wire::limits::WATCHES_PER_CONNECTION_MAX;

use super::flight::Flight;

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
            submitted: 0,
            watched: 0,
            awaited: 0,
            saturated: false,
        }
    }

    /// The next of what this replica has not been sent: the requests if `submit`, or else their ids.
    pub fn next_frame(
        &mut self,
        flight: &Flight,
        submit: bool,
    ) -> Option<(Command, Option<Batch>)> {
        if std::mem::take(&mut self.wants_status) {
            return Some((Command::Status, None));
        }
        let from = if submit { self.submitted } else { self.watched };
        let chunk = flight.chunks_from(from).next()?;
        let (first_ticket, summaries) = (chunk.first_ticket, chunk.batch.summaries());
        self.saturated = self.awaited + summaries.len() > WATCHES_PER_CONNECTION_MAX;
        if self.saturated {
            return None;
        }
        self.watched = self.watched.max(chunk.end());
        self.awaited += summaries.len();
        if submit {
            self.submitted = chunk.end();
            return Some((Command::Submit { first_ticket }, Some(chunk.batch.clone())));
        }
        let watch = Command::Watch {
            first_ticket,
            anchor: Some(flight.anchor),
            ids: summaries.iter().map(|summary| summary.id).collect(),
        };
        Some((watch, None))
    }

    pub fn received(&mut self, receipts: usize) {
        self.awaited = self.awaited.saturating_sub(receipts);
    }

    /// Whether it owes so much that a whole flight more could saturate it.
    pub fn is_deep_in_debt(&self) -> bool {
        self.awaited > WATCHES_PER_CONNECTION_MAX / 4
    }
}
