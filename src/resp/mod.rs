//! The Redis protocol, in versions 2 and 3. It translates, and holds no rules.
//!
//! A command on keys becomes a [`plan`]: some operations, and a way to make the reply of their
//! effects. The plans of a pipeline gather in a [`group`], which runs as one transaction. That keeps
//! their order through any node, and has them share a flush.

mod commands;
mod connection;
mod cursors;
mod glob;
mod greeting;
mod group;
mod introspection;
mod keys;
mod keyspace;
mod multi;
mod plan;
mod reply;
pub mod request;
mod session;
mod strings;
mod waiting;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::BytesMut;
use prometheus::Histogram;
use tokio::io::AsyncWriteExt;
use tokio::time::Instant;

use self::commands::COMMANDS;
use self::connection::Connection;
use self::cursors::Cursors;
use self::reply::{Reply, Version};
use self::session::Session;
use crate::gate::{Activity, ConnectionRefusal, Gate, Protocol, Stream};
use crate::node::Node;
use crate::support::metrics::METRICS;

pub struct Server {
    node: Arc<Node>,
    gate: Arc<Gate>,
    cursors: Cursors,
    /// For each command, since finding one by its label takes a lock.
    durations: Vec<Histogram>,
    last_session: AtomicU64,
    started: Instant,
}

impl Server {
    pub fn new(node: Arc<Node>, gate: Arc<Gate>) -> Self {
        let duration = |name| METRICS.request_seconds.with_label_values(&[format!("redis_{name}")]);
        let durations = COMMANDS.iter().map(|command| duration(command.name)).collect();
        let (cursors, started) = (Cursors::default(), Instant::now());
        Self { node, gate, cursors, durations, last_session: 0.into(), started }
    }
}

impl Protocol for Server {
    async fn serve(&self, stream: &mut impl Stream, activity: &Arc<Activity>) {
        Session::new(self, Connection::new(stream, activity, &self.gate.budget)).converse().await;
    }

    async fn refuse(&self, stream: &mut impl Stream, refusal: ConnectionRefusal) {
        let reply = Reply::error(match refusal {
            ConnectionRefusal::TooManyConnections => "ERR max number of clients reached",
            ConnectionRefusal::TlsRequired => {
                "ERR this port takes only TLS; use rediss:// or --tls"
            }
        });
        let mut bytes = BytesMut::new();
        reply.encode(Version::Two, &mut bytes);
        let _ = stream.write_all(&bytes).await;
    }
}
