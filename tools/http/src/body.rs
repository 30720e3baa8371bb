//! Reading the body of a request, and undoing its compression.

use crate::answer::Refusal;
use alea_wire::limits::TRANSACTION_BYTES_MAX;
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{ACCEPT_ENCODING, CONTENT_ENCODING, TRANSFER_ENCODING};
use hyper::{HeaderMap, Request, StatusCode};
use std::io::Read;
use std::time::Duration;
use tokio::sync::{Semaphore, SemaphorePermit};

const TIMEOUT: Duration = Duration::from_secs(10);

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
    let mut bytes = Vec::new();
    let receive = async {
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| Refusal::bad_request("the body was cut short"))?;
            let data = frame.into_data().unwrap_or_default();
            grow_to(bytes.len() + data.len())?;
            bytes.extend_from_slice(&data);
        }
        Ok::<_, Refusal>(())
    };
    let slow = |_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body took too long");
    tokio::time::timeout(TIMEOUT, receive)
        .await
        .map_err(slow)??;
    if let Some(coding) = coding {
        bytes = decode(coding, &bytes)?;
        grow_to(bytes.len())?;
    }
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

/// Stops one byte past the limit.
fn decode(coding: Coding, bytes: &[u8]) -> Result<Vec<u8>, Refusal> {
    let decoder: &mut dyn Read = match coding {
        Coding::Gzip => &mut MultiGzDecoder::new(bytes),
        Coding::Deflate => &mut ZlibDecoder::new(bytes),
    };
    let mut decoded = Vec::new();
    let mut limited = decoder.take(TRANSACTION_BYTES_MAX as u64 + 1);
    match limited.read_to_end(&mut decoded) {
        Ok(_) => Ok(decoded),
        Err(cause) => Err(Refusal::bad_request(format!(
            "the body is not what its Content-Encoding says: {cause}"
        ))),
    }
}
