use std::time::Duration;

use super::Members;

pub type NodeId = u64;

/// What a [`Replica`](super::Replica) needs to know of its cluster. The lease rules assume that all
/// members have the same three timeouts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Config {
    pub id: NodeId,
    /// The latest in this node's log.
    pub members: Members,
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
    /// Of the new voters, while they change.
    pub fn majority(&self) -> usize {
        self.members.new_voters().len() / 2 + 1
    }

    pub fn peers(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.members.ids().into_iter().filter(|&id| id != self.id)
    }

    pub fn is_alone(&self) -> bool {
        self.members.ids() == [self.id].into()
    }

    /// Followers renew this often, so a lease outlives two lost renewals. The answers also tell a
    /// follower that the leader is within reach, which it believes for an election timeout.
    pub fn tick_interval(&self) -> Duration {
        (self.mark_out_timeout / 4).min(self.election_timeout / 3)
    }
}
