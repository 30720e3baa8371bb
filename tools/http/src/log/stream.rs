//! The log as server-sent events.

use super::entry::Progress;
use crate::answer::{self, Refusal, Response};
use alea_engine::Block;
use alea_engine::serving::Cursor;
use bytes::Bytes;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::header::{CONNECTION, HeaderValue};
use std::ops::Range;
use std::time::Duration;
use tokio::sync::mpsc::{self, error::SendError};
use tokio::time::timeout;

/// A stream is written in pieces of about this size. Two wait for a reader that stops reading.
const PIECE_BYTES: usize = 24 << 10;

/// How often a quiet stream sends a comment, which keeps proxies from closing it.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

struct Events {
    cursor: Cursor,
    /// What is left to send, of which the first may be begun.
    positions: Range<u64>,
    progress: Progress,
}

/// Streams `positions` until `revoked` is ready.
pub(super) fn start(
    cursor: Cursor,
    positions: Range<u64>,
    revoked: impl Future<Output = ()> + Send + 'static,
) -> Response {
    let (sender, mut pieces) = mpsc::channel(1);
    let events = Events {
        cursor,
        positions,
        progress: Progress::Start,
    };
    // A task of its own, so that a turn never waits for the connection to be polled.
    tokio::spawn(async move {
        tokio::select! {
            biased;
            () = revoked => {}
            () = sender.closed() => {}
            _ = events.send(&sender) => {}
        }
    });
    let frames = futures_lite::stream::poll_fn(move |context| {
        let piece = pieces.poll_recv(context);
        piece.map(|piece| piece.map(|piece| Ok(Frame::data(Bytes::from(piece)))))
    });
    let body = StreamBody::new(frames).boxed_unsync();
    let mut response = answer::with_body("text/event-stream", body);
    // The connection has a reader's place, which must not outlast the stream.
    let close = HeaderValue::from_static("close");
    response.headers_mut().insert(CONNECTION, close);
    response
}

impl Events {
    async fn send(mut self, sender: &mpsc::Sender<Vec<u8>>) -> Result<(), SendError<()>> {
        while !self.positions.is_empty() {
            let (room, mut piece) = (sender.reserve().await?, Vec::new());
            let is_between_events = self.progress == Progress::Start;
            match timeout(KEEP_ALIVE, self.cursor.turn(self.positions.start)).await {
                Ok(Ok(turn)) => {
                    let mut block = Some(turn.block.clone());
                    while let Some(at_hand) = block
                        && self.write(&at_hand, &mut piece)
                    {
                        block = self.cursor.at_hand(self.positions.start);
                    }
                }
                Ok(Err(cause)) => {
                    // Readers drop an event that has no end, and resume before it.
                    if is_between_events {
                        let body = Refusal::from(cause).body;
                        room.send(format!("event: error\ndata: {body}\n\n").into());
                    }
                    break;
                }
                Err(_quiet) if is_between_events => piece.extend_from_slice(b":\n\n"),
                Err(_quiet) => continue,
            }
            room.send(piece);
        }
        Ok(())
    }

    /// Appends events from `block`. True if there is room and need for the next block.
    fn write(&mut self, block: &Block, piece: &mut Vec<u8>) -> bool {
        let end = self.positions.end;
        let transactions = block.transactions_from(self.positions.start);
        for (position, transaction) in transactions.take_while(|(position, _)| *position < end) {
            while position == self.positions.start {
                if piece.len() >= PIECE_BYTES {
                    return false;
                }
                if self.progress == Progress::Start {
                    piece.extend_from_slice(format!("id: {position}\ndata: ").as_bytes());
                }
                // JSON escapes line breaks, so no transaction can forge an event.
                if self.progress.step(position, transaction, piece) {
                    piece.extend_from_slice(b"\n\n");
                    self.positions.start += 1;
                }
            }
        }
        !self.positions.is_empty()
    }
}
