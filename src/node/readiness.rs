//! Whether a load balancer should send requests to this node.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::timeout;

use super::Node;
use super::deadline::Origin;
use crate::cad::{KeyRange, Scan};
use crate::types::Consistency;

/// Within the second that orchestrators give a probe by default.
const READINESS_LIMIT: Duration = Duration::from_millis(800);

/// Why a node should get no requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unready {
    #[error("this node is stopping")]
    Stopping,
    #[error("this node cannot reach a leader with a majority")]
    NoLeader,
    #[error("this node is waiting for other founders, whom its log names")]
    NotFounded,
    #[error(
        "this node leads, but its writes are not reaching a majority's disks, so it takes no more"
    )]
    Stalled,
}

impl Node {
    /// Checks that a read would be answered. Hearing from a leader is not enough: it may have lost
    /// its majority.
    pub async fn readiness(self: &Arc<Self>) -> Result<(), Unready> {
        if self.stopping.load(Ordering::Relaxed) {
            return Err(Unready::Stopping);
        }
        let status = self.status();
        if status.stall.is_some() {
            return Err(Unready::Stalled);
        }
        if status.active {
            return Ok(());
        }
        if self.peers.directory.is_empty_founder() {
            return Err(Unready::NotFounded);
        }
        let nothing = Scan::new(KeyRange::everything(), 0, Consistency::Monotonic, None);
        match timeout(READINESS_LIMIT, self.query(Origin::Client, nothing)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Unready::NoLeader),
        }
    }
}
