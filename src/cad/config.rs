use std::collections::BTreeSet;
use std::time::Duration;

pub type NodeId = u64;

/// What a [`Replica`](super::Replica) needs to know of its cluster. The lease rules assume that all
/// members have the same `members` and the same three timeouts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Config {
    pub id: NodeId,
    /// The voters, this node included.
    pub members: BTreeSet<NodeId>,
    /// The longest that an unread write waits in the leader's memory.
    pub flush_interval: Duration,
    /// How long a read lease lasts, on the follower's clock.
    pub mark_out_timeout: Duration,
    /// How long the leader waits for a silent lease holder, on the leader's clock.
    pub removal_timeout: Duration,
    /// How long a voter that has heard from the leader refuses to elect another.
    pub election_timeout: Duration,
    /// The most nodes that serve reads, the leader included.
    pub active_set_size: usize,
    /// Writers wait while this much is acknowledged but not yet durable and applied.
    pub max_pending_bytes: usize,
}

impl Config {
    pub fn majority(&self) -> usize {
        self.members.len() / 2 + 1
    }

    pub fn peers(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.members.iter().copied().filter(|&id| id != self.id)
    }

    /// Followers renew this often, so a lease outlives two lost renewals.
    pub fn tick_interval(&self) -> Duration {
        self.mark_out_timeout / 4
    }
}
