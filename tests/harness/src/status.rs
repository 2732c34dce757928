//! What `/v1/status` says. Declared apart from the server's own types, so that a change to the
//! interface fails a test.

use serde::Deserialize;

use super::Index;

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Leader,
    Follower,
    Learner,
    Candidate,
}

#[derive(Debug, Deserialize)]
pub struct Member {
    pub id: u64,
    pub address: Option<String>,
    #[serde(default)]
    pub other_cluster: bool,
    pub voter: bool,
    pub clock_offset_ms: Option<f64>,
}

#[derive(Debug, Deserialize)]
pub struct Status {
    pub id: u64,
    pub cluster_id: Option<String>,
    pub role: Role,
    pub leader: Option<u64>,
    pub epoch: u64,
    pub active: bool,
    pub active_set: Vec<u64>,
    pub last_index: Index,
    pub persisted_index: Index,
    pub durable_index: Index,
    pub cluster_time_ms: u64,
    pub reads: u64,
    pub reads_that_waited: u64,
    pub members: Vec<Member>,
}
