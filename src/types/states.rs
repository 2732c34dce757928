//! States that the cluster reports to clients.

use serde::{Deserialize, Serialize};

/// What has become of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WriteState {
    /// It can still be lost.
    Pending,
    /// It can be read, and so never be lost.
    Durable,
    /// It went with its leader, before anyone had read it.
    Lost,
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
