//! `POST /v1/transactions`.

use crate::answer::{self, Answer, Refusal};
use crate::routes::Service;
use alea_wire::RequestBuilder;
use alea_wire::client::Outcome;
use alea_wire::limits::TRANSACTION_BYTES_MAX;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};
use hyper::{Request, StatusCode};
use serde_json::json;
use std::time::Duration;
use tokio::time::timeout;

/// The most bytes of transactions under way. Past it, the answer is 429.
pub(crate) const IN_FLIGHT_BYTES: usize = 16 << 20;

const BODY_TIMEOUT: Duration = Duration::from_secs(10);
const ORDER_TIMEOUT: Duration = Duration::from_secs(30);
const KEY_BYTES_MAX: usize = 255;

pub(crate) async fn post(service: &Service, request: Request<Incoming>) -> Answer {
    let nonce = nonce(&request)?;
    let too_large = || {
        Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("a transaction has at most {TRANSACTION_BYTES_MAX} bytes"),
        )
    };
    let size = request
        .body()
        .size_hint()
        .exact()
        .unwrap_or(TRANSACTION_BYTES_MAX as u64);
    if size > TRANSACTION_BYTES_MAX as u64 {
        return Err(too_large());
    }
    let full = |_| {
        Refusal::too_many(format!(
            "{IN_FLIGHT_BYTES} bytes of transactions are under way already"
        ))
    };
    let _place = service
        .submitting
        .try_acquire_many(size as u32)
        .map_err(full)?;

    let body = Limited::new(request.into_body(), TRANSACTION_BYTES_MAX).collect();
    let mut builder = RequestBuilder::new(nonce, None);
    match timeout(BODY_TIMEOUT, body).await {
        Ok(Ok(body)) => builder.push(&body.to_bytes()).map_err(|_| too_large())?,
        Ok(Err(cause)) if cause.is::<LengthLimitError>() => return Err(too_large()),
        Ok(Err(_)) => return Err(Refusal::bad_request("the body was cut short")),
        Err(_) => {
            return Err(Refusal::new(
                StatusCode::REQUEST_TIMEOUT,
                "the body took too long",
            ));
        }
    }
    let request = builder.request().expect("it has its one transaction");
    match timeout(ORDER_TIMEOUT, service.replica.submit(request)).await {
        Ok(Ok(Outcome::Ordered { position })) => Ok(answer::json(&json!({ "position": position }))),
        Ok(Ok(Outcome::Rejected)) => Err(Refusal::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            "the application refused this transaction",
        )),
        _ => Err(Refusal::unavailable(
            "not ordered yet, though it may still be; repeat it with the same Idempotency-Key, here or at another replica",
        )),
    }
}

/// The same key and body make the same request at every replica, and so are ordered once.
fn nonce(request: &Request<Incoming>) -> Result<[u8; 16], Refusal> {
    let mut keys = request.headers().get_all("idempotency-key").iter();
    match (keys.next(), keys.next()) {
        (None, _) => Ok(rand::random()),
        (Some(key), None) if (1..=KEY_BYTES_MAX).contains(&key.len()) => {
            let hash = blake3::derive_key("alea v1 idempotency key", key.as_bytes());
            Ok(std::array::from_fn(|index| hash[index]))
        }
        _ => Err(Refusal::bad_request(format!(
            "give one Idempotency-Key, of 1 to {KEY_BYTES_MAX} bytes"
        ))),
    }
}
