//! The connection to one replica: a task that keeps it up, and the driver's handle on it.
//!
//! The driver offers frames only while a short queue has room, and remembers how far it got.
//! So a replica that stops reading holds a few frames, and delays no other link.

use std::sync::Arc;

use alea_wire::client::{Command, Receipt, Reply, Status};
use alea_wire::limits::WATCHES_PER_CONNECTION_MAX;
use alea_wire::{Batch, LedgerState, ReplicaId, frame};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, mpsc};

use super::flight::Flight;
use crate::LinkError;
use crate::connection::{Backoff, Connection, Endpoint, Incoming};
use crate::health::Monitor;

const QUEUED_FRAMES: usize = 8;

type Frame = (Vec<u8>, Option<Batch>);

/// From a link's task to the driver.
pub enum Event {
    Up(Link, LedgerState),
    Down,
    Status(Box<Status>),
    Receipts {
        requests: u64,
        receipts: Vec<Receipt>,
    },
}

/// A live connection. Dropping it closes the connection, and the task dials again.
pub struct Link {
    frames: mpsc::Sender<Frame>,
    pub batch_size: usize,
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
    /// Sends what this replica has not been sent: the requests if `submit`, or else their ids.
    pub fn transmit(&mut self, flight: &Flight, submit: bool) {
        for chunk in flight.chunks_from(if submit { self.submitted } else { self.watched }) {
            let (first_ticket, summaries) = (chunk.first_ticket, chunk.batch.summaries());
            self.saturated = self.awaited + summaries.len() > WATCHES_PER_CONNECTION_MAX;
            let Some(room) = self.frames.try_reserve().ok().filter(|_| !self.saturated) else {
                return;
            };
            if submit {
                let head =
                    frame::encode(&Command::Submit { first_ticket }, chunk.batch.bytes().len());
                room.send((head, Some(chunk.batch.clone())));
                self.submitted = chunk.end();
            } else {
                let ids = summaries.iter().map(|summary| summary.id).collect();
                let watch = Command::Watch {
                    first_ticket,
                    anchor: Some(flight.anchor),
                    ids,
                };
                room.send((frame::encode(&watch, 0), None));
            }
            self.watched = self.watched.max(chunk.end());
            self.awaited += summaries.len();
        }
    }

    pub fn received(&mut self, receipts: usize) {
        self.awaited = self.awaited.saturating_sub(receipts);
    }

    /// Does nothing if the queue is full: the driver asks again.
    pub fn ask_status(&self) {
        let _ = self
            .frames
            .try_send((frame::encode(&Command::Status, 0), None));
    }
}

/// What a link's task reports through.
#[derive(Clone)]
pub struct Outlet {
    pub events: mpsc::Sender<(ReplicaId, Event)>,
    /// Rung when a full queue has room again.
    pub room: Arc<Notify>,
    pub monitor: Monitor,
}

impl Outlet {
    async fn send(&self, replica: ReplicaId, event: Event) {
        // Only a driver that is being dropped refuses, and it takes this task with it.
        let _ = self.events.send((replica, event)).await;
    }
}

/// Keeps a connection to one replica, for ever.
pub async fn maintain(endpoint: Endpoint, outlet: Outlet) {
    let mut backoff = Backoff::new();
    loop {
        let cause = serve(&endpoint, &outlet)
            .await
            .err()
            .unwrap_or_else(LinkError::silent);
        outlet.monitor.report(endpoint.id, Some(cause));
        outlet.send(endpoint.id, Event::Down).await;
        backoff.wait().await;
    }
}

async fn serve(endpoint: &Endpoint, outlet: &Outlet) -> Result<(), LinkError> {
    let Connection {
        incoming,
        outgoing,
        batch_size,
        ledger,
    } = endpoint.connect().await?;
    let (frames, queue) = mpsc::channel(QUEUED_FRAMES);
    let link = Link {
        frames,
        batch_size,
        submitted: 0,
        watched: 0,
        awaited: 0,
        saturated: false,
    };
    outlet.monitor.report(endpoint.id, None);
    outlet.send(endpoint.id, Event::Up(link, ledger)).await;
    // A failed write is left to the reader, because a refusal may be waiting to explain it.
    tokio::select! {
        result = read(incoming, endpoint.id, outlet) => result,
        Ok(()) = write(outgoing, queue, &outlet.room) => Ok(()),
    }
}

async fn read(
    mut incoming: Incoming,
    replica: ReplicaId,
    outlet: &Outlet,
) -> Result<(), LinkError> {
    loop {
        let event = match incoming.next().await?.0 {
            Reply::Receipts { requests, receipts } => Event::Receipts { requests, receipts },
            Reply::Status(status) => {
                outlet.monitor.report_troubles(replica, status.troubles());
                Event::Status(status)
            }
            _ => return Err(LinkError::unexpected()),
        };
        outlet.send(replica, event).await;
    }
}

async fn write(
    mut outgoing: impl AsyncWrite + Unpin,
    mut queue: mpsc::Receiver<Frame>,
    room: &Notify,
) -> Result<(), LinkError> {
    let mut frames = Vec::with_capacity(QUEUED_FRAMES);
    while queue.recv_many(&mut frames, QUEUED_FRAMES).await > 0 {
        if frames.len() + queue.len() >= QUEUED_FRAMES {
            room.notify_one();
        }
        for (head, payload) in frames.drain(..) {
            outgoing.write_all(&head).await?;
            let mut bytes = payload.as_ref().map_or(&[][..], Batch::bytes);
            while !bytes.is_empty() {
                let piece = frame::next_write(bytes);
                outgoing.write_all(piece).await?;
                bytes = &bytes[piece.len()..];
            }
        }
        outgoing.flush().await?;
    }
    Ok(())
}
