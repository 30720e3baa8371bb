//! Routing, and the check of the token.

use crate::answer::{self, Answer, Refusal, Response};
use crate::reports::Reports;
use crate::visitor::Visitor;
use crate::{Credentials, log, submit};
use alea_engine::Handle;
use hyper::body::Incoming;
use hyper::header::{ALLOW, AUTHORIZATION, HeaderValue};
use hyper::{Method, Request, StatusCode};
use std::sync::Arc;
use tokio::sync::{Semaphore, watch};

pub(crate) struct Service {
    pub(crate) replica: Handle,
    pub(crate) credentials: watch::Sender<Credentials>,
    reports: Reports,
    /// The bytes of transactions under way.
    pub(crate) submitting: Semaphore,
    /// The bytes of pages that are not sent yet.
    pub(crate) paging: Arc<Semaphore>,
}

impl Service {
    pub(crate) fn new(replica: Handle, credentials: watch::Sender<Credentials>) -> Self {
        Self {
            reports: Reports::new(replica.clone()),
            replica,
            credentials,
            submitting: Semaphore::new(submit::IN_FLIGHT_BYTES),
            paging: Arc::new(Semaphore::new(log::UNSENT_BYTES)),
        }
    }

    pub(crate) async fn respond(&self, visitor: &Visitor, request: Request<Incoming>) -> Response {
        visitor.touch();
        let answer = self.route(visitor, request).await;
        visitor.touch();
        answer.unwrap_or_else(Response::from)
    }

    async fn route(&self, visitor: &Visitor, request: Request<Incoming>) -> Answer {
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
            "/v1/transactions" => submit::post(self, visitor, request).await,
            "/v1/log" => log::get(self, visitor, request.into_parts().0).await,
            "/v1/checkpoint" => self.reports.checkpoint().await,
            "/v1/status" => self.reports.status().await,
            "/healthz" => self.reports.health().await,
            "/livez" => self.reports.liveness().await,
            "/metrics" => self.reports.metrics().await,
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
        let error = match self.credentials.borrow().token {
            Some(token) if given == Some(token) => return Ok(()),
            Some(_) => "send `Authorization: Bearer` with the token in this replica's http.token",
            None => "this replica has no http_token in its replica.toml, so /v1 is closed",
        };
        Err(Refusal::new(StatusCode::UNAUTHORIZED, error))
    }

    /// Ready once the token is another than it is at this call.
    pub(crate) fn token_replaced(&self) -> impl Future<Output = ()> + use<> {
        let mut credentials = self.credentials.subscribe();
        let token = credentials.borrow().token;
        async move {
            // It fails when the server is gone, which ends its streams too.
            let _ = credentials.wait_for(|now| now.token != token).await;
        }
    }
}
