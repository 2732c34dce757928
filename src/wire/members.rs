//! `/v1/members` and `/v1/leader`

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{IndexText, number};
use crate::types::{Index, Lease};

/// The members, as the leader sees them.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Roll {
    /// The leader's id.
    pub leader: u64,
    /// The last write in the leader's memory.
    #[schemars(with = "IndexText")]
    pub last_index: Index,
    /// The last write that may be read.
    #[schemars(with = "IndexText")]
    pub durable_index: Index,
    /// In the order of their ids.
    pub members: Vec<RollEntry>,
}

/// One member, as the leader sees it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RollEntry {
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
    /// Whether it has answered the leader lately, and is not stopping.
    pub reachable: bool,
    /// Whether it serves reads, is on its way out of the active set, or is out.
    #[schemars(with = "String", extend("enum" = ["held", "marked_out", "removed"]))]
    pub lease: Lease,
    /// The last write that it has reported on its disk.
    #[schemars(with = "IndexText")]
    pub persisted_index: Index,
}

/// A node to add as a learner.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Newcomer {
    /// A number that no node of this cluster has had.
    #[serde(deserialize_with = "number::whole")]
    #[schemars(range(max = u64::MAX))]
    pub id: u64,
    /// Its peer address, as `HOST:PORT`.
    pub address: String,
}

/// A change to one member. Give exactly one of the two.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Amendment {
    /// Gives it a vote, or makes it a learner.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub voter: Option<bool>,
    /// A member to remove, whose vote, if it has one, passes to this one in the same step.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(default, deserialize_with = "number::optional")]
    #[schemars(range(max = u64::MAX))]
    pub replaces: Option<u64>,
}

/// Who leads.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Leadership {
    /// The id of a voter.
    #[serde(deserialize_with = "number::whole")]
    #[schemars(range(max = u64::MAX))]
    pub leader: u64,
}
