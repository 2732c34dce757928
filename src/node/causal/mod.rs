//! Drives the rules in [`crate::causal`]. Nothing here waits for Raft, a leader or a lease.

mod clients;
mod context;
pub mod peers;
mod rounds;
mod worker;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

pub use self::clients::Siblings;
use self::peers::{Reply, Request};
use self::worker::Worker;
use super::clock;
use crate::cad::NodeId;
use crate::causal::{Census, Era, Keyspace, Settings, Writer};
use crate::peer::{Lane, Links, Peers};
use crate::store::{self, CausalStore};

const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Too few of the key's holders answered, and nothing was done.
    Unavailable,
    Overloaded,
    /// The write may or may not have happened.
    Unknown,
    InvalidContext,
    TooManySiblings,
    /// No key has more copies than this.
    QuorumOver(usize),
}

pub struct Causal {
    id: NodeId,
    replicas: usize,
    request_timeout: Duration,
    peers: Arc<Peers>,
    links: Links<Request, Reply>,
    /// Only once the node has been admitted, since its dots say when that was.
    worker: OnceLock<Worker>,
    /// As of the last tick, so that watching it never waits for the disk.
    census: Mutex<Census>,
    /// When a peer last took a repair from this node.
    repaired_at: Mutex<Instant>,
}

impl Causal {
    pub(super) fn new(settings: &super::Settings, peers: &Arc<Peers>) -> Arc<Self> {
        Arc::new(Self {
            id: settings.config.id,
            replicas: settings.causal_replicas,
            request_timeout: settings.request_timeout,
            peers: peers.clone(),
            links: Links::start(peers, Lane::Causal),
            worker: OnceLock::new(),
            census: Mutex::default(),
            repaired_at: Instant::now().into(),
        })
    }

    /// Does nothing on a node that has yet to join.
    pub(super) fn start(self: &Arc<Self>) -> Result<(), store::Error> {
        let directory = &self.peers.directory;
        let Some(since) = directory.member_since() else { return Ok(()) };
        let (store, saved) = CausalStore::open(directory)?;
        let (settings, writer) = (
            Settings { replicas: self.replicas, patience: PATIENCE },
            Writer { node: self.id, since },
        );
        let founders = Era { slot: 0, members: directory.founders() };
        let keyspace = Keyspace::new(clock::now(), settings, writer, founders, saved, store);
        *self.census.lock() = keyspace.census();
        self.worker.get_or_init(|| Worker::start(keyspace));
        tokio::spawn(self.clone().keep_in_sync());
        Ok(())
    }

    pub fn census(&self) -> Census {
        *self.census.lock()
    }

    fn worker(&self) -> Result<&Worker, Failure> {
        self.worker.get().ok_or(Failure::Unavailable)
    }
}
