//! The HTTP interface. It translates, and holds no rules.

mod access;
pub mod arguments;
mod backup;
mod body;
mod browsers;
mod causal;
pub mod elements;
mod encoder;
pub mod hosts;
mod members;
mod metrics;
mod monitoring;
mod openapi;
mod parameters;
mod problem;
mod reads;
pub mod routes;
mod server;
mod status;
mod stream;
pub mod transaction;
mod ui;
mod watch;
mod writes;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{Either, Full};
use hyper::Request;
use hyper::body::Incoming;
use hyper::header::{
    CACHE_CONTROL, CONNECTION, CONTENT_TYPE, HeaderName, HeaderValue, X_CONTENT_TYPE_OPTIONS,
};
use hyper::http::request;
use hyper::http::uri::PathAndQuery;
use prometheus::Histogram;
use serde::Serialize;

use self::access::{Need, Visitor};
use self::arguments::{Arguments, check_headers_of_write};
use self::body::RequestBody;
use self::encoder::Encoder;
use self::hosts::AllowedHosts;
use self::problem::Problem;
use self::routes::{Endpoint, Route};
use crate::gate::slow_log::{Caller, Timing};
use crate::gate::{Activity, Gate};
use crate::node::{Node, durability_wait};

const RATCHET_INDEX: HeaderName = HeaderName::from_static("ratchet-index");

type Body = Either<Full<Bytes>, stream::Pieces>;
type Response = hyper::Response<Body>;

pub struct Api {
    node: Arc<Node>,
    gate: Arc<Gate>,
    hosts: AllowedHosts,
    /// For each endpoint, since finding one by its label takes a lock.
    durations: Vec<Histogram>,
    encoder: Encoder,
    /// With a budget of its own, so that stalled watchers cannot crowd out other requests.
    watch_encoder: Encoder,
}

