//! Cutting the body of a `POST` into transactions.

use crate::answer::{BINARY, Refusal};
use crate::body::too_large;
use alea_config::Decoder;
use alea_wire::RequestBuilder;
use alea_wire::limits::REQUEST_BYTES_MAX;
use hyper::header::{ACCEPT, CONTENT_TYPE};
use hyper::{HeaderMap, StatusCode};

#[derive(Clone, Copy)]
pub(crate) enum Form {
    /// The body is one transaction.
    Whole,
    /// One transaction per line, read as `alea submit` reads them.
    Lines,
    /// Each transaction follows its length, in 4 little-endian bytes.
    Frames,
}

impl Form {
    /// That of a batch. It never guesses: `curl -d` names neither type, and drops a file's line ends.
    pub(crate) fn of(headers: &HeaderMap) -> Result<Self, Refusal> {
        let value = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok());
        let name = value.and_then(|value| value.split(';').next());
        match &*name.unwrap_or_default().trim().to_ascii_lowercase() {
            "text/plain" => Ok(Self::Lines),
            BINARY => Ok(Self::Frames),
            _ => Err(Refusal::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                format!("send a batch with Content-Type text/plain, one transaction per line, or {BINARY}, each after its length in 4 little-endian bytes"),
            )
            .with(ACCEPT, "text/plain, application/octet-stream")),
        }
    }

    /// What errors call the body.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Whole => "a transaction",
            Self::Lines | Self::Frames => "a batch",
        }
    }

    pub(crate) fn split(self, body: &[u8], request: &mut RequestBuilder) -> Result<(), Refusal> {
        match self {
            Self::Whole => request.push(body).map_err(|_| too_large(self.name())),
            Self::Lines => lines(body, request),
            Self::Frames => frames(body, request),
        }
    }
}

fn lines(body: &[u8], request: &mut RequestBuilder) -> Result<(), Refusal> {
    let (mut decoder, mut text) = (Decoder::new(BINARY), Vec::new());
    (decoder.decode(body, &mut text))
        .and_then(|()| decoder.decode(&[], &mut text))
        .map_err(Refusal::bad_request)?;
    if !text.contains(&b'\n') && text.trim_ascii_end().contains(&b'\r') {
        return Err(Refusal::bad_request(
            "lines end in a lone CR; end them in LF or CRLF",
        ));
    }
    let (room, mut start) = (REQUEST_BYTES_MAX - request.size(), 0);
    for end in memchr::memchr_iter(b'\n', &text).chain([text.len()]) {
        let line = &text[start..end];
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        if !line.is_empty() {
            push(request, line, room)?;
        }
        start = end + 1;
    }
    Ok(())
}

fn frames(body: &[u8], request: &mut RequestBuilder) -> Result<(), Refusal> {
    let (room, mut rest) = (REQUEST_BYTES_MAX - request.size(), body);
    while !rest.is_empty() {
        let torn = |problem: String| {
            let (number, offset) = (request.transactions() + 1, body.len() - rest.len());
            Refusal::bad_request(format!(
                "transaction {number}, at byte {offset}: {problem}; nothing was ordered"
            ))
        };
        let Some((length, after)) = rest.split_first_chunk() else {
            return Err(torn(
                "the body ends within the 4 bytes of its length".into(),
            ));
        };
        let length = u32::from_le_bytes(*length) as usize;
        let Some((transaction, after)) = after.split_at_checked(length) else {
            let left = after.len();
            return Err(torn(format!(
                "its little-endian length is {length}, but {left} bytes follow"
            )));
        };
        push(request, transaction, room)?;
        rest = after;
    }
    Ok(())
}

fn push(request: &mut RequestBuilder, transaction: &[u8], room: usize) -> Result<(), Refusal> {
    request.push(transaction).map_err(|_| {
        let fit = request.transactions();
        Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("only the first {fit} transactions fit in a batch: with 4 bytes for the length of each, they may have {room} bytes; nothing was ordered"),
        )
    })
}
