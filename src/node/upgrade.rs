//! The cluster's version, which says what its log may hold.
//!
//! A node of an earlier release could not read an entry of a later version. So the version is
//! raised, by an entry of its own, only once every member has said in a handshake that it can take
//! part. Until then the new features are refused, and afterwards the old nodes are.

use std::sync::Arc;

use tokio::time::Instant;
use tracing::info;

use super::Node;
use crate::cad::{NodeId, Role, Wait};
use crate::data::catalog::LATEST_VERSION;

impl Node {
    /// As far as this node has applied the log.
    pub fn cluster_version(&self) -> u32 {
        self.state.cluster_version()
    }

    /// The release that a member runs. `None` if this process has not met it.
    pub fn release_of(&self, id: NodeId) -> Option<String> {
        Some(self.peers.release_of(id)?.version.to_string())
    }

    /// Whether a member is known to hold the cluster's version back.
    pub fn has_outdated_member(&self) -> bool {
        let members = || self.status().members.ids().into_iter();
        self.cluster_version() < LATEST_VERSION
            && members().any(|id| self.is_upgraded(id) == Some(false))
    }

    /// A member that no node has ever met has no data to keep, and is not waited for. Otherwise a
    /// cluster that was founded by a majority would lack the new features until the rest came.
    pub(super) fn all_are_upgraded(&self) -> bool {
        let is_unborn = |id| self.peers.directory.disk(id).is_none();
        let members = self.status().members.ids();
        members.into_iter().all(|id| self.is_upgraded(id).unwrap_or_else(|| is_unborn(id)))
    }

    fn is_upgraded(&self, id: NodeId) -> Option<bool> {
        Some(self.peers.release_of(id)?.max_cluster_version >= LATEST_VERSION)
    }
}

/// Ends once the cluster has the latest version.
pub async fn raise_version(node: Arc<Node>) {
    let mut next_try_at = Instant::now();
    if node.cluster_version() >= LATEST_VERSION {
        return;
    }
    while node.cluster_version() < LATEST_VERSION {
        let status = node.status();
        // Not beside a change of members, which could admit a node of an earlier release.
        if let Ok(_no_change) = node.turn_to_change.try_lock()
            && status.role == Role::Leader
            && Instant::now() >= next_try_at
            && node.all_are_upgraded()
        {
            node.consensus.propose_version(status.epoch, LATEST_VERSION).await;
            next_try_at = Instant::now() + node.settings.config.election_timeout;
        }
        node.replica.progress(Wait::Leadership).await;
    }
    node.peers.on_cluster_version(LATEST_VERSION);
    info!("the cluster has version {LATEST_VERSION}");
}
