//! Sends a request, and sends it again where that is safe.

use std::time::Duration;

use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::HeaderName;
use hyper::{Method, Response};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::failure::{CheckFailure, Failure};
use super::routing::Want;
use super::target::Target;
use super::{Bytes, Client, Error};
use crate::wire::MAX_REPLY_BYTES;

/// A little more than a node takes, by default, to say that it cannot serve.
const REPEATABLE_ATTEMPT_LIMIT: Duration = Duration::from_secs(4);
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(400);

#[derive(Clone, Debug)]
pub struct Call {
    pub method: Method,
    pub target: Target,
    pub headers: Vec<(HeaderName, String)>,
    pub body: Bytes,
    /// It changes nothing, however often it is sent.
    pub repeatable: bool,
    pub to_leader: bool,
    /// How long the node has been asked to wait.
    pub wait: Duration,
}

impl Call {
    pub fn read(target: Target) -> Self {
        let (method, headers, body, wait) = (Method::GET, Vec::new(), Bytes::new(), Duration::ZERO);
        Self { method, target, headers, body, repeatable: true, to_leader: false, wait }
    }

    pub fn write(method: Method, target: Target, body: Bytes) -> Self {
        Self { method, body, repeatable: false, to_leader: true, ..Self::read(target) }
    }

    /// For a call that was sent, and got no reply that makes sense.
    pub fn in_doubt(&self, cause: impl Into<String>) -> Error {
        if self.repeatable {
            Error::NotDone(cause.into())
        } else {
            Error::OutcomeUnknown(cause.into())
        }
    }
}

impl Client {
    pub(super) async fn json<T: DeserializeOwned>(&self, call: &Call) -> Result<T, Error> {
        let reply = self.send(call).await?;
        let parsed = serde_json::from_slice(reply.body());
        parsed.map_err(|error| call.in_doubt(format!("the reply makes no sense: {error}")))
    }

    pub(super) async fn send(&self, call: &Call) -> Result<Response<Bytes>, Error> {
        self.insist(call, |at| async move {
            let (head, body) = self.begin(at, call).await?.into_parts();
            Ok(Response::from_parts(head, collect(body).await.map_err(|it| call.in_doubt(it))?))
        })
        .await
    }

    /// Makes attempts on one endpoint after another, for as long as nothing has been done.
    pub(super) async fn insist<T, Attempt: Future<Output = Result<T, Failure>>>(
        &self,
        call: &Call,
        attempt: impl Fn(usize) -> Attempt,
    ) -> Result<T, Error> {
        let want = if call.to_leader { Want::Leader } else { Want::Nearest };
        // An attempt is not cut short at the deadline, which would put a write in doubt for nothing.
        let (deadline, mut pause) = (Instant::now() + self.timeout, FIRST_PAUSE);
        loop {
            let cause = match self.endpoints.choose(want).await {
                Ok(at) => match self.attempt(at, call, attempt(at)).await {
                    Err(Error::NotDone(cause)) => cause,
                    outcome => return outcome,
                },
                Err(Error::NotDone(causes)) if self.endpoints.ever_reached() => causes,
                // More likely a wrong address or token than a cluster that is about to come up.
                Err(error) => {
                    self.endpoints.look_again();
                    return Err(error);
                }
            };
            if Instant::now() + pause >= deadline {
                self.endpoints.look_again();
                return Err(Error::NotDone(cause));
            }
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = LONGEST_PAUSE.min(pause * 2);
            self.endpoints.look_again();
        }
    }

    pub(super) async fn attempt<T>(
        &self,
        at: usize,
        call: &Call,
        attempt: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Error> {
        let limit = match call.repeatable {
            true => self.timeout.min(REPEATABLE_ATTEMPT_LIMIT).saturating_add(call.wait),
            false => self.timeout.saturating_add(call.wait),
        };
        let silence = |_| Err(call.in_doubt(format!("no reply within {limit:?}")).into());
        let outcome = timeout(limit, attempt).await.unwrap_or_else(silence);
        // A replaced node is up. Forgetting its answer would hide that there are two clusters.
        let is_up = matches!(outcome, Err(Failure::Check(CheckFailure::Replaced)));
        let mut outcome = outcome.map_err(Error::from);
        if let Err(Error::NotDone(cause) | Error::OutcomeUnknown(cause)) = &mut outcome {
            if !is_up {
                self.endpoints.suspect(at, cause);
            }
            *cause = format!("{}: {cause}", self.endpoints.url(at));
        }
        if let Err(Error::OutcomeUnknown(_)) = outcome {
            self.endpoints.look_again();
        }
        outcome
    }

    /// Returns the head of a reply that is no error.
    pub(super) async fn begin(
        &self,
        at: usize,
        call: &Call,
    ) -> Result<Response<Incoming>, Failure> {
        let mut request = self.endpoints.request(at, &call.target.0).method(&call.method);
        for (name, value) in &call.headers {
            request = request.header(name, value);
        }
        let request = request.body(Full::new(call.body.clone()));
        let request =
            request.or(Err(Error::rejected("key_too_long", "the key is far too long")))?;
        let reply = self.endpoints.http.request(request).await.map_err(|error| {
            if error.is_connect() {
                Failure::of_request(&error, Error::NotDone(cause(&error)))
            } else {
                call.in_doubt(cause(&error)).into()
            }
        })?;
        if reply.status().is_success() {
            return Ok(reply);
        }
        let status = reply.status();
        let body = collect(reply.into_body()).await.map_err(|it| call.in_doubt(it))?;
        let error = match serde_json::from_slice(&body).map(Error::from_problem) {
            Ok(Error::OutcomeUnknown(cause)) => call.in_doubt(cause),
            Ok(error) => error,
            // Not from a node, so a 503 promises nothing.
            Err(_) if status.is_server_error() => call.in_doubt(format!("the reply was {status}")),
            Err(_) => Error::unexpected_reply(status),
        };
        Err(error.into())
    }
}

pub async fn collect(body: Incoming) -> Result<Bytes, String> {
    let collected = Limited::new(body, MAX_REPLY_BYTES).collect().await;
    collected.map(|it| it.to_bytes()).map_err(|error| cause(&*error))
}

/// The innermost, since hyper's outer errors say only "client error".
pub fn cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), cause)
}
