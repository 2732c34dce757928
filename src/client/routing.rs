//! Which endpoint gets a request.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http_body_util::Full;
use hyper::Uri;
use hyper_util::client::legacy as http;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::transport::{cause, collect};
use super::{Bytes, Error, Role, Status};

const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const PROBE_LIMIT: Duration = Duration::from_secs(2);
/// How long a request waits for a probe to find a better node than the best so far.
const CHOOSY_TIME: Duration = Duration::from_millis(250);
const CONNECT_LIMIT: Duration = Duration::from_secs(1);
/// Well within a node's patience, so that it never closes a connection just as a write sets out.
const IDLE_LIMIT: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Want {
    Leader,
    Nearest,
}

#[derive(Default)]
struct Health {
    /// The node's status and round trip, or why it is thought to be down.
    last: Option<Result<(Status, Duration), String>>,
    probed_at: Option<Instant>,
    probing: bool,
}

pub struct Endpoints {
    urls: Vec<String>,
    health: watch::Sender<Vec<Health>>,
    ever_reached: AtomicBool,
    pub http: http::Client<HttpConnector, Full<Bytes>>,
}

impl Endpoints {
    pub fn new(endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        let urls =
            endpoints.into_iter().map(|it| url(it.as_ref())).collect::<Result<Vec<_>, _>>()?;
        if urls.is_empty() {
            return Err(Error::rejected("invalid_endpoint", "give at least one endpoint"));
        }
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_LIMIT));
        let http = http::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_LIMIT)
            .build(connector);
        let health = watch::Sender::new(urls.iter().map(|_| Health::default()).collect());
        Ok(Self { urls, health, ever_reached: false.into(), http })
    }

    pub fn len(&self) -> usize {
        self.urls.len()
    }

    pub fn url(&self, at: usize) -> &str {
        &self.urls[at]
    }

    pub async fn probe(&self, at: usize) -> Result<Status, String> {
        let ask = async {
            let uri = format!("{}/v1/status", self.urls[at]).parse().map_err(|it| cause(&it))?;
            let reply = self.http.get(uri).await.map_err(|error| match error.is_connect() {
                true => cause(&error),
                false => format!("{}; is that a node's --listen address?", cause(&error)),
            })?;
            let body = collect(reply.into_body()).await?;
            serde_json::from_slice(&body).map_err(|_| "it is not a Ratchet node".to_owned())
        };
        let status = timeout(PROBE_LIMIT, ask).await.or(Err("it does not answer"))??;
        self.ever_reached.store(true, Ordering::Relaxed);
        Ok(status)
    }

    /// Probes, in the background, each endpoint that was last probed over `max_age` ago.
    fn survey(self: &Arc<Self>, max_age: Duration) {
        let started = Instant::now();
        let due =
            |it: &Health| !it.probing && it.probed_at.is_none_or(|at| started >= at + max_age);
        if !self.health.borrow().iter().any(due) {
            return;
        }
        self.health.send_modify(|health| {
            for (at, health) in health.iter_mut().enumerate().filter(|(_, it)| due(it)) {
                (health.probing, health.probed_at) = (true, Some(started));
                let endpoints = self.clone();
                tokio::spawn(async move {
                    let outcome = endpoints.probe(at).await.map(|it| (it, started.elapsed()));
                    endpoints.health.send_modify(|health| {
                        (health[at].probing, health[at].last) = (false, Some(outcome));
                    });
                });
            }
        });
    }

    /// The error says what is wrong with each endpoint.
    pub async fn choose(self: &Arc<Self>, want: Want) -> Result<usize, String> {
        self.survey(PROBE_INTERVAL);
        if let Some((at, true)) = best(&self.health.borrow(), want) {
            return Ok(at);
        }
        let mut news = self.health.subscribe();
        let done = |health: &[Health]| health.iter().all(|it| !it.probing);
        let ideal = news.wait_for(|it| done(it) || matches!(best(it, want), Some((_, true))));
        drop(timeout(CHOOSY_TIME, ideal).await);
        drop(news.wait_for(|it| done(it) || best(it, want).is_some()).await);

        let health = self.health.borrow();
        best(&health, want).map(|(at, _)| at).ok_or_else(|| {
            let causes = health.iter().zip(&self.urls).filter_map(|(health, url)| {
                Some(format!("{url}: {}", health.last.as_ref()?.as_ref().err()?))
            });
            causes.collect::<Vec<_>>().join("; ")
        })
    }

    /// The endpoint gets no more requests until it has answered a probe.
    pub fn suspect(&self, at: usize, cause: &str) {
        self.health.send_modify(|health| health[at].last = Some(Err(cause.into())));
    }

    pub fn look_again(self: &Arc<Self>) {
        self.survey(Duration::ZERO);
    }

    pub fn ever_reached(&self) -> bool {
        self.ever_reached.load(Ordering::Relaxed)
    }
}

/// The best endpoint that is up, and whether it can serve without passing the request on.
fn best(health: &[Health], want: Want) -> Option<(usize, bool)> {
    let up = health
        .iter()
        .enumerate()
        .filter_map(|(at, it)| Some((at, it.last.as_ref()?.as_ref().ok()?)));
    let rank = |(at, (status, round_trip)): (usize, &(Status, Duration))| {
        let ideal = if want == Want::Leader { status.role == Role::Leader } else { status.active };
        // A node with a leader is no use if a later one has been elected.
        (status.leader.map(|_| status.epoch), ideal, Reverse(*round_trip), at)
    };
    up.map(rank).max().map(|(_, ideal, _, at)| (at, ideal))
}

fn url(endpoint: &str) -> Result<String, Error> {
    let address = endpoint.trim().trim_end_matches('/');
    let address = address.strip_prefix("http://").unwrap_or(address);
    let url = format!("http://{address}");
    let is_address = |uri: Uri| {
        uri.authority().is_some_and(|it| it == address && it.port().is_some())
            && uri.host().is_some_and(|host| !host.is_empty() && address.starts_with(host))
    };
    match url.parse().is_ok_and(is_address) {
        true => Ok(url),
        false => {
            let detail = format!(
                "the endpoint {endpoint:?} is not HOST:PORT or http://HOST:PORT, without TLS"
            );
            Err(Error::rejected("invalid_endpoint", detail))
        }
    }
}
