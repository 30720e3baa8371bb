//! `GET /v1/checkpoint`.

use crate::answer::{self, Answer, Refusal};
use crate::backend::Backend;
use alea_crypto::Domain;
use alea_wire::Subject;
use alea_wire::membership::Epoch;
use hyper::StatusCode;
use serde_json::json;

pub(crate) async fn get(backend: &impl Backend) -> Answer {
    let Some((cluster, checkpoint)) = backend.checkpoint().await? else {
        return Err(Refusal::new(
            StatusCode::NOT_FOUND,
            "there is no checkpoint until something is ordered",
        ));
    };
    let Subject::Checkpoint {
        position,
        log_hash,
        state_hash,
    } = checkpoint.statement.subject()
    else {
        unreachable!("a statement's subject is a checkpoint");
    };
    let epoch = Epoch::of(checkpoint.statement.ledger.round);
    Ok(answer::json(&json!({
        "cluster": cluster.to_string(),
        "epoch": epoch.0,
        "signing_id": epoch.signing_id(cluster).to_string(),
        "position": position,
        "log_hash": log_hash.to_string(),
        "state_hash": state_hash.to_string(),
        "signature": checkpoint.signature.to_string(),
        "domain_tag": Domain::Checkpoint.tag(),
    })))
}
