//! `POST /v1/transactions`.

use crate::answer::{self, Answer, Refusal};
use crate::body;
use crate::routes::Service;
use crate::visitor::Visitor;
use alea_wire::RequestBuilder;
use alea_wire::client::Outcome;
use hyper::body::Incoming;
use hyper::{Request, StatusCode};
use serde_json::json;
use std::time::Duration;
use tokio::time::timeout;

/// The most bytes of transactions under way. Past it, the answer is 429.
pub(crate) const IN_FLIGHT_BYTES: usize = 16 << 20;

const ORDER_TIMEOUT: Duration = Duration::from_secs(30);
const KEY_BYTES_MAX: usize = 255;

const UNDECIDED: &str = "not ordered yet, though it may still be; repeat it with the same Idempotency-Key, here or at another replica";

pub(crate) async fn post(
    service: &Service,
    visitor: &Visitor,
    request: Request<Incoming>,
) -> Answer {
    let mut builder = RequestBuilder::new(nonce(&request)?, None);
    visitor.become_client()?;
    let (transaction, _permit) = body::read(request, &service.submitting).await?;
    builder.push(&transaction).map_err(|_| body::too_large())?;
    drop(transaction);
    let request = builder.request().expect("it has its one transaction");
    visitor.place.keep_busy();
    // A replica that is known to be unable is not handed more work.
    let outcome = tokio::select! {
        biased;
        trouble = service.replica.trouble() => {
            return Err(Refusal::troubled(&format!("{UNDECIDED}. This one cannot order"), &[trouble]));
        }
        outcome = timeout(ORDER_TIMEOUT, service.replica.submit(request)) => outcome,
    };
    match outcome {
        Ok(Ok(Outcome::Ordered { position })) => Ok(answer::json(&json!({ "position": position }))),
        Ok(Ok(Outcome::Rejected)) => Err(Refusal::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            "the application refused this transaction",
        )),
        _ => Err(Refusal::unavailable(UNDECIDED)),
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
