//! The HTTP interface. It translates, and holds no rules.

mod body;
mod kv;
mod problem;
pub mod query;
mod server;
mod status;

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::{Method, Request};
pub use server::{Limits, Server};

use self::body::Budget;
use self::problem::Problem;
use crate::node::Node;

type Response = hyper::Response<Full<Bytes>>;

struct Api {
    node: Arc<Node>,
    budget: Budget,
}

impl Api {
    async fn respond(&self, request: Request<Incoming>) -> Response {
        self.route(request).await.unwrap_or_else(Problem::into_response)
    }

    async fn route(&self, request: Request<Incoming>) -> Result<Response, Problem> {
        let (head, body) = request.into_parts();
        let path = head.uri.path();
        if let Some(key) = path.strip_prefix("/v1/kv/") {
            return match head.method {
                Method::GET | Method::HEAD => self.get(key, &head).await,
                Method::PUT => self.write(key, &head, Some(body)).await,
                Method::DELETE => self.write(key, &head, None).await,
                _ => Err(Problem::MethodNotAllowed("GET, HEAD, PUT, DELETE")),
            };
        }
        match (path, &head.method) {
            ("/v1/status", &Method::GET | &Method::HEAD) => self.status(&head),
            ("/v1/status", _) => Err(Problem::MethodNotAllowed("GET, HEAD")),
            _ => Err(Problem::NoSuchRoute),
        }
    }
}

fn response(content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// A reply with stored or echoed text. No cache may replay it, since that would be a read that
/// goes backward, and no browser may guess that it is a page.
fn guarded_response(content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = response(content_type, body);
    let headers = response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
