//! An ordinary HTTP client for one node.

use std::net::SocketAddr;

use ureq::config::Config;
use ureq::http::{Request, Uri};
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{DefaultConnector, NextTimeout};
use ureq::{Agent, AsSendBody};

use super::{PATIENCE, Reply, Status};

/// A `target` is what follows `/v1/kv/`, sent as it stands: `a%20b?durability=disk`.
#[derive(Clone)]
pub struct Client {
    pub address: SocketAddr,
    agent: Agent,
}

/// Replaces ureq's resolver, which starts a thread for each request that has a timeout.
#[derive(Debug)]
struct KnownAddress(SocketAddr);

impl Resolver for KnownAddress {
    fn resolve(
        &self,
        _: &Uri,
        _: &Config,
        _: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let mut addresses = self.empty();
        addresses.push(self.0);
        Ok(addresses)
    }
}

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            .timeout_global(Some(PATIENCE));
        let agent =
            Agent::with_parts(config.build(), DefaultConnector::new(), KnownAddress(address));
        Self { address, agent }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Reply {
        self.request("GET", &format!("/v1/kv/{target}"), &[], ())
    }

    #[track_caller]
    pub fn head(&self, target: &str) -> Reply {
        self.request("HEAD", &format!("/v1/kv/{target}"), &[], ())
    }

    #[track_caller]
    pub fn put(&self, target: &str, value: impl AsRef<[u8]>) -> Reply {
        self.request("PUT", &format!("/v1/kv/{target}"), &[], value.as_ref())
    }

    #[track_caller]
    pub fn delete(&self, target: &str) -> Reply {
        self.request("DELETE", &format!("/v1/kv/{target}"), &[], ())
    }

    #[track_caller]
    pub fn scan(&self, query: &str) -> Reply {
        self.request("GET", &format!("/v1/kv?{query}"), &[], ())
    }

    #[track_caller]
    pub fn post(&self, path: &str) -> Reply {
        self.request("POST", path, &[], "")
    }

    #[track_caller]
    pub fn txn(&self, body: serde_json::Value) -> Reply {
        self.request("POST", "/v1/txn", &[], body.to_string())
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        self.request("GET", "/v1/status", &[], ()).json()
    }

    /// The value of a metric that has no labels. One that is missing must not pass for zero.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let page = String::from_utf8(self.request("GET", "/metrics", &[], ()).body).unwrap();
        let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("/metrics has no {name}")).parse().unwrap()
    }

    /// `None` while the node does not listen.
    pub fn try_status(&self) -> Option<Status> {
        let reply = self.try_request("GET", "/v1/status", &[], ());
        reply.ok().map(|reply| reply.json())
    }

    #[track_caller]
    pub fn request(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsSendBody,
    ) -> Reply {
        match self.try_request(method, path, headers, body) {
            Ok(reply) => reply,
            Err(error) => panic!("{method} {:.200}: {error}", self.url(path)),
        }
    }

    /// For requests that may get no reply at all.
    pub fn try_request(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsSendBody,
    ) -> Result<Reply, ureq::Error> {
        let mut request = Request::builder().method(method).uri(self.url(path));
        for &(name, value) in headers {
            request = request.header(name, value);
        }
        let (head, mut body) = self.agent.run(request.body(body)?)?.into_parts();
        let body = body.with_config().limit(64 << 20).read_to_vec()?;
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, body })
    }
}
