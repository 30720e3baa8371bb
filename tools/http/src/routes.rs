//! Routing, the token, and the routes that only report.

use crate::answer::{self, Answer, Refusal, Response};
use crate::{Error, log, metrics, submit};
use alea_config::{Cluster, ReplicaConfig};
use alea_crypto::Domain;
use alea_engine::Handle;
use alea_wire::Subject;
use alea_wire::client::Status;
use hyper::body::Incoming;
use hyper::header::{ALLOW, AUTHORIZATION, HeaderValue};
use hyper::{Method, Request, StatusCode};
use serde_json::json;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use tokio::sync::Semaphore;
use zeroize::Zeroizing;

const TOKEN_BYTES: std::ops::RangeInclusive<usize> = 16..=1024;

pub(crate) struct Service {
    pub(crate) replica: Handle,
    cluster: Cluster,
    /// The token's hash. Hashes compare in constant time.
    token: Option<blake3::Hash>,
    pub(crate) submitting: Semaphore,
    pub(crate) reading: Arc<Semaphore>,
}

pub(crate) fn read_token(path: &Path) -> Result<blake3::Hash, Error> {
    let refuse = |problem: String| {
        Error::configuration(format!(
            "{}: {problem}\nPut a long random token in it, or correct http_token in replica.toml.",
            path.display()
        ))
    };
    let mut text = Zeroizing::new(String::with_capacity(4096));
    let read = std::fs::File::open(path).and_then(|file| file.take(4000).read_to_string(&mut text));
    read.map_err(|cause| refuse(format!("cannot read the HTTP token as UTF-8 text: {cause}")))?;
    let token = text.trim_start_matches('\u{feff}').trim();
    if !TOKEN_BYTES.contains(&token.len()) || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        let (least, most) = TOKEN_BYTES.into_inner();
        return Err(refuse(format!(
            "the HTTP token must be {least} to {most} ASCII characters without spaces"
        )));
    }
    Ok(blake3::hash(token.as_bytes()))
}

impl Service {
    pub(crate) fn new(
        replica: Handle,
        config: &ReplicaConfig,
        token: Option<blake3::Hash>,
    ) -> Self {
        Self {
            replica,
            cluster: config.cluster.clone(),
            token,
            submitting: Semaphore::new(submit::IN_FLIGHT_BYTES),
            reading: Arc::new(Semaphore::new(log::READERS_MAX)),
        }
    }

    pub(crate) async fn respond(&self, request: Request<Incoming>) -> Response {
        self.route(request).await.unwrap_or_else(Response::from)
    }

    async fn route(&self, request: Request<Incoming>) -> Answer {
        let path = request.uri().path().to_owned();
        if path.starts_with("/v1") {
            self.authorise(&request)?;
        }
        let method = if path == "/v1/transactions" {
            "POST"
        } else {
            "GET"
        };
        if request.method() != method && (request.method(), method) != (&Method::HEAD, "GET") {
            let mut response = Response::from(Refusal::new(
                StatusCode::METHOD_NOT_ALLOWED,
                format!("use {method}"),
            ));
            response
                .headers_mut()
                .insert(ALLOW, HeaderValue::from_static(method));
            return Ok(response);
        }
        match path.as_str() {
            "/v1/transactions" => submit::post(self, request).await,
            "/v1/log" => log::get(self, request.into_parts().0).await,
            "/v1/checkpoint" => self.checkpoint(self.replica.status().await?),
            "/v1/status" => Ok(status(self.replica.status().await?)),
            "/healthz" => self.health(self.replica.status().await?),
            "/metrics" => {
                let page = metrics::render(&self.replica.status().await?, self.cluster.committee());
                Ok(answer::text(
                    "text/plain; version=0.0.4; charset=utf-8",
                    page,
                ))
            }
            "/openapi.json" => Ok(answer::text(
                "application/json",
                include_str!("../openapi.json"),
            )),
            _ => Err(Refusal::new(
                StatusCode::NOT_FOUND,
                "no such route; /openapi.json lists them",
            )),
        }
    }

    fn authorise(&self, request: &Request<Incoming>) -> Result<(), Refusal> {
        let header = request
            .headers()
            .get(AUTHORIZATION)
            .and_then(|value| value.to_str().ok());
        let bearer = header
            .and_then(|value| value.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let given = bearer.map(|(_, token)| blake3::hash(token.trim().as_bytes()));
        let error = match self.token {
            Some(token) if given == Some(token) => return Ok(()),
            Some(_) => "send `Authorization: Bearer` with the token in this replica's http.token",
            None => "this replica has no http_token in its replica.toml, so /v1 is closed",
        };
        Err(Refusal::new(StatusCode::UNAUTHORIZED, error))
    }

    fn checkpoint(&self, status: Status) -> Answer {
        let none_yet = || {
            Refusal::new(
                StatusCode::NOT_FOUND,
                "there is no checkpoint until something is ordered",
            )
        };
        let checkpoint = status.checkpoint.ok_or_else(none_yet)?;
        let Subject::Checkpoint {
            position,
            log_hash,
            state_hash,
        } = checkpoint.statement.subject()
        else {
            unreachable!("a statement's subject is a checkpoint");
        };
        Ok(answer::json(&json!({
            "cluster": self.cluster.id.to_string(),
            "position": position,
            "log_hash": log_hash.to_string(),
            "state_hash": state_hash.to_string(),
            "signature": checkpoint.signature.to_string(),
            "domain_tag": Domain::Checkpoint.tag(),
        })))
    }

    /// Healthy means that it reaches enough peers to order.
    fn health(&self, status: Status) -> Answer {
        let (reached, needed) = (
            status.connected.len() + 1,
            self.cluster.committee().all_correct(),
        );
        if reached < needed {
            return Err(Refusal::unavailable(format!(
                "{reached} replicas are connected, and ordering needs {needed}"
            )));
        }
        Ok(answer::text("text/plain; charset=utf-8", "ok\n"))
    }
}

fn status(status: Status) -> Response {
    answer::json(&json!({
        "id": status.id.0,
        "position": status.ledger.position,
        "log_hash": status.ledger.log_hash.to_string(),
        "oldest": status.oldest,
        "connected": status.connected.iter().map(|peer| peer.0).collect::<Vec<_>>(),
        "rejoining": status.rejoining,
    }))
}
