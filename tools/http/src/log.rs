//! `GET /v1/log`: a page of the log, or all of it as server-sent events.

use crate::answer::{self, Answer, Refusal};
use crate::routes::Service;
use alea_engine::{Block, Handle};
use bytes::Bytes;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::header::ACCEPT;
use hyper::http::request::Parts;
use serde_json::{Value, json};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

/// The most pages and streams under way. Each may hold a batch in memory.
pub(crate) const READERS_MAX: usize = 16;

const LIMIT_DEFAULT: u64 = 100;
const LIMIT_MAX: u64 = 10_000;

/// A page ends early once its transactions have this many bytes.
const PAGE_BYTES: usize = 1 << 20;

/// A stream is written in pieces of about this size.
const PIECE_BYTES: usize = 64 << 10;

/// How often a quiet stream sends a comment, which keeps proxies from closing it.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

pub(crate) async fn get(service: &Service, request: Parts) -> Answer {
    let header = |name: &str| {
        request
            .headers
            .get(name)
            .and_then(|value| value.to_str().ok())
    };
    let mut follow =
        header(ACCEPT.as_str()).is_some_and(|accept| accept.contains("text/event-stream"));
    let (mut from, mut limit) = (0, None);
    for pair in request
        .uri
        .query()
        .unwrap_or_default()
        .split('&')
        .filter(|pair| !pair.is_empty())
    {
        match pair.split_once('=').unwrap_or((pair, "")) {
            ("from", value) => from = number("from", value)?,
            ("limit", value) => limit = Some(number("limit", value)?),
            ("follow", value @ ("true" | "false")) => follow = value == "true",
            _ => {
                return Err(Refusal::bad_request(
                    "the parameters are from=POS, limit=K and follow=true",
                ));
            }
        }
    }
    if let Some(last) = header("last-event-id").filter(|_| follow) {
        from = number("Last-Event-ID", last)?.saturating_add(1);
    }
    let busy = |_| Refusal::too_many(format!("this replica serves {READERS_MAX} readers at once"));
    let place = service.reading.clone().try_acquire_owned().map_err(busy)?;
    let status = service.replica.status().await?;
    if from < status.oldest {
        return Err(alea_engine::ReadError::Pruned {
            oldest: status.oldest,
        }
        .into());
    }
    if follow {
        let end = limit.map_or(u64::MAX, |limit| from.saturating_add(limit));
        return Ok(stream(service.replica.clone(), from, end, place));
    }
    let limit = limit.unwrap_or(LIMIT_DEFAULT);
    if limit > LIMIT_MAX {
        return Err(Refusal::bad_request(format!(
            "limit is at most {LIMIT_MAX}"
        )));
    }
    let end = status.ledger.position.min(from.saturating_add(limit));
    let text = format!("{}\n", page(&service.replica, from, end).await?);
    Ok(answer::text(
        "application/json",
        Bytes::from_owner(Page {
            text,
            _place: place,
        }),
    ))
}

fn number(name: &str, text: &str) -> Result<u64, Refusal> {
    text.parse()
        .map_err(|_| Refusal::bad_request(format!("{name} must be a whole number, 0 or more")))
}

fn between(block: &Block, from: u64, end: u64) -> impl Iterator<Item = (u64, &[u8])> {
    block
        .transactions()
        .skip_while(move |item| item.0 < from)
        .take_while(move |item| item.0 < end)
}

fn entry(position: u64, transaction: &[u8]) -> Value {
    json!({ "position": position, "text": str::from_utf8(transaction).ok(), "hex": hex::encode(transaction) })
}

/// A page keeps its reader's place until the last of it is sent.
struct Page {
    text: String,
    _place: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Page {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}

async fn page(replica: &Handle, mut next: u64, end: u64) -> Result<Value, Refusal> {
    let (mut transactions, mut bytes) = (Vec::new(), 0);
    while next < end && bytes < PAGE_BYTES {
        let block = match replica.read(next).await {
            Ok(block) => block,
            // What was read stands, and the next page reports the cause.
            Err(_) if !transactions.is_empty() => break,
            Err(cause) => return Err(cause.into()),
        };
        for (position, transaction) in between(&block, next, end) {
            transactions.push(entry(position, transaction));
            (next, bytes) = (position + 1, bytes + transaction.len());
            if bytes >= PAGE_BYTES {
                break;
            }
        }
    }
    Ok(json!({ "transactions": transactions, "next": next }))
}

fn stream(replica: Handle, from: u64, end: u64, place: OwnedSemaphorePermit) -> answer::Response {
    let (sender, pieces) = mpsc::channel(1);
    tokio::spawn(async move {
        tokio::select! {
            _ = send_events(&replica, from, end, &sender) => {}
            () = sender.closed() => {}
        }
        drop(place);
    });
    let frames = futures_lite::stream::unfold(pieces, |mut pieces| async move {
        let piece = tokio::time::timeout(KEEP_ALIVE, pieces.recv()).await;
        let piece = piece.unwrap_or(Some(":\n\n".into()))?;
        Some((Ok(Frame::data(Bytes::from(piece))), pieces))
    });
    answer::with_body("text/event-stream", StreamBody::new(frames).boxed_unsync())
}

async fn send_events(
    replica: &Handle,
    mut next: u64,
    end: u64,
    sender: &mpsc::Sender<String>,
) -> Result<(), mpsc::error::SendError<String>> {
    while next < end {
        let block = match replica.read(next).await {
            Ok(block) => block,
            Err(cause) => {
                return sender
                    .send(format!(
                        "event: error\ndata: {}\n\n",
                        Refusal::from(cause).body
                    ))
                    .await;
            }
        };
        let (last, mut piece) = (block.end().min(end) - 1, String::new());
        for (position, transaction) in between(&block, next, end) {
            // JSON escapes line breaks, so no transaction can forge an event.
            piece += &format!("id: {position}\ndata: {}\n\n", entry(position, transaction));
            if piece.len() >= PIECE_BYTES || position == last {
                sender.send(std::mem::take(&mut piece)).await?;
            }
        }
        next = block.end();
    }
    Ok(())
}
