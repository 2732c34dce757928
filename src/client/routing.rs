//! Which endpoint gets a request.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http_body_util::Full;
use hyper::Request;
use hyper::header::AUTHORIZATION;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::connector::{Http, Settings, advice};
use super::transport::{cause, collect};
use super::{Error, Role, Status};

const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const PROBE_LIMIT: Duration = Duration::from_secs(2);
/// How long a request waits for a probe to find a better node than the best so far.
const CHOOSY_TIME: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Want {
    Leader,
    Nearest,
}

#[derive(Default)]
struct Health {
    /// The node's status and round trip, or why it is thought to be down.
    last: Option<Result<(Status, Duration), Error>>,
    probed_at: Option<Instant>,
    probing: bool,
}

pub struct Endpoints {
    urls: Vec<String>,
    health: watch::Sender<Vec<Health>>,
    ever_reached: AtomicBool,
    pub http: Http,
    pub settings: Settings,
}

impl Endpoints {
    pub fn new(settings: Settings) -> Result<Arc<Self>, Error> {
        let urls = settings.urls()?;
        let health = watch::Sender::new(urls.iter().map(|_| Health::default()).collect());
        let http = settings.connect(&urls);
        Ok(Arc::new(Self { urls, health, ever_reached: false.into(), http, settings }))
    }

    pub fn len(&self) -> usize {
        self.urls.len()
    }

    pub fn url(&self, at: usize) -> &str {
        &self.urls[at]
    }

    /// A GET with the headers that every request has.
    pub fn request(&self, at: usize, target: &str) -> hyper::http::request::Builder {
        let request = Request::get(format!("{}{target}", self.urls[at]));
        self.settings
            .authorization
            .iter()
            .fold(request, |it, value| it.header(AUTHORIZATION, value))
    }

    pub async fn probe(&self, at: usize) -> Result<Status, Error> {
        let ask = async {
            let request = self.request(at, "/v1/status").body(Full::default());
            let reply = self.http.request(request.map_err(|it| cause(&it))?).await;
            let reply = reply.map_err(|error| match error.is_connect() {
                true => format!("{}{}", cause(&error), advice(&cause(&error))),
                false => format!("{}; is that a node's --listen address?", cause(&error)),
            })?;
            let refused = matches!(reply.status().as_u16(), 400 | 401 | 403);
            let body = collect(reply.into_body()).await?;
            let answer = match refused {
                true => serde_json::from_slice(&body).map(Error::from_problem).map(Err),
                false => serde_json::from_slice(&body).map(Ok),
            };
            answer.map_err(|_| "it is not a Ratchet node".to_owned())
        };
        let answer = timeout(PROBE_LIMIT, ask).await.unwrap_or(Err("it does not answer".into()));
        let answer = answer.map_err(Error::NotDone)?;
        self.ever_reached.store(true, Ordering::Relaxed);
        answer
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

    /// The error says what is wrong with each endpoint, unless one has turned this client away.
    pub async fn choose(self: &Arc<Self>, want: Want) -> Result<usize, Error> {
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
            let mut causes = Vec::new();
            for (health, url) in health.iter().zip(&self.urls) {
                match &health.last {
                    Some(Err(Error::NotDone(cause))) => causes.push(format!("{url}: {cause}")),
                    Some(Err(refusal)) => return refusal.clone(),
                    _ => {}
                }
            }
            Error::NotDone(causes.join("; "))
        })
    }

    /// The endpoint gets no more requests until it has answered a probe.
    pub fn suspect(&self, at: usize, cause: &str) {
        self.health.send_modify(|health| health[at].last = Some(Err(Error::NotDone(cause.into()))));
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
