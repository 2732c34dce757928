//! Which endpoint gets a request.

use std::cmp::Reverse;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use http_body_util::Full;
use hyper::Request;
use hyper::header::AUTHORIZATION;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::clusters::require_one_cluster;
use super::connector::{Http, Settings, explain};
use super::failure::{CheckFailure, Failure};
use super::transport::{cause, collect};
use super::{Error, Role, Status};
use crate::support::dial;

const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const PROBE_LIMIT: Duration = Duration::from_secs(2);
/// How long a request waits for a probe to find a better node than the best so far.
const CHOOSY_TIME: Duration = Duration::from_millis(250);
/// How long the first request to a cluster waits for the other endpoints to say which cluster they
/// belong to. It is all that a silent endpoint ever costs.
const ROLL_CALL_TIME: Duration = Duration::from_millis(500);
/// A lookup that takes longer than this no longer holds up requests that other endpoints can take.
const SLOW_LOOKUP: Duration = Duration::from_millis(500);
/// How often the endpoints that failed are probed while a request waits for a slow lookup.
const REPROBE_INTERVAL: Duration = Duration::from_millis(250);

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
    /// The endpoint's name has never resolved, and its lookup has been slow.
    hidden: bool,
}

impl Health {
    fn status(&self) -> Option<&Status> {
        Some(&self.last.as_ref()?.as_ref().ok()?.0)
    }
}

pub struct Endpoints {
    urls: Vec<String>,
    health: watch::Sender<Vec<Health>>,
    ever_reached: AtomicBool,
    /// The cluster that requests go to, once every endpoint has had its chance to name another.
    /// The inner `None` is a cluster that has no id yet.
    cluster: Mutex<Option<Option<String>>>,
    /// Each endpoint's cluster id when the endpoints last agreed. It is not part of [`Health`],
    /// which one failed request erases while others are still opening their connections.
    trusted_ids: Mutex<Vec<Option<String>>>,
    pub http: Http,
    /// For the probes that confirm a new connection of `http`, and so cannot wait for one.
    unconfirmed_http: Http,
    pub settings: Settings,
}

impl Endpoints {
    pub fn new(settings: Settings) -> Result<Arc<Self>, Error> {
        let urls = settings.urls()?;
        let health = watch::Sender::new(urls.iter().map(|_| Health::default()).collect());
        Ok(Arc::new_cyclic(|endpoints| Self {
            http: settings.connect(&urls, endpoints.clone()),
            unconfirmed_http: settings.connect(&urls, Weak::new()),
            trusted_ids: Mutex::new(vec![None; urls.len()]),
            urls,
            health,
            ever_reached: false.into(),
            cluster: Mutex::default(),
            settings,
        }))
    }

    pub fn len(&self) -> usize {
        self.urls.len()
    }

    pub fn url(&self, at: usize) -> &str {
        &self.urls[at]
    }

    /// `HOST:PORT`
    fn address(&self, at: usize) -> &str {
        self.urls[at].split_once("://").map_or("", |(_, address)| address)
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
        Ok(self.timed_probe(at).await?.0)
    }

    /// Leaves a connection open for requests, unless that connection fails its check.
    async fn timed_probe(&self, at: usize) -> Result<(Status, Duration), Error> {
        let outcome = match self.probe_through(&self.http, at).await {
            Err(Failure::Check(_)) => self.probe_through(&self.unconfirmed_http, at).await,
            outcome => outcome,
        };
        Ok(outcome?)
    }

    /// Also returns the round trip.
    async fn probe_through(&self, http: &Http, at: usize) -> Result<(Status, Duration), Failure> {
        // Outside the limit, since a lookup may be slow and still succeed. Its answer is kept.
        dial::resolve(self.address(at)).await.map_err(|it| Error::NotDone(it.to_string()))?;
        let started = Instant::now();
        let not_done = |cause: &str| Failure::Other(Error::NotDone(cause.into()));
        let ask = async {
            let request = self.request(at, "/v1/status").body(Full::default());
            let reply = http.request(request.map_err(|it| Error::NotDone(cause(&it)))?).await;
            let reply = reply.map_err(|error| {
                let cause = match error.is_connect() {
                    true => explain(&cause(&error)),
                    false => format!("{}; is that a node's --listen address?", cause(&error)),
                };
                Failure::of_request(&error, Error::NotDone(cause))
            })?;
            let refused = matches!(reply.status().as_u16(), 400 | 401 | 403);
            let body = collect(reply.into_body()).await.map_err(Error::NotDone)?;
            let answer = match refused {
                true => serde_json::from_slice(&body).map(Error::from_problem).map(Err),
                false => serde_json::from_slice(&body).map(Ok),
            };
            answer.map_err(|_| not_done("it is not a Ratchet node"))
        };
        let answer =
            timeout(PROBE_LIMIT, ask).await.unwrap_or(Err(not_done("it does not answer")))?;
        self.ever_reached.store(true, Ordering::Relaxed);
        Ok((answer?, started.elapsed()))
    }

    /// Checks that a connection that has just been opened leads to the cluster that is trusted
    /// at `address`. The node may have been replaced since, which always ends its connections.
    pub async fn confirm_cluster(&self, address: &str) -> Result<(), CheckFailure> {
        let Some(at) = (0..self.len()).find(|&at| self.address(at) == address) else {
            return Ok(());
        };
        let Some(trusted) = self.trusted_ids.lock()[at].clone() else { return Ok(()) };
        let (status, round_trip) = self
            .probe_through(&self.unconfirmed_http, at)
            .await
            .or(Err(CheckFailure::Unconfirmed))?;
        // Behind a load balancer, a node of the first release may answer, and that has no id.
        if status.cluster_id.as_ref().is_some_and(|id| *id != trusted) {
            self.health.send_modify(|health| health[at].last = Some(Ok((status, round_trip))));
            // The next request waits to hear from all endpoints again.
            *self.cluster.lock() = None;
            return Err(CheckFailure::Replaced);
        }
        Ok(())
    }

