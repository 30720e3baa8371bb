//! Reading the body of a request, and undoing its compression.

use crate::answer::Refusal;
use alea_wire::limits::TRANSACTION_BYTES_MAX;
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{ACCEPT_ENCODING, CONTENT_ENCODING, TRANSFER_ENCODING};
use hyper::{HeaderMap, Request, StatusCode};
use std::io::{self, BufRead, ErrorKind, Read};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::{Semaphore, SemaphorePermit};

const TIMEOUT: Duration = Duration::from_secs(10);

/// Other connections get a turn after this much of a compressed body, and after this much of what
/// it decodes to. Neither takes a millisecond, however the body was made.
const SLICE_BYTES: usize = 2 << 10;
const DECODED_SLICE_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy)]
enum Coding {
    Gzip,
    Deflate,
}

/// The body of `request`, which errors call `what`, and as many permits of `budget`. Bytes count as
/// they arrive, so a request that only announces a body holds nothing.
pub(crate) async fn read<'a>(
    request: Request<Incoming>,
    what: &str,
    budget: &'a Semaphore,
) -> Result<(Vec<u8>, SemaphorePermit<'a>), Refusal> {
    let (coding, mut body) = (coding(request.headers())?, request.into_body());
    if body.size_hint().lower() > TRANSACTION_BYTES_MAX as u64 {
        return Err(too_large(what));
    }
    let mut permit = budget.try_acquire_many(0).expect("it is never closed");
    let mut grow_to = |size: usize| match size > TRANSACTION_BYTES_MAX {
        true => Err(too_large(what)),
        false => grow(budget, &mut permit, size),
    };
    let receive = async {
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| Refusal::bad_request("the body was cut short"))?;
            let data = frame.into_data().unwrap_or_default();
            grow_to(bytes.len() + data.len())?;
            bytes.extend_from_slice(&data);
        }
        match coding {
            Some(coding) => decode(coding, &bytes, grow_to).await,
            None => Ok(bytes),
        }
    };
    let slow = |_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body took too long");
    let bytes = tokio::time::timeout(TIMEOUT, receive)
        .await
        .map_err(slow)??;
    Ok((bytes, permit))
}

/// Makes `permit` cover `size` bytes of `budget`.
pub(crate) fn grow<'a>(
    budget: &'a Semaphore,
    permit: &mut SemaphorePermit<'a>,
    size: usize,
) -> Result<(), Refusal> {
    let full = |_| Refusal::too_many("too many bytes of transactions are under way already");
    let more = size.saturating_sub(permit.num_permits());
    permit.merge(budget.try_acquire_many(more as u32).map_err(full)?);
    Ok(())
}

pub(crate) fn too_large(what: &str) -> Refusal {
    Refusal::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        format!("{what} has at most {TRANSACTION_BYTES_MAX} bytes"),
    )
}

fn coding(headers: &HeaderMap) -> Result<Option<Coding>, Refusal> {
    let values = [CONTENT_ENCODING, TRANSFER_ENCODING].map(|name| headers.get_all(name));
    let names = (values.iter().flatten())
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
        .map(|name| name.trim_ascii().to_ascii_lowercase())
        .filter(|name| !matches!(&name[..], b"" | b"identity" | b"chunked"));
    match &Vec::from_iter(names)[..] {
        [] => Ok(None),
        [name] if name == b"gzip" || name == b"x-gzip" => Ok(Some(Coding::Gzip)),
        [name] if name == b"deflate" => Ok(Some(Coding::Deflate)),
        _ => Err(Refusal::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "send the body as it is, or compressed once with gzip or deflate",
        )
        .with(ACCEPT_ENCODING, "gzip, deflate")),
    }
}

/// `grow_to` is told the decoded size as it grows, and may refuse it.
async fn decode(
    coding: Coding,
    bytes: &[u8],
    mut grow_to: impl FnMut(usize) -> Result<(), Refusal>,
) -> Result<Vec<u8>, Refusal> {
    let wrong = |cause: &dyn std::fmt::Display| {
        Refusal::bad_request(format!(
            "the body is not what its Content-Encoding says: {cause}"
        ))
    };
    let (mut decoded, allowed) = (Vec::new(), AtomicUsize::new(0));
    let mut input = Slices {
        rest: bytes,
        allowed: &allowed,
    };
    let mut decoder: Box<dyn Read + Send> = match coding {
        Coding::Gzip => Box::new(MultiGzDecoder::new(&mut input)),
        Coding::Deflate => Box::new(ZlibDecoder::new(&mut input)),
    };
    loop {
        allowed.store(SLICE_BYTES, Relaxed);
        let read = (decoder.by_ref().take(DECODED_SLICE_BYTES)).read_to_end(&mut decoded);
        grow_to(decoded.len())?;
        match read {
            Ok(length) if (length as u64) < DECODED_SLICE_BYTES => break,
            Err(cause) if cause.kind() != ErrorKind::WouldBlock => return Err(wrong(&cause)),
            _ => tokio::task::yield_now().await,
        }
    }
    drop(decoder);
    match input.rest {
        [] => Ok(decoded),
        _ => Err(wrong(&"more follows the end of its stream")),
    }
}

/// A body that would block once so many bytes of it are read, which pauses a decoder.
struct Slices<'a> {
    rest: &'a [u8],
    allowed: &'a AtomicUsize,
}

impl BufRead for Slices<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        match self.allowed.load(Relaxed) {
            0 => Err(ErrorKind::WouldBlock.into()),
            allowed => Ok(&self.rest[..allowed.min(self.rest.len())]),
        }
    }

    fn consume(&mut self, bytes: usize) {
        self.rest = &self.rest[bytes..];
        self.allowed.fetch_sub(bytes, Relaxed);
    }
}

impl Read for Slices<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}
