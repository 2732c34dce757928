//! Requests and replies between nodes, over TCP.
//!
//! A node dials each peer once for each [`Lane`], so that a large entry never holds up a heartbeat
//! or a lease. Nothing is ever sent twice: a request whose connection breaks has an unknown fate.

mod connection;
mod founders;
pub mod frame;
pub mod greeting;
pub mod handshake;
mod link;
mod listener;
mod release;
mod socket;
mod strangers;
mod version_1;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

pub use connection::{Connection, Lost, NotSent, Pending};
pub use founders::Finding;
pub use link::Links;
pub use listener::{Incoming, Invalid};
use parking_lot::Mutex;
pub use release::Release;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::cad::{Config, Members, NodeId};
use crate::store::{ClusterFile, Directory, Position, Roster, Timeouts};
use crate::support::reloading::Reloading;
use crate::support::tls::Mutual;
use crate::types::limits::{MAX_MESSAGE_BYTES, MAX_SCRIPT_REPLY_BYTES};

/// A node may have passed on the order to remove itself, and has a client waiting for the reply.
const FAREWELL: Duration = Duration::from_secs(1);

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
    /// Dialled by a node that has no cluster yet: a newcomer, or an empty founder. The callee does
    /// not record its disk.
    Join,
    /// The causal keyspace.
    Causal,
    /// Dialled for one step in agreeing on the cluster's id.
    ClusterId,
}

impl Lane {
    fn max_frame_bytes(self) -> usize {
        match self {
            // Each node of a split cluster can fill one key to its limit, and repair must carry the lot.
            Self::Causal => 128 << 20,
            Self::Forward => MAX_SCRIPT_REPLY_BYTES + MAX_MESSAGE_BYTES,
            _ => frame::MAX_FRAME_BYTES,
        }
    }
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
    id: NodeId,
    timeouts: Timeouts,
    /// From the operator. They come before what the nodes say of themselves.
    addresses: BTreeMap<NodeId, String>,
    tls: Option<Reloading<Mutual>>,
    pub directory: Arc<Directory>,
    pub cluster: Arc<ClusterFile>,
    roster: watch::Sender<Roster>,
    /// Cancelled once the cluster is known to have removed this node.
    pub removal: CancellationToken,
    /// The peers that know this node's id by another disk.
    disowned_by: Mutex<BTreeSet<NodeId>>,
    /// The members at whose address a node of another cluster last answered.
    strangers: Mutex<BTreeSet<NodeId>>,
    /// As of each peer's last handshake.
    releases: Mutex<BTreeMap<NodeId, Release>>,
    /// Each peer's as of its last handshake, and this node's own.
    leader_priorities: Mutex<BTreeMap<NodeId, i32>>,
    cluster_version: AtomicU32,
    complaints: Mutex<listener::Complaints>,
}

impl Peers {
    pub fn new(
        config: &Config,
        leader_priority: i32,
        addresses: BTreeMap<NodeId, String>,
        tls: Option<Reloading<Mutual>>,
        directory: Arc<Directory>,
        cluster: Arc<ClusterFile>,
    ) -> Arc<Self> {
        let (id, timeouts) = (config.id, config.into());
        let (roster, removal, disowned_by, strangers, releases, complaints) = Default::default();
        Arc::new(Self {
            id,
            timeouts,
            addresses,
            tls,
            directory,
            cluster,
            roster,
            removal,
            disowned_by,
            strangers,
            releases,
            leader_priorities: Mutex::new([(id, leader_priority)].into()),
            cluster_version: 1.into(),
            complaints,
        })
    }

    pub fn address(&self, id: NodeId) -> Option<String> {
        self.addresses.get(&id).cloned().or_else(|| self.directory.address(id))
    }

    pub fn leader_priority_of(&self, id: NodeId) -> Option<i32> {
        self.leader_priorities.lock().get(&id).copied()
    }

    /// Whether this peer is known to run a later release than the first.
    pub fn has_greeted(&self, id: NodeId) -> bool {
        self.release_of(id).is_some_and(|release| release.greets)
    }

    pub fn roster(&self) -> watch::Receiver<Roster> {
        self.roster.subscribe()
    }

    /// Returns the outcome.
    pub fn edit_roster(&self, edit: impl FnOnce(&mut Roster)) -> Roster {
        self.roster.send_modify(edit);
        let roster = self.roster.borrow().clone();
        self.notice_removal(roster.committed.as_ref());
        roster
    }

    /// `slot` is that of committed members that include this node.
    pub async fn on_admitted(&self, slot: u64) {
        self.directory.on_admitted(slot).await;
        self.edit_roster(|_| ());
    }

    /// Members from before this node joined lack it too.
    fn notice_removal(&self, committed: Option<&(Position, Members)>) {
        if let (Some((position, members)), Some(since)) = (committed, self.directory.member_since())
            && position.slot > since
            && !members.contains(self.id)
        {
            self.removal.cancel();
        }
    }

    /// The nodes to stay connected to.
    fn contacts(&self) -> BTreeSet<NodeId> {
        let roster = self.roster.borrow().clone();
        let mut ids = roster.members().ids();
        if !self.directory.has_cluster() {
            ids.clear();
        } else if !ids.contains(&self.id) {
            // A newcomer whose log is still of an earlier time calls on all that it has heard of.
            ids = self.directory.gossip().addresses.into_keys().collect();
        }
        ids.remove(&self.id);
        ids
    }

    /// Ends soon after the node has been a member, and is none any more.
    async fn departure_of(&self, id: NodeId) {
        let is_member = |it: &Roster| it.committed.as_ref().is_some_and(|it| it.1.contains(id));
        let mut roster = self.roster();
        let _ = roster.wait_for(is_member).await;
        let _ = roster.wait_for(|it| !is_member(it)).await;
        tokio::time::sleep(FAREWELL).await;
    }
}
