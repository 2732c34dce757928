//! `/v1/slowlog`

use schemars::JsonSchema;
use serde::Serialize;

/// The latest requests of both protocols that took one node long.
#[derive(Serialize, JsonSchema)]
pub struct SlowLog {
    /// A request that takes this many microseconds is listed. Null if the log is off.
    pub threshold_us: Option<u64>,
    /// The newest first. A user that does not administer sees only its own.
    pub requests: Vec<SlowRequest>,
}

/// One request that took long.
#[derive(Serialize, JsonSchema)]
pub struct SlowRequest {
    /// Its number in this run of the node.
    pub id: u64,
    /// When it ended, in milliseconds since 1970.
    pub time_ms: u64,
    /// How long it took, in microseconds.
    pub duration_us: u64,
    /// How much of that it waited for writes to become durable.
    pub durability_wait_us: u64,
    /// A Redis command and its arguments, or an HTTP method and path. They are cut short, and bytes
    /// other than printable ASCII are escaped.
    pub words: Vec<String>,
    /// The name of its user.
    pub user: String,
    /// The address that it came from.
    pub client: String,
}