impl Api {
    async fn respond(
        &self,
        request: Request<Incoming>,
        activity: &Arc<Activity>,
        from: SocketAddr,
    ) -> Response {
        let (head, body) = request.into_parts();
        let body = &mut RequestBody::new(body);
        let outcome = self.admit_and_run(&head, body, activity, from).await;
        let mut response = outcome.unwrap_or_else(Problem::into_response);
        // hyper hangs up if the rest of the body has not arrived. Unless the client is told, it sends
        // its next request on this connection, and cannot know what became of that.
        if !body.is_read() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    async fn admit_and_run(
        &self,
        head: &request::Parts,
        body: &mut RequestBody,
        activity: &Arc<Activity>,
        from: SocketAddr,
    ) -> Result<Response, Problem> {
        let (route, rest) = routes::find(&head.method, head.uri.path())?;
        let visitor = self.admit(&head.headers, route.endpoint, from).await?;
        let timer = self.durations[route.endpoint as usize].start_timer();
        let running = pin!(self.run((route, rest), head, body, activity, visitor.as_ref()));
        let (outcome, durability_wait) = durability_wait::measure(running).await;
        let timing =
            Timing { total: Duration::from_secs_f64(timer.stop_and_record()), durability_wait };
        if let Some(Visitor { user, .. }) = &visitor
            && route.endpoint.is_timed()
            && self.gate.slow_log.is_slow(timing)
        {
            let caller = Caller { user: user.name.clone(), address: from, name: None };
            let target = head.uri.path_and_query().map_or("", PathAndQuery::as_str);
            self.gate.slow_log.add(timing, &caller, head.method.as_str(), &[target]);
        }
        outcome
    }

    /// `rest` is what follows the route's path.
    async fn run(
        &self,
        (route, rest): (&Route, &str),
        head: &request::Parts,
        body: &mut RequestBody,
        activity: &Arc<Activity>,
        visitor: Option<&Visitor>,
    ) -> Result<Response, Problem> {
        let arguments = &Arguments::parse(route.parameters, rest, head.uri.query(), &head.headers)?;
        if !head.method.is_safe() {
            check_headers_of_write(route.parameters, &head.headers)?;
        }
        let visitor = || visitor.ok_or(Problem::Unauthorized);
        if route.endpoint.need() != Need::Nothing {
            access::check_path(&visitor()?.user.rights, route.endpoint.need(), arguments)?;
        }
        match route.endpoint {
            Endpoint::Get => self.get(arguments).await,
            Endpoint::Put => self.put(arguments, body).await,
            Endpoint::Delete => self.delete(arguments).await,
            Endpoint::Incr => self.incr(arguments, body).await,
            Endpoint::Status => Ok(self.status()),
            Endpoint::OpenApi => Ok(json(&openapi::document())),
            Endpoint::Health => Ok(monitoring::ok()),
            Endpoint::SlowLog => Ok(self.slow_log(&visitor()?.user)),
            Endpoint::Dashboard => Ok(ui::page()),
            Endpoint::DashboardFile => ui::file(arguments),
            // Boxed, or every request would carry room for the largest of these.
            Endpoint::Readiness => Box::pin(self.readiness()).await,
            Endpoint::Metrics => Ok(Box::pin(self.metrics()).await),
            Endpoint::Scan => Box::pin(self.scan(arguments, &visitor()?.user.rights)).await,
            Endpoint::Elements => Box::pin(self.elements(arguments)).await,
            Endpoint::Txn => Box::pin(self.txn(arguments, body, &visitor()?.user.rights)).await,
            Endpoint::Watch => Box::pin(self.watch(arguments, activity, visitor()?)).await,
            Endpoint::WriteState => Box::pin(self.write_state(arguments)).await,
            Endpoint::Sync => Box::pin(self.sync(arguments, body)).await,
            Endpoint::CausalGet => Box::pin(self.causal_get(arguments)).await,
            Endpoint::CausalPut => Box::pin(self.causal_write(arguments, Some(body))).await,
            Endpoint::CausalDelete => Box::pin(self.causal_write(arguments, None)).await,
            Endpoint::Members => Box::pin(self.members()).await,
            Endpoint::AddMember => Box::pin(self.add_member(body, visitor()?)).await,
            Endpoint::AmendMember => Box::pin(self.amend_member(arguments, body, visitor()?)).await,
            Endpoint::RemoveMember => Box::pin(self.remove_member(arguments, visitor()?)).await,
            Endpoint::Leader => Box::pin(self.leader()).await,
            Endpoint::TransferLeader => Box::pin(self.transfer_leader(body, visitor()?)).await,
            Endpoint::Backup => Box::pin(self.backup(&head.headers, activity, visitor()?)).await,
        }
    }

    /// For a reply that holds values.
    async fn large_json<T: Serialize>(
        &self,
        weight: usize,
        reply: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Response, Problem> {
        let text = self.encoder.run(weight, move || encode_within(weight, &reply())).await?;
        Ok(guarded("application/json", whole(text)))
    }
}

fn encode(reply: &impl Serialize) -> Bytes {
    encode_within(128, reply)
}

/// `estimate` is of the text's length, and saves growing the buffer step by step.
fn encode_within(estimate: usize, reply: &impl Serialize) -> Bytes {
    let mut bytes = Vec::with_capacity(estimate);
    serde_json::to_writer(&mut bytes, reply).expect("a reply is plain data");
    bytes.push(b'\n');
    bytes.into()
}

fn json(reply: &impl Serialize) -> Response {
    guarded("application/json", whole(encode(reply)))
}

fn whole(bytes: Bytes) -> Body {
    Either::Left(Full::new(bytes))
}

fn response(content_type: &'static str, body: Body) -> Response {
    let mut response = Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// A reply with stored or echoed text. No cache may replay it, since that would be a read that
/// goes backward, and no browser may guess that it is a page.
fn guarded(content_type: &'static str, body: Body) -> Response {
    let mut response = response(content_type, body);
    let headers = response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

fn header(ascii: String) -> HeaderValue {
    HeaderValue::try_from(ascii).expect("indexes, durations and methods are ASCII")
}
