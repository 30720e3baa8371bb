//! `POST /v1/transactions` and `POST /v1/batch`. Each makes one request, which is ordered whole or
//! not at all.

use crate::answer::{self, Answer, Refusal};
use crate::backend::Backend;
use crate::batch::Form;
use crate::body;
use crate::routes::Service;
use crate::visitor::Visitor;
use alea_wire::RequestBuilder;
use hyper::body::Incoming;
use hyper::{Request, StatusCode};
use serde_json::json;
use std::time::Duration;

/// How long a backend waits for a request to be ordered.
pub(crate) const ORDER_TIMEOUT: Duration = Duration::from_secs(30);

const KEY_BYTES_MAX: usize = 255;

pub(crate) const UNDECIDED: &str = "not ordered yet, though it may still be; repeat it with the same Idempotency-Key, here or at another replica";

pub(crate) async fn one(
    service: &Service<impl Backend>,
    visitor: &Visitor,
    request: Request<Incoming>,
) -> Answer {
    const WHAT: &str = "a transaction";
    let push = |body: &[u8], builder: &mut RequestBuilder| {
        builder.push(body).map_err(|_| body::too_large(WHAT))
    };
    let (position, _) = order(service, visitor, request, WHAT, push).await?;
    Ok(answer::json(&json!({ "position": position })))
}

pub(crate) async fn batch(
    service: &Service<impl Backend>,
    visitor: &Visitor,
    request: Request<Incoming>,
) -> Answer {
    let form = Form::of(request.headers())?;
    let split = |body: &[u8], builder: &mut RequestBuilder| form.split(body, builder);
    let (position, count) = order(service, visitor, request, "a batch", split).await?;
    Ok(answer::json(
        &json!({ "position": position, "count": count }),
    ))
}

/// Orders the transactions that `fill` finds in the body. Returns the first position and their number.
async fn order(
    service: &Service<impl Backend>,
    visitor: &Visitor,
    request: Request<Incoming>,
    what: &str,
    fill: impl FnOnce(&[u8], &mut RequestBuilder) -> Result<(), Refusal>,
) -> Result<(u64, usize), Refusal> {
    let keyed = keyed_nonce(&request)?;
    let mut builder = RequestBuilder::new(keyed.unwrap_or_else(rand::random), None);
    let empty = builder.size();
    visitor.become_client()?;
    let (body, mut permit) = body::read(request, what, &service.submitting).await?;
    fill(&body, &mut builder)?;
    drop(body);
    let none = || Refusal::bad_request("the batch holds no transaction");
    let request = builder.request().ok_or_else(none)?;
    // Short lines take more room as a request than as text. The first length is left out, so that a
    // lone transaction counts as its own size.
    body::grow(
        &service.submitting,
        &mut permit,
        builder.size() - empty - size_of::<u32>(),
    )?;
    visitor.place.keep_busy();
    let position = service.backend.order(request, keyed.is_some()).await?;
    Ok((position, builder.transactions()))
}

pub(crate) fn rejected() -> Refusal {
    Refusal::new(
        StatusCode::UNPROCESSABLE_ENTITY,
        "the application refused this transaction, or one of this batch; nothing was ordered",
    )
}

/// The same key and body make the same request at every replica, and so are ordered once.
fn keyed_nonce(request: &Request<Incoming>) -> Result<Option<[u8; 16]>, Refusal> {
    let mut keys = request.headers().get_all("idempotency-key").iter();
    match (keys.next(), keys.next()) {
        (None, _) => Ok(None),
        (Some(key), None) if (1..=KEY_BYTES_MAX).contains(&key.len()) => {
            let hash = blake3::derive_key("alea v1 idempotency key", key.as_bytes());
            Ok(hash.first_chunk().copied())
        }
        _ => Err(Refusal::bad_request(format!(
            "give one Idempotency-Key, of 1 to {KEY_BYTES_MAX} bytes"
        ))),
    }
}
