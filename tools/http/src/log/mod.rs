//! `GET /v1/log`: a page of the log or a stream of it, as JSON, in binary or as lines.

mod entry;
mod page;
mod stream;

pub(crate) use page::{FREE_BYTES, UNSENT_BYTES};

use crate::answer::{Answer, Refusal};
use crate::backend::{Backend, Start};
use crate::credentials::Grant;
use crate::routes::Service;
use crate::visitor::Visitor;
use entry::Format;
use hyper::header::ACCEPT;
use hyper::http::request::Parts;

const LIMIT_DEFAULT: u64 = 100;
/// A page ends early after so many transactions.
const LIMIT_MAX: u64 = 10_000;

/// The headers that give the first position of an answer, and the one after a page.
const POSITION: &str = "alea-position";
const NEXT: &str = "alea-next";

struct Query {
    start: Start,
    limit: Option<u64>,
    follow: bool,
    format: Format,
}

pub(crate) async fn get<B: Backend>(
    service: &Service<B>,
    visitor: &Visitor,
    grant: Grant,
    request: Parts,
) -> Answer {
    let Query {
        start,
        limit,
        follow,
        format,
    } = Query::of(&request)?;
    let (from, mut response);
    if follow {
        visitor.become_reader()?;
        let opened = service.backend.open(start, 1).await;
        // A reader's place must not outlast the answer.
        let (cursor, present) = opened.map_err(Refusal::closing)?;
        from = present.start;
        let end = limit.map_or(u64::MAX, |limit| from.saturating_add(limit));
        let revoked = service.revoked(grant);
        response = stream::start(cursor, from..end, format, B::PIECE_BYTES, revoked);
    } else {
        let limit = limit.unwrap_or(LIMIT_DEFAULT).min(LIMIT_MAX);
        visitor.become_client()?;
        let (cursor, present) = service.backend.open(start, limit).await?;
        from = present.start;
        let end = present.end.min(from.saturating_add(limit));
        response = page::make(cursor, from..end, format, &service.paging).await?;
    }
    response.headers_mut().insert(POSITION, from.into());
    Ok(response)
}

impl Query {
    fn of(request: &Parts) -> Result<Self, Refusal> {
        let accepts = |kind: &str| {
            let values = request.headers.get_all(ACCEPT).into_iter();
            let mut values = values.filter_map(|value| value.to_str().ok());
            values.any(|value| value.to_ascii_lowercase().contains(kind))
        };
        let wants_events = accepts("text/event-stream");
        // Generated clients list every type that a route has. The others are for those who mean them.
        let named = [Format::Binary, Format::Lines]
            .into_iter()
            .find(|format| accepts(format.content_type("")))
            .filter(|_| !wants_events && !accepts("application/json"));
        let mut query = Self {
            start: Start::Oldest,
            limit: None,
            follow: wants_events,
            format: named.unwrap_or(Format::Json),
        };
        let text = request.uri.query().unwrap_or_default();
        for (name, value) in form_urlencoded::parse(text.as_bytes()) {
            match &*name {
                "from" if value.eq_ignore_ascii_case("end") => query.start = Start::End,
                "from" if value.eq_ignore_ascii_case("oldest") => query.start = Start::Oldest,
                "from" => query.start = Start::At(number("from", &value)?),
                "limit" => query.limit = Some(number("limit", &value)?),
                "follow" if value.is_empty() => query.follow = true,
                "follow" => {
                    query.follow = alea_config::parse_switch(&value)
                        .map_err(|cause| Refusal::bad_request(format!("follow: {cause}")))?;
                }
                _ => {
                    return Err(Refusal::bad_request(
                        "the parameters are from=POS, limit=K and follow=true",
                    ));
                }
            }
        }
        if let Some(last) = request.headers.get("last-event-id") {
            let last = number("Last-Event-ID", &String::from_utf8_lossy(last.as_bytes()))?;
            if query.follow {
                query.start = Start::At(last.saturating_add(1));
            }
        }
        Ok(query)
    }
}

pub(crate) fn number(name: &str, text: &str) -> Result<u64, Refusal> {
    alea_config::parse_count(text).map_err(|cause| Refusal::bad_request(format!("{name}: {cause}")))
}
