//! The log without end: as server-sent events, in binary, or as lines.

use super::entry::{Format, Progress};
use crate::answer::{self, Response};
use crate::backend::Cursor;
use bytes::Bytes;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::header::{CONNECTION, HeaderValue};
use std::io;
use std::ops::Range;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::timeout;

/// How often a quiet stream of events sends a comment, which keeps proxies from closing it.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

const SMALL_BYTES: usize = 8 << 10;

type Pieces = mpsc::Sender<io::Result<Vec<u8>>>;

struct Stream {
    /// What is left to send, of which the first may be begun.
    positions: Range<u64>,
    progress: Progress,
    format: Format,
    piece_bytes: usize,
}

/// Streams `positions` until `revoked` is ready.
pub(super) fn start(
    cursor: impl Cursor,
    positions: Range<u64>,
    format: Format,
    piece_bytes: usize,
    revoked: impl Future<Output = ()> + Send + 'static,
) -> Response {
    let (sender, mut pieces) = mpsc::channel(1);
    let mut stream = Stream {
        positions,
        progress: Progress::Start,
        format,
        piece_bytes,
    };
    // A task of its own, so that a turn never waits for the connection to be polled.
    tokio::spawn(async move {
        tokio::select! {
            biased;
            () = revoked => {}
            () = sender.closed() => {}
            () = stream.send(cursor, &sender) => {}
        }
        // Only events have room for an error, so the body is left without its proper end.
        if format != Format::Json && !stream.positions.is_empty() {
            let _ = sender.send(Err(io::Error::other("a stream was cut"))).await;
        }
    });
    let frames = futures_lite::stream::poll_fn(move |context| {
        let piece = pieces.poll_recv(context);
        piece.map(|piece| piece.map(|piece| Ok(Frame::data(Bytes::from(piece?)))))
    });
    let content_type = format.content_type("text/event-stream");
    let mut response = answer::with_body(content_type, StreamBody::new(frames).boxed_unsync());
    // The connection has a reader's place, which must not outlast the stream.
    let close = HeaderValue::from_static("close");
    response.headers_mut().insert(CONNECTION, close);
    response
}

impl Stream {
    async fn send(&mut self, mut cursor: impl Cursor, sender: &Pieces) {
        while !self.positions.is_empty()
            && let Ok(room) = sender.reserve().await
        {
            let mut piece = Vec::new();
            let is_between_events = self.format == Format::Json && self.progress == Progress::Start;
            let read = cursor.read(self.positions.start, |it| self.write(it, &mut piece));
            match timeout(KEEP_ALIVE, read).await {
                Ok(Ok(())) => {}
                Ok(Err(refusal)) => {
                    // Readers drop an event that has no end, and resume before it.
                    if is_between_events {
                        room.send(Ok(
                            format!("event: error\ndata: {}\n\n", refusal.body).into()
                        ));
                    }
                    break;
                }
                Err(_quiet) if is_between_events => piece.extend_from_slice(b":\n\n"),
                Err(_quiet) => continue,
            }
            room.send(Ok(piece));
        }
    }

    /// Appends as much of the next transaction as fits. True if there is room and need for another.
    fn write(&mut self, transaction: &[u8], piece: &mut Vec<u8>) -> bool {
        let (position, is_event) = (self.positions.start, self.format == Format::Json);
        // A piece that gets this far mostly fills up, and growing by steps would copy it twice.
        if piece.len() > SMALL_BYTES {
            piece.reserve(self.piece_bytes.saturating_sub(piece.len()) + SMALL_BYTES / 2);
        }
        while piece.len() < self.piece_bytes {
            if is_event && self.progress == Progress::Start {
                piece.extend_from_slice(format!("id: {position}\ndata: ").as_bytes());
            }
            // JSON escapes line breaks, so no transaction can forge an event.
            if self
                .format
                .step(&mut self.progress, position, transaction, piece)
            {
                if is_event {
                    piece.extend_from_slice(b"\n\n");
                }
                self.positions.start += 1;
                return !self.positions.is_empty();
            }
        }
        false
    }
}
