//! Drives the rules in [`crate::causal`]. Nothing here waits for Raft, a leader or a lease.

mod clients;
mod context;
pub mod peers;
mod rounds;
mod worker;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::Instant;

pub use self::clients::Siblings;
use self::peers::{Reply, Request};
use self::worker::Worker;
use super::clock;
use crate::cad::NodeId;
use crate::causal::{Census, Era, Keyspace, Settings, Writer};
use crate::peer::{Lane, Links, Peers};
use crate::store::{self, CausalStore};
use crate::support::budget::{Budget, Share};

const PATIENCE: Duration = Duration::from_secs(3);
const COPIES_BYTES: usize = 64 << 20;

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
    /// The clients'. On the thread that renews leases, large frames would start an election.
    runtime: Handle,
    copies: Copies,
    links: Links<Request, Reply>,
    /// Only once the node has been admitted, since its dots say when that was.
    worker: OnceLock<Worker>,
    /// As of the last tick, so that watching it never waits for the disk.
    census: Mutex<Census>,
    /// When it last seemed that a peer might yet take something from this node.
    hopeful_at: Mutex<Instant>,
}

/// Bounds the objects that have been read from the disk, or from peers, and are not yet sent on.
#[derive(Clone)]
struct Copies(Budget);

impl Copies {
    fn cover(&self, share: &mut Share, weight: usize) -> Result<(), Failure> {
        // One that has outgrown every limit must still be readable, or it could not be merged.
        self.0.cover(share, weight.min(COPIES_BYTES / 2)).or(Err(Failure::Overloaded))
    }

    fn reserve(&self, weight: usize) -> Result<Share, Failure> {
        let mut share = Share::default();
        self.cover(&mut share, weight).map(|()| share)
    }
}

impl Causal {
    pub(super) fn new(
        settings: &super::Settings,
        peers: &Arc<Peers>,
        runtime: &Handle,
    ) -> Arc<Self> {
        let _context = runtime.enter();
        Arc::new(Self {
            id: settings.config.id,
            replicas: settings.causal_replicas,
            request_timeout: settings.request_timeout,
            peers: peers.clone(),
            runtime: runtime.clone(),
            copies: Copies(Budget::of(COPIES_BYTES)),
            links: Links::start(peers, Lane::Causal),
            worker: OnceLock::new(),
            census: Mutex::default(),
            hopeful_at: Instant::now().into(),
        })
    }

    /// Does nothing on a node that has yet to join.
    pub(super) fn start(self: &Arc<Self>) -> Result<(), store::Error> {
        let directory = &self.peers.directory;
        let Some(since) = directory.member_since() else { return Ok(()) };
        let (store, saved) = CausalStore::open(directory)?;
        let reclaimer = store.reclaimer();
        self.runtime.spawn(super::upkeep::repeat_with_pauses(move || reclaimer.clone().reclaim()));
        let (settings, writer) = (
            Settings { replicas: self.replicas, patience: PATIENCE },
            Writer { node: self.id, since },
        );
        let founders = Era { slot: 0, members: directory.founders() };
        let keyspace = Keyspace::new(clock::now(), settings, writer, founders, saved, store);
        *self.census.lock() = keyspace.census();
        self.worker.get_or_init(|| Worker::start(keyspace));
        self.runtime.spawn(self.clone().keep_in_sync());
        Ok(())
    }

    pub fn census(&self) -> Census {
        *self.census.lock()
    }

    fn worker(&self) -> Result<&Worker, Failure> {
        self.worker.get().ok_or(Failure::Unavailable)
    }
}
