//! What a node is started with.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use tokio::net::TcpListener;

use super::Found;
use crate::cad::{Config, NodeId};
use crate::support::reloading::Reloading;
use crate::support::tls::Mutual;

pub struct Settings {
    /// Its members found the cluster if the directory is new. There are none with `join`.
    pub config: Config,
    pub data_dir: PathBuf,
    /// The peer addresses that the operator gave.
    pub addresses: BTreeMap<NodeId, String>,
    /// What this node tells the others of its own.
    pub own_address: Option<String>,
    /// The peer address of a member.
    pub join: Option<String>,
    pub found: Found,
    pub leader_priority: i32,
    pub heartbeat_interval: Duration,
    pub request_timeout: Duration,
    pub script_timeout: Duration,
    pub log_retention_bytes: u64,
    pub cache_bytes: usize,
    pub causal_replicas: usize,
}

pub struct PeerPort {
    pub listener: TcpListener,
    pub tls: Option<Reloading<Mutual>>,
}
