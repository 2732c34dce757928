//! `/v1/status`

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{CausalStatus, IndexText};
use crate::types::Index;

/// One node's view of itself and of the cluster.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Status {
    /// The node that answered.
    pub id: u64,
    /// The cluster's id, which is the same on all members and never changes. A restored cluster has
    /// a new one. Null until the node knows it.
    pub cluster_id: Option<String>,
    /// The release that the node runs. Release 0.1.0 does not say.
    pub version: Option<String>,
    /// The cluster's version, which rises once every member runs a release that has the next.
    /// Release 0.1.0 does not say, and means 1.
    pub cluster_version: Option<u32>,
    /// Its part in the cluster.
    pub role: Role,
    /// The leader's id, if a live one is known.
    pub leader: Option<u64>,
    /// The latest epoch that the node knows.
    pub epoch: u64,
    /// Whether it may answer reads from its own state now.
    pub active: bool,
    /// The nodes that hold leases, as the leader last said.
    pub active_set: Vec<u64>,
    /// The last write in its memory.
    #[schemars(with = "IndexText")]
    pub last_index: Index,
    /// The last write on its disk.
    #[schemars(with = "IndexText")]
    pub persisted_index: Index,
    /// The last write that may be read.
    #[schemars(with = "IndexText")]
    pub durable_index: Index,
    /// The time in which keys expire, in milliseconds since 1970. Zero until it is known.
    pub cluster_time_ms: u64,
    /// How many reads and scans clients have had answered through this node since it started.
    pub reads: u64,
    /// How many of those waited for a write or a leader, or were passed to the leader.
    pub reads_that_waited: u64,
    /// Its share of the causal keyspace.
    pub causal: CausalStatus,
    /// Every node of the cluster.
    pub members: Vec<Member>,
}

/// A node's part in the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// It orders the writes.
    Leader,
    /// It hears from the leader, and votes.
    Follower,
    /// It has no vote.
    Learner,
    /// It knows of no live leader.
    Candidate,
}

/// A node of the cluster.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Member {
    /// Its number.
    pub id: u64,
    /// Where other nodes reach it. Null if the answering node does not know.
    pub address: Option<String>,
    /// Whether the node at that address held another cluster's data when it last answered.
    #[serde(default)]
    pub other_cluster: bool,
    /// The release that it runs. Null if the answering node has not met it since starting.
    pub version: Option<String>,
    /// Its `--leader-priority`. Null if the answering node has not met it since starting.
    pub leader_priority: Option<i32>,
    /// Whether it has a vote, or is a learner.
    pub voter: bool,
    /// How far its wall clock is ahead of the answering node's. Null if it has been silent.
    pub clock_offset_ms: Option<f64>,
}
