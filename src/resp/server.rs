//! What all the Redis connections of a node share.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::client::Client;
use super::registry::Registry;
use super::statistics::Statistics;
use crate::gate::Gate;
use crate::node::Node;
use crate::types::Replies;

/// Each takes a place on the link to the leader, which writes need too.
const MAX_UNCONFIRMED_SUBSCRIPTIONS: usize = 1024;

pub struct Server {
    pub(super) node: Arc<Node>,
    pub(super) gate: Arc<Gate>,
    /// The setting with which a connection starts.
    pub(super) replies: Replies,
    pub(super) port: u16,
    pub(super) started: Instant,
    /// Tells this run of the node from any other.
    pub(super) run_id: String,
    pub(super) registry: Registry,
    /// The settings of Redis's encodings that have been set. See `config.rs`.
    pub(super) encodings: Mutex<BTreeMap<&'static str, i64>>,
    pub(super) statistics: Statistics,
    /// Places for the changes to subscriptions that connections have under way beyond their first.
    pub(super) unconfirmed_subscriptions: Arc<Semaphore>,
}

impl Server {
    pub fn new(node: Arc<Node>, gate: Arc<Gate>, replies: Replies, port: u16) -> Self {
        Self {
            node,
            gate,
            replies,
            port,
            started: Instant::now(),
            run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
            registry: Registry::default(),
            encodings: Default::default(),
            statistics: Statistics::default(),
            unconfirmed_subscriptions: Semaphore::new(MAX_UNCONFIRMED_SUBSCRIPTIONS).into(),
        }
    }

    pub(super) fn new_client(&self, id: u64, address: SocketAddr) -> Client {
        let mut client = Client::new(id, address, self.replies);
        self.identify(&mut client);
        client
    }

    /// Looks the client's user up afresh, since its rights may have changed or ended.
    pub(super) fn identify(&self, client: &mut Client) {
        client.set_user(self.gate.access.identify(client.credential), self.replies);
    }
}