    /// Whether an endpoint that was not chosen is up, and of the same cluster as the others.
    pub async fn may_use(&self, at: usize) -> bool {
        let outcome = self.timed_probe(at).await;
        let is_up = outcome.is_ok();
        self.health.send_modify(|health| health[at].last = Some(outcome));
        is_up && self.trust(&self.health.borrow()).is_ok()
    }

    /// If the endpoints that are up are of one cluster, holds their new connections to that one.
    fn trust(&self, health: &[Health]) -> Result<(), Error> {
        self.one_cluster(health)?;
        for (trusted, health) in self.trusted_ids.lock().iter_mut().zip(health) {
            if let Some(status) = health.status().filter(|it| it.cluster_id.is_some()) {
                trusted.clone_from(&status.cluster_id);
            }
        }
        Ok(())
    }

    fn one_cluster(&self, health: &[Health]) -> Result<(), Error> {
        let up = self.urls.iter().zip(health).filter_map(|(url, it)| Some((&**url, it.status()?)));
        require_one_cluster(up)
    }

    /// Probes, in the background, each endpoint that was last probed over `max_age` ago.
    fn survey(self: &Arc<Self>, max_age: Duration) {
        self.survey_where(|it| it.probed_at.is_none_or(|at| at.elapsed() >= max_age));
    }

    fn survey_where(self: &Arc<Self>, is_wanted: impl Fn(&Health) -> bool) {
        let due = |it: &Health| !it.probing && is_wanted(it);
        if !self.health.borrow().iter().any(due) {
            return;
        }
        self.health.send_modify(|health| {
            for (at, health) in health.iter_mut().enumerate().filter(|(_, it)| due(it)) {
                (health.probing, health.probed_at) = (true, Some(Instant::now()));
                tokio::spawn(self.clone().refresh(at));
            }
        });
    }

    async fn refresh(self: Arc<Self>, at: usize) {
        let mut lookup = pin!(dial::resolve(self.address(at)));
        let resolved = match timeout(SLOW_LOOKUP, &mut lookup).await {
            Ok(resolved) => resolved,
            Err(_) => {
                self.suspect(at, "the lookup of its name gets no answer");
                self.health.send_modify(|health| health[at].hidden = true);
                lookup.await
            }
        };
        let outcome = match resolved {
            Ok(_) => {
                self.health.send_modify(|health| health[at].hidden = false);
                self.timed_probe(at).await
            }
            Err(error) => Err(Error::NotDone(error.to_string())),
        };
        self.health.send_modify(|health| {
            (health[at].probing, health[at].last) = (false, Some(outcome));
        });
    }

    /// The error says what is wrong with each endpoint, unless one has turned this client away.
    pub async fn choose(self: &Arc<Self>, want: Want) -> Result<usize, Error> {
        self.survey(PROBE_INTERVAL);
        if let Some(at) = self.ideal(want) {
            return Ok(at);
        }
        let mut news = self.health.subscribe();
        let ideal = news.wait_for(|it| done(it) || matches!(best(it, want), Some((_, true))));
        drop(timeout(CHOOSY_TIME, ideal).await);
        self.wait_for_any(want).await;
        if self.would_change_cluster(&self.health.borrow(), want) {
            drop(timeout(ROLL_CALL_TIME, news.wait_for(|it| idle(it))).await);
        }
        // An old answer may be from a cluster that has since been replaced, as by a restore.
        if self.one_cluster(&self.health.borrow()).is_err() {
            self.look_again();
            let settled = news.wait_for(|it| done(it) || self.one_cluster(it).is_ok());
            drop(timeout(2 * PROBE_LIMIT, settled).await);
        }

        let health = self.health.borrow();
        self.trust(&health)?;
        if self.would_change_cluster(&health, want) {
            *self.cluster.lock() = best_status(&health, want).map(|it| it.cluster_id.clone());
        }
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

    /// Returns once an endpoint is up, or all have failed. Only a client that has never had an answer
    /// waits for slow lookups here, since its request gets no second attempt.
    async fn wait_for_any(self: &Arc<Self>, want: Want) {
        let mut news = self.health.subscribe();
        let is_over = |it: &Vec<Health>| {
            best(it, want).is_some() || idle(it) || (done(it) && self.ever_reached())
        };
        while timeout(REPROBE_INTERVAL, news.wait_for(is_over)).await.is_err() {
            if self.health.borrow().iter().any(|it| it.probing && it.hidden) {
                self.survey_where(|it| !it.hidden);
            }
        }
    }

    /// The endpoint to use, if there is nothing to wait for.
    fn ideal(&self, want: Want) -> Option<usize> {
        let health = self.health.borrow();
        let (at, true) = best(&health, want)? else { return None };
        (!self.would_change_cluster(&health, want) && self.trust(&health).is_ok()).then_some(at)
    }

    /// Whether the best endpoint would get the first request to its cluster.
    fn would_change_cluster(&self, health: &[Health], want: Want) -> bool {
        best_status(health, want).is_some_and(|Status { cluster_id, .. }| {
            self.cluster
                .lock()
                .as_ref()
                .is_none_or(|used| cluster_id.is_some() && cluster_id != used)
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

fn idle(health: &[Health]) -> bool {
    health.iter().all(|it| !it.probing)
}

/// Whether no probe is under way that is likely to end soon.
fn done(health: &[Health]) -> bool {
    health.iter().all(|it| !it.probing || it.hidden)
}

fn best_status(health: &[Health], want: Want) -> Option<&Status> {
    health[best(health, want)?.0].status()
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
