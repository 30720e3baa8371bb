//! `GET /v1/log`: a page of the log, or all of it as server-sent events.

mod entry;
mod page;
mod stream;

pub(crate) use page::UNSENT_BYTES;

use crate::answer::{Answer, Refusal};
use crate::routes::Service;
use crate::visitor::Visitor;
use alea_engine::ReadError;
use hyper::header::ACCEPT;
use hyper::http::request::Parts;

const LIMIT_DEFAULT: u64 = 100;
const LIMIT_MAX: u64 = 10_000;

pub(crate) async fn get(service: &Service, visitor: &Visitor, request: Parts) -> Answer {
    let header = |name: &str| {
        request
            .headers
            .get(name)
            .and_then(|value| value.to_str().ok())
    };
    let cursor = service.replica.http_cursor();
    let kept = cursor.kept();
    let mut follow =
        header(ACCEPT.as_str()).is_some_and(|accept| accept.contains("text/event-stream"));
    let (mut from, mut limit) = (kept.start, None);
    let query = request.uri.query().unwrap_or_default();
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        match &*name {
            "from" if value.eq_ignore_ascii_case("end") => from = kept.end,
            "from" if value.eq_ignore_ascii_case("oldest") => from = kept.start,
            "from" => from = number("from", &value)?,
            "limit" => limit = Some(number("limit", &value)?),
            "follow" if value.is_empty() => follow = true,
            "follow" => {
                follow = alea_config::parse_switch(&value)
                    .map_err(|cause| Refusal::bad_request(format!("follow: {cause}")))?;
            }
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
    if from < kept.start {
        return Err(ReadError::Pruned { oldest: kept.start }.into());
    }
    if follow {
        visitor.become_reader()?;
        let end = limit.map_or(u64::MAX, |limit| from.saturating_add(limit));
        return Ok(stream::start(cursor, from..end, service.token_replaced()));
    }
    let limit = limit.unwrap_or(LIMIT_DEFAULT);
    if limit > LIMIT_MAX {
        return Err(Refusal::bad_request(format!(
            "limit is at most {LIMIT_MAX}"
        )));
    }
    visitor.become_client()?;
    let end = kept.end.min(from.saturating_add(limit));
    page::make(cursor, from..end, &service.paging).await
}

fn number(name: &str, text: &str) -> Result<u64, Refusal> {
    alea_config::parse_count(text).map_err(|cause| Refusal::bad_request(format!("{name}: {cause}")))
}
