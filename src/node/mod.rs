//! A running node. It drives the rules in [`crate::cad`] with real tasks, a real clock and real
//! peers, and offers the protocols one typed interface.

mod clock;
mod driver;
mod expiry;
pub mod forward;
mod patience;
mod reads;
mod shared;
mod slow_links;
mod watch;
mod writes;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use reads::Answer;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
pub use watch::{Updates, Watch};

use self::shared::SharedReplica;
use crate::cad::{Abort, Config, NodeId, Refusal, Replica, Status, StopStep};
use crate::peer::{self, Incoming, Lane, Link, Peers};
use crate::raft::Consensus;
use crate::store::{self, Directory, Log, State};

/// Within the ten seconds that container runtimes allow by default.
const STOP_LIMIT: Duration = Duration::from_secs(7);
const STOP_POLL_INTERVAL: Duration = Duration::from_millis(5);

pub struct Settings {
    pub config: Config,
    pub data_dir: PathBuf,
    /// Each member's peer address, this node's included.
    pub addresses: BTreeMap<NodeId, String>,
    pub heartbeat_interval: Duration,
    pub request_timeout: Duration,
    pub log_retention_bytes: u64,
    pub cache_bytes: usize,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "no majority answered within {STOP_LIMIT:?} of the order to stop, so writes that nobody had \
     read may be lost"
)]
pub struct Undrained;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Failure {
    /// Nothing was done.
    Unavailable,
    /// The write may or may not have happened.
    Unknown,
    Refused(Refusal),
    Aborted(Abort),
}

pub struct Node {
    pub settings: Settings,
    pub reads: reads::Counts,
    replica: Arc<SharedReplica>,
    consensus: Arc<Consensus>,
    log: Log,
    state: Arc<State>,
    watches: watch::Watches,
    forwarding: BTreeMap<NodeId, Link<forward::Request, forward::Reply>>,
    stopping: AtomicBool,
    /// Set once the node has left the cluster, after which waiting is pointless.
    drained: AtomicBool,
}

impl Node {
    /// A node that runs alone needs no `peer_listener`.
    pub async fn start(
        settings: Settings,
        peer_listener: Option<TcpListener>,
    ) -> Result<Arc<Self>, store::Error> {
        let config = &settings.config;
        let directory = Directory::open(&settings.data_dir, config)?;
        let log = Log::open(&directory, settings.log_retention_bytes)?;
        let state = State::open(directory.clone(), settings.cache_bytes)?;

        let peers = Peers::new(config.clone(), settings.addresses.clone(), directory.clone());
        let replica = Replica::new(
            clock::now(),
            config.clone(),
            state.applied().history,
            log.recovered.last_index,
            directory.vote_hold(),
            fastrand::u64(..),
        );
        let replica = Arc::new(SharedReplica::new(replica, peers.links(Lane::Lease)));
        let (interval, host) = (settings.heartbeat_interval, replica.clone());
        let consensus =
            Consensus::start(config, interval, host, &peers, log.clone(), state.clone()).await;

        let node = Arc::new(Self {
            settings,
            reads: reads::Counts::default(),
            replica,
            consensus,
            log,
            state,
            watches: watch::Watches::default(),
            forwarding: peers.links(Lane::Forward),
            stopping: AtomicBool::new(false),
            drained: AtomicBool::new(false),
        });
        tokio::spawn(driver::run(node.clone()));
        tokio::spawn(expiry::run(node.clone()));
        tokio::spawn(watch::ring_bells(node.clone()));
        tokio::spawn(driver::join_elections(node.clone(), directory));
        if let Some(listener) = peer_listener {
            let node = node.clone();
            tokio::spawn(peers.listen(listener, move |incoming| node.clone().serve(incoming)));
        }
        Ok(node)
    }

    async fn serve(self: Arc<Self>, incoming: Incoming) -> peer::Error {
        let from = incoming.from;
        match incoming.lane {
            Lane::Log | Lane::Control => self.consensus.serve(incoming).await,
            Lane::Snapshot => self.consensus.receive_snapshot(incoming).await,
            Lane::Forward => incoming.serve(|request| self.serve_forwarded(request)).await,
            Lane::Lease => {
                let handle = |message| {
                    self.replica.update(|replica, now| replica.on_message(now, from, message));
                    std::future::ready(Ok(()))
                };
                incoming.serve(handle).await
            }
        }
    }

    pub fn id(&self) -> NodeId {
        self.settings.config.id
    }

    pub fn status(&self) -> Status {
        self.replica.update(|replica, now| replica.status(now))
    }

    /// Ends only if the node cannot go on.
    pub async fn failure(&self) -> String {
        self.consensus.failure().await
    }

    /// The first half of a planned stop: returns once the cluster can do without this node.
    pub async fn drain(&self) -> Result<(), Undrained> {
        self.replica.update(|_, _| {
            self.stopping.store(true, Ordering::Relaxed);
            self.consensus.campaign(false);
        });
        let steps = async {
            loop {
                match self.replica.update(Replica::stop) {
                    StopStep::Wait => tokio::time::sleep(STOP_POLL_INTERVAL).await,
                    StopStep::HandOver(successor) => self.consensus.hand_over(successor).await,
                    StopStep::Stop => return,
                }
            }
        };
        let outcome = tokio::time::timeout(STOP_LIMIT, steps).await;
        self.drained.store(true, Ordering::Relaxed);
        self.replica.wake_all();
        outcome.map_err(|_| Undrained)
    }

    /// The second half, once the clients are gone. It spares the next start some replay.
    pub async fn close(&self) {
        self.consensus.stop().await;
        self.state.checkpoint().await;
    }
}
