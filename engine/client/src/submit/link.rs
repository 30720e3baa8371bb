//! The task that keeps up the connection to one replica.

use std::pin::pin;
use std::sync::Arc;

use alea_wire::client::{Command, Reply};
use alea_wire::{Batch, ReplicaId, frame};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, mpsc};

use crate::LinkError;
use crate::connection::{Backoff, Connection, Endpoint, Incoming};
use crate::health::Monitor;
use crate::machine::Event;

const QUEUED_FRAMES: usize = 8;

pub type Frame = (Command, Option<Batch>);

/// An event of a replica's connection. A new connection comes with the queue for its frames.
pub type News = (ReplicaId, Event, Option<mpsc::Sender<Frame>>);

/// What a link's task reports through.
#[derive(Clone)]
pub struct Outlet {
    pub events: mpsc::Sender<News>,
    /// Rung when a full queue has room again.
    pub room: Arc<Notify>,
    pub monitor: Monitor,
}

impl Outlet {
    async fn send(&self, news: News) {
        // Only a client that is being dropped refuses, and it takes this task with it.
        let _ = self.events.send(news).await;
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
        outlet.send((endpoint.seat, Event::Down, None)).await;
        backoff.wait().await;
    }
}

async fn serve(endpoint: &Endpoint, outlet: &Outlet) -> Result<(), LinkError> {
    let Connection {
        incoming,
        outgoing,
        batch_size,
        ledger,
        ..
    } = endpoint.connect().await?;
    let (frames, queue) = mpsc::channel(QUEUED_FRAMES);
    outlet.monitor.report(endpoint.id, None);
    let event = Event::Up { batch_size, ledger };
    outlet.send((endpoint.seat, event, Some(frames))).await;
    // A failed write is left to the reader, because a refusal may be waiting to explain it.
    tokio::select! {
        result = read(incoming, endpoint, outlet) => result,
        Ok(()) = write(outgoing, queue, &outlet.room) => Ok(()),
    }
}

async fn read(
    mut incoming: Incoming,
    endpoint: &Endpoint,
    outlet: &Outlet,
) -> Result<(), LinkError> {
    let ((directory, epoch), mut is_current) = (endpoint.origin(), false);
    let mut current = pin!(directory.until_current(epoch));
    loop {
        // It watches from the start, so that a quorum that is lost again has still counted.
        let (reply, _) = tokio::select! {
            biased;
            () = &mut current, if !is_current => {
                is_current = true;
                continue;
            }
            next = incoming.next() => next?,
        };
        let event = match reply {
            Reply::Receipts { requests, receipts } => {
                if !std::mem::replace(&mut is_current, true) {
                    current.as_mut().await;
                }
                Event::Receipts { requests, receipts }
            }
            Reply::Status(status) => {
                outlet
                    .monitor
                    .report_troubles(endpoint.id, status.troubles());
                Event::Status(status)
            }
            Reply::Busy { ticket } => Event::Busy(ticket),
            _ => return Err(LinkError::unexpected()),
        };
        outlet.send((endpoint.seat, event, None)).await;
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
        for (command, payload) in frames.drain(..) {
            let mut bytes = payload.as_ref().map_or(&[][..], Batch::bytes);
            (outgoing.write_all(&frame::encode(&command, bytes.len()))).await?;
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
