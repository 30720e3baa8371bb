//! The log without end: as server-sent events, in binary, or as lines.

use super::entry::{Format, Progress};
use super::query::Query;
use crate::answer::{self, EVENTS, Refusal, Response};
use crate::backend::{Cursor, Start};
use bytes::Bytes;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::header::HeaderValue;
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
    /// What follows the position in each event's id.
    id_suffix: String,
}

/// Streams from position `from`, until the limit of `query` or an `interruption`.
pub(super) fn start(
    cursor: impl Cursor,
    from: u64,
    query: &Query,
    piece_bytes: usize,
    interruption: impl Future<Output = Refusal> + Send + 'static,
) -> Response {
    let (sender, mut pieces) = mpsc::channel(1);
    let end = query
        .limit
        .map_or(u64::MAX, |limit| from.saturating_add(limit));
    let mut stream = Stream {
        positions: from..end,
        progress: Progress::Start,
        format: query.format,
        piece_bytes,
        id_suffix: match query.ids_carry_end {
            true => format!("/{end}"),
            false => String::new(),
        },
    };
    if query.start == Start::End && query.format == Format::Json {
        // A reader that reconnects before its first transaction must not get a later end. Some
        // libraries keep an id only from an event that has data, even if that is empty.
        let (before, suffix) = (i128::from(from) - 1, &stream.id_suffix);
        let opening = format!("event: start\nid: {before}{suffix}\ndata\n\n");
        (sender.try_send(Ok(opening.into()))).expect("it is empty, and open");
    }
    // A task of its own, so that a turn never waits for the connection to be polled.
    tokio::spawn(async move {
        let cause = tokio::select! {
            biased;
            cause = interruption => cause,
            () = sender.closed() => return,
            sent = stream.send(cursor, &sender) => match sent {
                Ok(()) => return,
                Err(cause) => cause,
            },
        };
        // Where there is no room for the cause, the body is left without its proper end.
        let last = match stream.is_between_events() {
            true => Ok(error_event(&cause).into()),
            false => Err(io::Error::other("a stream was cut")),
        };
        let _ = sender.send(last).await;
    });
    let frames = futures_lite::stream::poll_fn(move |context| {
        let piece = pieces.poll_recv(context);
        piece.map(|piece| piece.map(|piece| Ok(Frame::data(Bytes::from(piece?)))))
    });
    let content_type = query.format.content_type(EVENTS);
    let mut response = answer::with_body(content_type, StreamBody::new(frames).boxed_unsync());
    // Otherwise nginx holds back even the head, until it has a buffer's worth.
    let unbuffered = HeaderValue::from_static("no");
    response
        .headers_mut()
        .insert("x-accel-buffering", unbuffered);
    response
}

pub(super) fn error_event(refusal: &Refusal) -> String {
    format!("event: error\ndata: {}\n\n", refusal.body)
}

impl Stream {
    async fn send(&mut self, mut cursor: impl Cursor, sender: &Pieces) -> Result<(), Refusal> {
        while !self.positions.is_empty()
            && let Ok(room) = sender.reserve().await
        {
            let mut piece = Vec::new();
            let read = cursor.read(self.positions.start, |it| self.write(it, &mut piece));
            match timeout(KEEP_ALIVE, read).await {
                Ok(read) => read?,
                Err(_quiet) if self.is_between_events() => piece.extend_from_slice(b":\n\n"),
                Err(_quiet) => continue,
            }
            room.send(Ok(piece));
        }
        Ok(())
    }

    fn is_between_events(&self) -> bool {
        self.format == Format::Json && self.progress == Progress::Start
    }

    /// Appends as much of the next transaction as fits. True if there is room and need for another.
    fn write(&mut self, transaction: &[u8], piece: &mut Vec<u8>) -> bool {
        let (position, is_event) = (self.positions.start, self.format == Format::Json);
        // A piece that gets this far mostly fills up, and growing by steps would copy it twice.
        if piece.len() > SMALL_BYTES {
            piece.reserve(self.piece_bytes.saturating_sub(piece.len()) + SMALL_BYTES / 2);
        }
        while piece.len() < self.piece_bytes {
            if self.is_between_events() {
                let suffix = &self.id_suffix;
                piece.extend_from_slice(format!("id: {position}{suffix}\ndata: ").as_bytes());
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
