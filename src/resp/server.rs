//! What all the Redis connections of a node share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use prometheus::Histogram;
use tokio::time::Instant;

use crate::data::commands::{COMMANDS, Command};
use crate::gate::Gate;
use crate::node::Node;
use crate::support::metrics::METRICS;
use crate::types::Replies;

pub struct Server {
    pub(super) node: Arc<Node>,
    pub(super) gate: Arc<Gate>,
    /// The setting with which a connection starts.
    pub(super) replies: Replies,
    pub(super) started: Instant,
    /// One for each command, since finding a histogram by its label takes a lock.
    durations: Vec<Histogram>,
    last_client: AtomicU64,
}

impl Server {
    pub fn new(node: Arc<Node>, gate: Arc<Gate>, replies: Replies) -> Self {
        let duration = |name| METRICS.request_seconds.with_label_values(&[format!("redis_{name}")]);
        let durations = COMMANDS.iter().map(|command| duration(command.name)).collect();
        Self { node, gate, replies, started: Instant::now(), durations, last_client: 0.into() }
    }

    pub(super) fn next_client_id(&self) -> u64 {
        self.last_client.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub(super) fn observe(&self, command: &Command, seconds: f64) {
        self.durations[command.number()].observe(seconds);
    }
}
