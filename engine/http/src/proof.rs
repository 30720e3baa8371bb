//! `GET /v1/proof`.

use crate::answer::{self, Answer, Refusal};
use crate::backend::Backend;
use crate::log::{self, FREE_BYTES, UNSENT_BYTES};
use crate::routes::Service;
use crate::visitor::Visitor;
use bytes::Bytes;
use std::time::Duration;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

/// How long a proof may wait for its turn, and for a checkpoint that covers its position.
const TIMEOUT: Duration = Duration::from_secs(30);

/// How long a backend waits before it looks for a proof again.
pub(crate) const PAUSE: Duration = Duration::from_millis(100);

/// A proof's JSON. It counts as a page of the log until the last of it is sent.
struct Unsent {
    json: String,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        self.json.as_bytes()
    }
}

pub(crate) async fn get<B: Backend>(
    service: &Service<B>,
    visitor: &Visitor,
    query: Option<&str>,
) -> Answer {
    let (mut position, mut since) = (None, None);
    let unknown =
        || Refusal::bad_request("the parameters are position=POS, and perhaps since_epoch=E");
    for (name, value) in form_urlencoded::parse(query.unwrap_or_default().as_bytes()) {
        let slot = match &*name {
            "position" if position.is_none() => &mut position,
            "since_epoch" if since.is_none() => &mut since,
            _ => return Err(unknown()),
        };
        *slot = Some(log::number(&name, &value)?);
    }
    let position = position.ok_or_else(unknown)?;
    let since = since.map_or(0, |epoch| epoch.try_into().unwrap_or(u32::MAX));
    visitor.become_client()?;
    let proof = timeout(TIMEOUT, service.backend.proof(position)).await;
    let late = |_| Refusal::unavailable("no checkpoint proved that position in time; try again");
    let json = proof.map_err(late)??.since_epoch(since).to_json() + "\n";
    if json.len() > UNSENT_BYTES {
        let problem = "with all its handovers the proof is too large; give since_epoch=E, the epoch of a recent cluster.toml";
        return Err(Refusal::bad_request(problem));
    }
    let due = u32::try_from(json.len().saturating_sub(FREE_BYTES)).unwrap_or(u32::MAX);
    let Ok(_permit) = service.paging.clone().try_acquire_many_owned(due) else {
        return Err(Refusal::too_many(format!(
            "{UNSENT_BYTES} bytes of pages and proofs wait to be read already; try again"
        )));
    };
    let body = Bytes::from_owner(Unsent { json, _permit });
    Ok(answer::text(answer::JSON, body))
}
