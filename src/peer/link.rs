//! Connections that are dialled again whenever they break.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;
use tracing::{info, warn};

use super::{Connection, Error, Lane, NotSent, Peers, Pending};
use crate::cad::NodeId;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// Nodes start and restart at slightly different times, which is not worth a warning.
const QUIET_OUTAGE: Duration = Duration::from_secs(2);

type Current<Request, Reply> = Option<Arc<Connection<Request, Reply>>>;

struct Link<Request, Reply>(watch::Receiver<Current<Request, Reply>>);

impl<Request, Reply> Clone for Link<Request, Reply> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<Request, Reply> Link<Request, Reply>
where
    Request: Serialize + 'static,
    Reply: DeserializeOwned + Send + 'static,
{
    /// It lasts until its last clone is dropped.
    fn start(peers: Arc<Peers>, to: NodeId, lane: Lane) -> Self {
        let (current, link) = watch::channel(None);
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = Self::keep_up(peers, to, lane, &current) => {}
                () = current.closed() => {}
            }
        });
        Self(link)
    }

    async fn keep_up(
        peers: Arc<Peers>,
        to: NodeId,
        lane: Lane,
        current: &watch::Sender<Current<Request, Reply>>,
    ) {
        let (mut pause, mut down_since, mut warned) = (FIRST_PAUSE, Instant::now(), false);
        loop {
            let error = match Connection::dial(&peers, to, lane).await {
                Err(error) => error,
                Ok((connection, traffic)) => {
                    if std::mem::take(&mut warned) {
                        info!("reached node {to}");
                    }
                    current.send_replace(Some(connection));
                    let error = traffic.await;
                    current.send_replace(None);
                    (pause, down_since) = (FIRST_PAUSE, Instant::now());
                    error
                }
            };
            let place = peers.address(to).map(|it| format!(" at {it}")).unwrap_or_default();
            match error {
                Error::Refused(why) => {
                    peers.complain(format!("refusing node {to}{place}: {why}"));
                }
                // One lane speaks for all.
                _ if lane != Lane::Control || warned || down_since.elapsed() < QUIET_OUTAGE => {}
                Error::Io(error) => {
                    warn!("cannot reach node {to}{place}: {error}");
                    warned = true;
                }
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    fn call(&self, request: &Request) -> Result<Pending<Reply>, NotSent> {
        self.0.borrow().as_ref().ok_or(NotSent)?.call(request)
    }

    fn tell(&self, request: &Request) {
        if let Some(connection) = &*self.0.borrow() {
            connection.tell(request);
        }
    }
}

/// A link to each peer, as the members change.
pub struct Links<Request, Reply>(Arc<RwLock<BTreeMap<NodeId, Link<Request, Reply>>>>);

impl<Request, Reply> Links<Request, Reply>
where
    Request: Serialize + 'static,
    Reply: DeserializeOwned + Send + 'static,
{
    pub fn start(peers: &Arc<Peers>, lane: Lane) -> Self {
        let all = Self(Arc::default());
        let (links, peers, mut roster) = (all.0.clone(), peers.clone(), peers.roster());
        tokio::spawn(async move {
            roster.mark_changed();
            while roster.changed().await.is_ok() {
                let (contacts, mut links) = (peers.contacts(), links.write());
                links.retain(|id, _| contacts.contains(id));
                for id in contacts {
                    links.entry(id).or_insert_with(|| Link::start(peers.clone(), id, lane));
                }
            }
        });
        all
    }

    pub fn call(&self, to: NodeId, request: &Request) -> Result<Pending<Reply>, NotSent> {
        self.0.read().get(&to).ok_or(NotSent)?.call(request)
    }

    /// For a request that may be lost.
    pub fn tell(&self, to: NodeId, request: &Request) {
        if let Some(link) = self.0.read().get(&to) {
            link.tell(request);
        }
    }

    pub fn is_up(&self, to: NodeId) -> bool {
        self.0.read().get(&to).is_some_and(|link| link.0.borrow().is_some())
    }

    /// Waits a moment for the link to be up, so that a caller may retry at once.
    pub async fn ready(&self, to: NodeId) -> Result<(), NotSent> {
        let mut link = self.0.read().get(&to).cloned().ok_or(NotSent)?;
        match tokio::time::timeout(LONGEST_PAUSE, link.0.wait_for(Option::is_some)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(NotSent),
        }
    }
}
