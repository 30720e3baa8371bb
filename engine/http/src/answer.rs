//! The shapes of answers.

use alea_engine::serving::Interruption;
use alea_wire::health::Trouble;
use bytes::Bytes;
use http_body_util::{BodyExt, Full, combinators::UnsyncBoxBody};
use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};
use serde_json::{Value, json};

pub(crate) const BINARY: &str = "application/octet-stream";
pub(crate) const EVENTS: &str = "text/event-stream";
pub(crate) const JSON: &str = "application/json";
pub(crate) const LINES: &str = "application/x-lines";

pub(crate) type Body = UnsyncBoxBody<Bytes, std::io::Error>;
pub(crate) type Response = hyper::Response<Body>;
pub(crate) type Answer = Result<Response, Refusal>;

pub(crate) fn with_body(content_type: &'static str, body: Body) -> Response {
    let mut response = Response::new(body);
    for (name, value) in [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        // Transactions are users' text, which no browser may take for a page.
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

pub(crate) fn text(content_type: &'static str, text: impl Into<Bytes>) -> Response {
    with_body(
        content_type,
        Full::new(text.into())
            .map_err(|never| match never {})
            .boxed_unsync(),
    )
}

pub(crate) fn json(value: &Value) -> Response {
    text(JSON, format!("{value}\n"))
}

pub(crate) fn troubles(troubles: &[Trouble]) -> Value {
    let describe =
        |trouble: &Trouble| json!({ "name": trouble.name(), "cause": trouble.to_string() });
    troubles.iter().map(describe).collect()
}

/// An answer that is not 200: a status, and JSON whose `error` says why.
pub(crate) struct Refusal {
    pub(crate) status: StatusCode,
    pub(crate) body: Value,
    headers: Vec<(HeaderName, &'static str)>,
}

impl Refusal {
    pub(crate) fn new(status: StatusCode, error: impl Into<String>) -> Self {
        Self {
            status,
            body: json!({ "error": error.into() }),
            headers: Vec::new(),
        }
    }

    pub(crate) fn with(mut self, name: HeaderName, value: &'static str) -> Self {
        self.headers.push((name, value));
        self
    }

    /// Whether the same request may succeed later.
    pub(crate) fn is_temporary(&self) -> bool {
        matches!(
            self.status,
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS
        )
    }

    pub(crate) fn bad_request(error: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    pub(crate) fn unavailable(error: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
    }

    /// Says that `effect` comes of `causes`.
    pub(crate) fn troubled(effect: &str, causes: &[Trouble]) -> Self {
        let words = Vec::from_iter(causes.iter().map(Trouble::to_string)).join("; ");
        let mut refusal = Self::unavailable(format!("{effect}: {words}"));
        refusal.body["troubles"] = troubles(causes);
        refusal
    }

    pub(crate) fn too_many(error: impl Into<String>) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, error)
    }
}

impl From<alea_engine::Stopped> for Refusal {
    fn from(cause: alea_engine::Stopped) -> Self {
        Self::unavailable(cause.to_string())
    }
}

impl From<alea_engine::ReadError> for Refusal {
    fn from(cause: alea_engine::ReadError) -> Self {
        let mut refusal = Self::unavailable(cause.to_string());
        if let alea_engine::ReadError::Pruned { oldest } = cause {
            refusal.status = StatusCode::GONE;
            refusal.body["oldest"] = oldest.into();
        }
        refusal
    }
}

impl From<alea_client::Error> for Refusal {
    fn from(cause: alea_client::Error) -> Self {
        use alea_client::Error::{Pruned, Unordered, Unprovable};
        match cause {
            Pruned { oldest, .. } => alea_engine::ReadError::Pruned { oldest }.into(),
            Unordered { .. } => Self::new(StatusCode::NOT_FOUND, cause.to_string()),
            Unprovable { .. } => Self::new(StatusCode::CONFLICT, cause.to_string()),
            _ => Self::unavailable(cause.to_string()),
        }
    }
}

impl From<Interruption> for Refusal {
    fn from(cause: Interruption) -> Self {
        match cause {
            Interruption::Read(cause) => cause.into(),
            Interruption::Trouble(cause) => Self::troubled("this replica cannot go on", &[cause]),
        }
    }
}

impl From<Refusal> for Response {
    fn from(refusal: Refusal) -> Self {
        let mut response = json(&refusal.body);
        *response.status_mut() = refusal.status;
        let implied = match refusal.status {
            _ if refusal.is_temporary() => Some((header::RETRY_AFTER, "1")),
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            _ => None,
        };
        for (name, value) in refusal.headers.into_iter().chain(implied) {
            (response.headers_mut()).insert(name, HeaderValue::from_static(value));
        }
        response
    }
}
