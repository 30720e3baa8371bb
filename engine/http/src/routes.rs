//! Routing, and the check of the token.

use crate::answer::{self, Answer, Refusal, Response};
use crate::backend::Backend;
use crate::batch::Form;
use crate::credentials::Grant;
use crate::visitor::Visitor;
use crate::{Credentials, checkpoint, idempotency, log, proof, submit};
use hyper::body::Incoming;
use hyper::header::{ALLOW, AUTHORIZATION};
use hyper::{Method, Request, StatusCode};
use std::sync::{Arc, Mutex, MutexGuard};
use tokio::sync::{Semaphore, watch};

const STOPPING: &str = "this server is stopping";

/// How far a server has come in stopping.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Stage {
    Serving,
    /// It takes no new request, and ends its streams.
    Draining,
    /// It answers the requests that are left with 503.
    Closing,
}

pub(crate) struct Service<B> {
    pub(crate) backend: B,
    pub(crate) credentials: watch::Sender<Credentials>,
    /// The bytes of transactions under way.
    pub(crate) submitting: Semaphore,
    /// The bytes of pages and proofs that are not sent yet.
    pub(crate) paging: Arc<Semaphore>,
    pub(crate) stage: watch::Sender<Stage>,
    keys: Mutex<idempotency::Table>,
}

impl<B: Backend> Service<B> {
    pub(crate) fn new(backend: B, credentials: watch::Sender<Credentials>) -> Self {
        Self {
            backend,
            credentials,
            submitting: Semaphore::new(B::SUBMITTING_BYTES),
            paging: Arc::new(Semaphore::new(log::UNSENT_BYTES)),
            stage: watch::Sender::new(Stage::Serving),
            keys: Mutex::new(idempotency::Table::new()),
        }
    }

    pub(crate) fn keys(&self) -> MutexGuard<'_, idempotency::Table> {
        self.keys.lock().expect("no holder panics")
    }

    pub(crate) fn is_tls(&self) -> bool {
        self.credentials.borrow().tls.is_some()
    }

    pub(crate) async fn respond(&self, visitor: &Visitor, request: Request<Incoming>) -> Response {
        visitor.touch();
        let undecided =
            (request.method() == Method::POST).then(|| submit::undecided(request.headers()));
        let answer = tokio::select! {
            biased;
            answer = self.route(visitor, request) => answer,
            () = self.reaches(Stage::Closing) => Err(Refusal::unavailable(match undecided {
                Some(undecided) => format!("{STOPPING}: {undecided}"),
                None => STOPPING.into(),
            })),
        };
        visitor.touch();
        answer.unwrap_or_else(Response::from)
    }

    async fn route(&self, visitor: &Visitor, request: Request<Incoming>) -> Answer {
        let (path, backend) = (request.uri().path().to_owned(), &self.backend);
        let grant = path.starts_with("/v1").then(|| self.authorise(&request));
        let grant = grant.transpose()?;
        let submits = matches!(&*path, "/v1/transactions" | "/v1/batch");
        let method = if submits { "POST" } else { "GET" };
        if request.method() != method && (request.method(), method) != (&Method::HEAD, "GET") {
            let refusal = Refusal::new(StatusCode::METHOD_NOT_ALLOWED, format!("use {method}"));
            return Err(refusal.with(ALLOW, method));
        }
        if submits && grant.is_some_and(|grant| grant.read_only) {
            let error = "this token is read-only; submit with another";
            return Err(Refusal::new(StatusCode::FORBIDDEN, error));
        }
        let ok = |()| answer::text("text/plain; charset=utf-8", "ok\n");
        match (path.as_str(), grant) {
            ("/v1/transactions", Some(grant)) => {
                submit::post(self, visitor, grant, Form::Whole, request).await
            }
            ("/v1/batch", Some(grant)) => {
                submit::post(self, visitor, grant, Form::of(request.headers())?, request).await
            }
            ("/v1/log", Some(grant)) => {
                log::get(self, visitor, grant, request.into_parts().0).await
            }
            ("/v1/checkpoint", _) => checkpoint::get(backend).await,
            ("/v1/proof", _) => proof::get(self, visitor, request.into_parts().0.uri.query()).await,
            ("/v1/status", _) => backend.status().await,
            ("/healthz", _) => backend.health().await.map(ok),
            ("/livez", _) => backend.liveness().await.map(ok),
            ("/metrics", _) => Ok(answer::text(
                "text/plain; version=0.0.4; charset=utf-8",
                backend.metrics().await?,
            )),
            ("/openapi.json", _) => Ok(answer::text(answer::JSON, include_str!("../openapi.json"))),
            _ => Err(Refusal::new(
                StatusCode::NOT_FOUND,
                "no such route; /openapi.json lists them",
            )),
        }
    }

    fn authorise(&self, request: &Request<Incoming>) -> Result<Grant, Refusal> {
        let header = request
            .headers()
            .get(AUTHORIZATION)
            .and_then(|value| value.to_str().ok());
        let bearer = header
            .and_then(|value| value.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let given = bearer.map(|(_, token)| blake3::hash(token.trim().as_bytes()));
        let credentials = self.credentials.borrow();
        let error = match credentials.grants.is_empty() {
            false => {
                "send `Authorization: Bearer` with the token in this server's http.token, or one from `alea token issue`"
            }
            true => {
                "/v1 is closed: this server has no http_token, and its cluster.toml lists no tokens"
            }
        };
        let grant = given.and_then(|token| credentials.grant(token));
        grant.ok_or_else(|| Refusal::new(StatusCode::UNAUTHORIZED, error))
    }

    pub(crate) fn reaches(&self, stage: Stage) -> impl Future<Output = ()> + use<B> {
        let mut stages = self.stage.subscribe();
        // It fails when the server is gone, which is past every stage.
        async move { drop(stages.wait_for(|now| *now >= stage).await) }
    }

    /// Ready once a stream that was opened with `grant` must end, with the reason.
    pub(crate) fn interruption(&self, grant: Grant) -> impl Future<Output = Refusal> + use<B> {
        let (mut credentials, stopping) =
            (self.credentials.subscribe(), self.reaches(Stage::Draining));
        async move {
            tokio::select! {
                biased;
                () = stopping => Refusal::unavailable(STOPPING),
                _ = credentials.wait_for(|now| now.grant(grant.token).is_none()) => {
                    Refusal::new(StatusCode::UNAUTHORIZED, "this token was revoked")
                }
            }
        }
    }
}
