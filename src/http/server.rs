//! HTTP/1.1 on one connection.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::routes::ROUTES;
use super::{Api, Encoder, Problem};
use crate::budget::Budget;
use crate::gate::{Activity, BUDGET_BYTES, Gate, Protocol, Refusal, Stream};
use crate::metrics::METRICS;
use crate::node::Node;

/// Room for the longest key with every byte escaped, and the usual headers.
const MAX_HEAD_BYTES: usize = 64 << 10;

impl Api {
    /// `loopback` is the `HOST:PORT` that the node was told to listen on, if that is on loopback.
    pub fn new(node: Arc<Node>, gate: Arc<Gate>, loopback: Option<String>) -> Self {
        let [encoder, watch_encoder] =
            [gate.budget.clone(), Budget::of(BUDGET_BYTES)].map(Encoder::new);
        let mut endpoints = ROUTES.each_ref().map(|route| route.endpoint);
        endpoints.sort_by_key(|&endpoint| endpoint as usize);
        let duration = |it| METRICS.request_seconds.with_label_values(&[format!("{it:?}")]);
        Self {
            node,
            gate,
            loopback,
            durations: endpoints.map(duration).into(),
            encoder,
            watch_encoder,
        }
    }
}

fn protocol() -> http1::Builder {
    let mut protocol = http1::Builder::new();
    protocol.max_buf_size(MAX_HEAD_BYTES).header_read_timeout(None);
    protocol
}

impl Protocol for Api {
    async fn serve(&self, stream: &mut impl Stream, activity: &Arc<Activity>) {
        let service = service_fn(|request| async move {
            activity.note();
            let response = self.respond(request, activity).await;
            activity.note();
            Ok::<_, Infallible>(response)
        });
        let mut connection = pin!(protocol().serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            biased;
            _ = &mut connection => {}
            () = self.gate.closing.cancelled() => {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
        }
    }

    async fn refuse(&self, stream: &mut impl Stream, refusal: Refusal) {
        let service = service_fn(|_| async move {
            let problem = match refusal {
                Refusal::TooManyConnections => Problem::Overloaded("connections"),
                Refusal::TlsRequired => Problem::TlsRequired,
            };
            Ok::<_, Infallible>(problem.into_response())
        });
        let _ = protocol().keep_alive(false).serve_connection(TokioIo::new(stream), service).await;
    }
}
