//! The leader's view of each member, for operators.

use serde::{Deserialize, Serialize};

use super::NodeId;
use crate::types::{Index, Lease};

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
