//! `GET /v1/log`: a page of the log or a stream of it, as JSON, in binary or as lines.

mod entry;
mod page;
mod query;
mod stream;

pub(crate) use page::{FREE_BYTES, UNSENT_BYTES};
pub(crate) use query::number;

use crate::answer::{self, Answer, EVENTS};
use crate::backend::{Backend, Start};
use crate::credentials::Grant;
use crate::routes::Service;
use crate::visitor::Visitor;
use entry::Format;
use hyper::header::{CONNECTION, CONTENT_LENGTH, HeaderValue};
use hyper::http::request::Parts;
use hyper::{StatusCode, Version};
use query::Query;
use std::time::Duration;
use tokio::time::{Instant, sleep};

const LIMIT_DEFAULT: u64 = 100;
/// A page ends early after so many transactions.
const LIMIT_MAX: u64 = 10_000;

/// The headers that give the first position of an answer, and the one after a page.
const POSITION: &str = "alea-position";
const NEXT: &str = "alea-next";

/// How long a stream from the end waits to learn where that is, and how often it asks.
const END_TIMEOUT: Duration = Duration::from_secs(30);
const END_PAUSE: Duration = Duration::from_millis(100);

/// The length of a stream without end, where it needs one: the most that JavaScript can count.
const ENDLESS_BYTES: u64 = (1 << 53) - 1;

pub(crate) async fn get<B: Backend>(
    service: &Service<B>,
    visitor: &Visitor,
    grant: Grant,
    request: Parts,
) -> Answer {
    let query = Query::of(&request)?;
    if !query.follow {
        return page(service, visitor, &query).await;
    }
    let mut response = match follow(service, visitor, grant, &query).await {
        Err(refusal) if query.is_event_source && refusal.is_temporary() => {
            answer::text(EVENTS, stream::error_event(&refusal))
        }
        answer => answer.unwrap_or_else(Into::into),
    };
    // Under TLS and HTTP/1.0, only a length shows nginx that a killed server's stream was cut.
    let is_endless = response.status().is_success() && query.limit.is_none();
    let needs_length = request.version == Version::HTTP_10 && service.is_tls();
    let headers = response.headers_mut();
    if is_endless && needs_length && query.format != Format::Json {
        headers.insert(CONTENT_LENGTH, ENDLESS_BYTES.into());
    }
    // The connection has a reader's place, which must not outlast the answer.
    headers.insert(CONNECTION, HeaderValue::from_static("close"));
    Ok(response)
}

async fn page(service: &Service<impl Backend>, visitor: &Visitor, query: &Query) -> Answer {
    let limit = query.limit.unwrap_or(LIMIT_DEFAULT).min(LIMIT_MAX);
    visitor.become_client()?;
    let (cursor, present) = service.backend.open(query.start, limit).await?;
    let from = present.start;
    let end = present.end.min(present.start.saturating_add(limit));
    let mut response = page::make(cursor, from..end, query.format, &service.paging).await?;
    response.headers_mut().insert(POSITION, from.into());
    Ok(response)
}

async fn follow<B: Backend>(
    service: &Service<B>,
    visitor: &Visitor,
    grant: Grant,
    query: &Query,
) -> Answer {
    // Nothing else tells an `EventSource` that there is no more.
    if query.is_event_source && query.limit == Some(0) {
        let mut response = answer::text(EVENTS, "");
        *response.status_mut() = StatusCode::NO_CONTENT;
        return Ok(response);
    }
    visitor.become_reader()?;
    // An `EventSource` takes any answer for the start, and after a refusal would come for a later end.
    let may_wait = query.is_event_source && query.start == Start::End;
    let began = Instant::now();
    let (cursor, present) = loop {
        match service.backend.open(query.start, 1).await {
            Err(_) if may_wait && began.elapsed() < END_TIMEOUT => sleep(END_PAUSE).await,
            opened => break opened?,
        }
    };
    let (from, interruption) = (present.start, service.interruption(grant));
    let mut response = stream::start(cursor, from, query, B::PIECE_BYTES, interruption);
    response.headers_mut().insert(POSITION, from.into());
    Ok(response)
}
