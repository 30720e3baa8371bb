//! `POST /v1/transactions` and `POST /v1/batch`. Each makes one request, which is ordered whole or
//! not at all.
//!
//! With a key, that request is the same wherever it is made, and so the cluster orders it once.
//! Without one it has an anchor, so that no copy of it is ever ordered again.

use crate::answer::{self, Answer, Refusal};
use crate::backend::{Backend, Undecided};
use crate::batch::Form;
use crate::credentials::Grant;
use crate::routes::Service;
use crate::visitor::Visitor;
use crate::{body, idempotency};
use alea_wire::RequestBuilder;
use alea_wire::client::Outcome;
use hyper::body::Incoming;
use hyper::{HeaderMap, Request, StatusCode};
use serde_json::json;
use std::time::{Duration, Instant};
use tokio::time::timeout;

/// How long a request may take to be ordered.
const ORDER_TIMEOUT: Duration = Duration::from_secs(30);

/// What to tell the sender of a POST whose fate is not known.
pub(crate) fn undecided(headers: &HeaderMap) -> &'static str {
    match headers.contains_key(idempotency::HEADER) {
        true => {
            "not confirmed, though it may still be ordered; repeat it with the same token and Idempotency-Key, here or at another replica"
        }
        false => {
            "not confirmed, though it may still be ordered; without an Idempotency-Key, repeating it may order it twice"
        }
    }
}

/// Orders the transactions of the body, and answers with their first position.
pub(crate) async fn post(
    service: &Service<impl Backend>,
    visitor: &Visitor,
    grant: Grant,
    form: Form,
    request: Request<Incoming>,
) -> Answer {
    let key = idempotency::key(request.headers(), grant)?;
    let undecided = undecided(request.headers());
    let mut builder = match key {
        Some(key) => RequestBuilder::keyed(key),
        None => RequestBuilder::new(rand::random(), None),
    };
    let empty = builder.size();
    visitor.become_client()?;
    let (body, mut permit) = body::read(request, form.name(), &service.submitting).await?;
    form.split(&body, &mut builder)?;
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
    let backend = &service.backend;
    let outcome = match key {
        Some(key) => {
            service.keys().claim(Instant::now(), &key, request.id())?;
            timeout(ORDER_TIMEOUT, backend.order(request)).await
        }
        None => timeout(ORDER_TIMEOUT, order_anchored(backend, &mut builder)).await,
    };
    let refusal = match outcome {
        Ok(Ok(Outcome::Ordered { position })) => {
            return Ok(answer::json(&match form {
                Form::Whole => json!({ "position": position }),
                _ => json!({ "position": position, "count": builder.transactions() }),
            }));
        }
        Ok(Ok(Outcome::Rejected)) => Refusal::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            "the application refused this transaction, or one of this batch; nothing was ordered",
        ),
        Ok(Err(Undecided::Busy)) => idempotency::too_many(),
        Ok(Err(Undecided::Trouble(trouble))) => {
            let effect = format!("{undecided}. This replica cannot order");
            return Err(Refusal::troubled(&effect, &[trouble]));
        }
        _ => return Err(backend.explain(undecided)),
    };
    key.inspect(|key| service.keys().release(key));
    Err(refusal)
}

/// A request that has expired is never ordered, so it is safe to send with a later anchor.
async fn order_anchored(
    backend: &impl Backend,
    builder: &mut RequestBuilder,
) -> Result<Outcome, Undecided> {
    let mut least = 0;
    loop {
        let anchor = backend.anchor(least).await;
        builder.set_anchor(anchor);
        let request = builder.request().expect("it has a transaction");
        match backend.order(request).await? {
            Outcome::Expired => least = anchor + 1,
            outcome => return Ok(outcome),
        }
    }
}
