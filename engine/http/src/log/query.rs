//! What a `GET /v1/log` asks for, in its query and its headers.

use super::entry::Format;
use crate::answer::{BINARY, EVENTS, JSON, LINES, Refusal};
use crate::backend::Start;
use headers_accept::Accept;
use hyper::header::ACCEPT;
use hyper::http::request::Parts;
use hyper::{HeaderMap, StatusCode};
use mediatype::{MediaType, MediaTypeBuf, ReadParams, WriteParams, names};

/// Generated clients list every type that a route has. Of those with equal weights, the first here wins.
const PREFERRED: [&str; 4] = [EVENTS, JSON, BINARY, LINES];

pub(super) struct Query {
    pub(super) start: Start,
    pub(super) limit: Option<u64>,
    pub(super) follow: bool,
    pub(super) format: Format,
    /// It asked for events by name, as an `EventSource` does. That asks again whenever a stream ends,
    /// with the same URL and the last id, and gives up for good at any status but 200.
    pub(super) is_event_source: bool,
    /// Whether its URL does not say where its limit ends, so that each id must.
    pub(super) ids_carry_end: bool,
}

impl Query {
    pub(super) fn of(request: &Parts) -> Result<Self, Refusal> {
        let (mut start, mut limit, mut follow) = (Start::Oldest, None, None);
        let text = request.uri.query().unwrap_or_default();
        for (name, value) in form_urlencoded::parse(text.as_bytes()) {
            match &*name {
                "from" if value.eq_ignore_ascii_case("end") => start = Start::End,
                "from" if value.eq_ignore_ascii_case("oldest") => start = Start::Oldest,
                "from" => start = Start::At(number("from", &value)?),
                "limit" => limit = Some(number("limit", &value)?),
                "follow" if value.is_empty() => follow = Some(true),
                "follow" => {
                    let switch = alea_config::parse_switch(&value)
                        .map_err(|cause| Refusal::bad_request(format!("follow: {cause}")))?;
                    follow = Some(switch);
                }
                _ => {
                    return Err(Refusal::bad_request(
                        "the parameters are from=POS, limit=K and follow=true",
                    ));
                }
            }
        }
        let ranges = accepted(&request.headers);
        let any = negotiate(&ranges, &[JSON, BINARY, LINES, EVENTS]);
        let is_event_source = follow != Some(false) && any == Some(EVENTS);
        let follow = follow.unwrap_or(is_event_source);
        let offered = [if follow { EVENTS } else { JSON }, BINARY, LINES];
        let mut query = Self {
            start,
            limit,
            follow,
            format: match negotiate(&ranges, &offered) {
                Some(BINARY) => Format::Binary,
                Some(LINES) => Format::Lines,
                Some(_) => Format::Json,
                None => {
                    let error = format!("Accept must allow one of {}", offered.join(", "));
                    return Err(Refusal::new(StatusCode::NOT_ACCEPTABLE, error));
                }
            },
            is_event_source,
            ids_carry_end: is_event_source && limit.is_some() && !matches!(start, Start::At(_)),
        };
        if let Some(id) = request.headers.get("last-event-id") {
            let (next, end) = read_id(&String::from_utf8_lossy(id.as_bytes()))?;
            if follow {
                query.resume(next, end);
            }
        }
        Ok(query)
    }

    /// The limit counts from where the first stream began, if the URL or the id tells that.
    fn resume(&mut self, next: u64, end: Option<u64>) {
        self.ids_carry_end &= end.is_some();
        if let Some(limit) = &mut self.limit {
            let end = match self.start {
                Start::At(from) => from.saturating_add(*limit),
                _ => end.unwrap_or(u64::MAX),
            };
            *limit = end.saturating_sub(next).min(*limit);
        }
        self.start = Start::At(next);
    }
}

/// The position after an event's, and the end that its id may carry.
fn read_id(id: &str) -> Result<(u64, Option<u64>), Refusal> {
    let malformed = |_| Refusal::bad_request("Last-Event-ID must be the id of an event");
    let read = |text: &str| text.parse::<u64>().map_err(malformed);
    let (last, end) = match id.split_once('/') {
        Some((last, end)) => (last, Some(read(end)?)),
        None => (id, None),
    };
    match last {
        "-1" => Ok((0, end)),
        _ => Ok((read(last)?.saturating_add(1), end)),
    }
}

/// The ranges of `Accept`, with their weights alone. One that is malformed is as good as none.
fn accepted(headers: &HeaderMap) -> Vec<MediaTypeBuf> {
    let values = headers.get_all(ACCEPT).into_iter();
    let text = Vec::from_iter(values.filter_map(|value| value.to_str().ok())).join(",");
    let Ok(accept) = text.parse::<Accept>() else {
        return Vec::new();
    };
    let mut ranges = Vec::from_iter(accept.media_types().map(|range| {
        let mut bare = range.essence();
        if let Some(weight) = range.get_param(names::Q) {
            bare.set_param(names::Q, weight);
        }
        MediaTypeBuf::from(bare)
    }));
    ranges.sort_by_cached_key(|range| {
        let is_named = |name: &&str| range.essence() == parse(name);
        PREFERRED.iter().position(is_named).unwrap_or(usize::MAX)
    });
    ranges
}

/// The best of `offered`. If `ranges` allow none of them, it is the first, unless they forbid that.
fn negotiate(ranges: &[MediaTypeBuf], offered: &[&'static str]) -> Option<&'static str> {
    let types = Vec::from_iter(offered.iter().map(|name| parse(name)));
    let accept = Accept::from_iter(ranges.iter().cloned());
    let lenient = Accept::from_iter(ranges.iter().cloned().chain([parse("*/*").into()]));
    let best = (accept.negotiate(&types)).or_else(|| lenient.negotiate(&types[..1]))?;
    Some(offered[types.iter().position(|it| it == best)?])
}

fn parse(name: &str) -> MediaType<'_> {
    MediaType::parse(name).expect("this file's types are well formed")
}

pub(crate) fn number(name: &str, text: &str) -> Result<u64, Refusal> {
    alea_config::parse_count(text).map_err(|cause| Refusal::bad_request(format!("{name}: {cause}")))
}
