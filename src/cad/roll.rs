//! The leader's view of each member, for operators.

use serde::{Deserialize, Serialize};

use super::{Index, NodeId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roll {
    pub leader: NodeId,
    pub last_index: Index,
    pub durable_index: Index,
    pub members: Vec<Attendance>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attendance {
    pub id: NodeId,
    pub voter: bool,
    /// It has answered within the leader's lease.
    pub reachable: bool,
    pub lease: Lease,
    pub persisted_index: Index,
}

/// The two steps by which a node leaves the active set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Lease {
    /// It serves reads.
    Held,
    /// Its lease is over or ending, and fresh reads still wait for it.
    MarkedOut,
    /// It is out of the active set.
    Removed,
}
