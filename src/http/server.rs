//! HTTP/1.1 on one connection.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;

use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::routes::{self, ROUTES};
use super::{AllowedHosts, Api, Encoder, Problem};
use crate::gate::{
    Activity, Addresses, BUDGET_BYTES, ConnectionRefusal, Gate, Protocol, Seat, Stream,
};
use crate::node::Node;
use crate::support::budget::Budget;
use crate::support::metrics::METRICS;

/// Room for the longest key with every byte escaped, and the usual headers.
const MAX_HEAD_BYTES: usize = 64 << 10;

impl Api {
    pub fn new(node: Arc<Node>, gate: Arc<Gate>, hosts: AllowedHosts) -> Self {
        let [encoder, watch_encoder] =
            [gate.budget.clone(), Budget::of(BUDGET_BYTES)].map(Encoder::new);
        let mut endpoints = ROUTES.each_ref().map(|route| route.endpoint);
        endpoints.sort_by_key(|&endpoint| endpoint as usize);
        let duration = |it| METRICS.request_seconds.with_label_values(&[format!("{it:?}")]);
        Self {
            node,
            gate,
            hosts,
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
    async fn serve(
        &self,
        stream: &mut impl Stream,
        activity: &Arc<Activity>,
        addresses: Addresses,
    ) {
        let service = service_fn(|request| async move {
            activity.note();
            let response = self.respond(request, activity, addresses.remote).await;
            activity.note();
            Ok::<_, Infallible>(response)
        });
        let mut connection = pin!(protocol().serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            biased;
            _ = &mut connection => {}
            () = self.gate.await_closing() => {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
        }
    }

    async fn refuse(&self, stream: &mut impl Stream, refusal: ConnectionRefusal) {
        let service =
            service_fn(
                |_| async move { Ok::<_, Infallible>(Problem::from(refusal).into_response()) },
            );
        let _ = protocol().keep_alive(false).serve_connection(TokioIo::new(stream), service).await;
    }

    async fn serve_overflow(&self, stream: &mut impl Stream, seat: &Seat, addresses: Addresses) {
        let service = service_fn(|request: Request<Incoming>| async move {
            let route = routes::find(request.method(), request.uri().path());
            let response = if route.is_ok_and(|(route, _)| route.endpoint.is_probe()) {
                seat.keep_for_probe();
                // Boxed, or every connection would carry room for a second request.
                Box::pin(self.respond(request, &Arc::default(), addresses.remote)).await
            } else {
                seat.count_as_refused();
                Problem::from(ConnectionRefusal::TooManyConnections).into_response()
            };
            Ok::<_, Infallible>(response)
        });
        let _ = protocol().keep_alive(false).serve_connection(TokioIo::new(stream), service).await;
    }
}

impl From<ConnectionRefusal> for Problem {
    fn from(refusal: ConnectionRefusal) -> Self {
        match refusal {
            ConnectionRefusal::TooManyConnections => Self::Overloaded("connections"),
            ConnectionRefusal::TlsRequired => Self::TlsRequired,
        }
    }
}
