//! Requests and replies between nodes, over TCP.
//!
//! A node dials each peer once for each [`Lane`], so that a large entry never holds up a heartbeat
//! or a lease. Nothing is ever sent twice: a request whose connection breaks has an unknown fate.

mod connection;
pub mod frame;
pub mod handshake;
mod link;
mod listener;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

pub use connection::{Connection, Lost, NotSent, Pending};
pub use link::Link;
pub use listener::{Incoming, Invalid};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::cad::{Config, NodeId};
use crate::store::Directory;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Lane {
    /// Raft's entries.
    Log,
    /// Raft's heartbeats and elections.
    Control,
    /// Read leases and the durable-index.
    Lease,
    /// Clients' requests.
    Forward,
    /// Dialled for one transfer.
    Snapshot,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    /// Trying again will not help until somebody changes something.
    #[error("{0}")]
    Refused(String),
}

/// This node's place among its peers.
pub struct Peers {
    config: Config,
    addresses: BTreeMap<NodeId, String>,
    directory: Arc<Directory>,
    /// The peers that know this node's id by another disk.
    disowned_by: Mutex<BTreeSet<NodeId>>,
    complaints: Mutex<listener::Complaints>,
}

impl Peers {
    pub fn new(
        config: Config,
        addresses: BTreeMap<NodeId, String>,
        directory: Arc<Directory>,
    ) -> Arc<Self> {
        let (disowned_by, complaints) = Default::default();
        Arc::new(Self { config, addresses, directory, disowned_by, complaints })
    }

    /// A link to each peer, redialled for as long as the node runs.
    pub fn links<Request, Reply>(
        self: &Arc<Self>,
        lane: Lane,
    ) -> BTreeMap<NodeId, Link<Request, Reply>>
    where
        Request: Serialize + 'static,
        Reply: serde::de::DeserializeOwned + Send + 'static,
    {
        self.config.peers().map(|id| (id, Link::start(self.clone(), id, lane))).collect()
    }
}
