//! The Redis protocol, in versions 2 and 3. It parses requests and spells replies; what the commands
//! mean is in [`crate::data`].
//!
//! A [`session`] turns each command into a [`plan`] for its reply. The plans of a pipeline gather in
//! a [`group`], which runs as one program. That keeps their order through any node, and has them
//! share a flush. Each module imports only those below it here:
//!
//! | Module | Job |
//! |---|---|
//! | [`session`] | reads commands, checks rights, and carries out those that need the connection |
//! | [`blocking`] | runs a command again and again, until it finds something |
//! | [`group`] | runs plans, and writes their replies |
//! | [`greeting`], [`clients`], [`config`], [`info`], [`introspection`], [`multi`], [`slowlog`], [`subscribing`], [`waiting`] | the commands that need the connection or the node |
//! | [`client`], [`dialect`], [`registry`], [`server`], [`plan`] | what a connection and a node remember |
//! | [`connection`], [`request`], [`render`], [`errors`] | bytes in and out |

mod blocking;
mod client;
mod clients;
mod config;
mod connection;
mod dialect;
#[cfg(test)]
mod docs;
mod errors;
mod greeting;
mod group;
mod info;
mod introspection;
mod multi;
mod outgoing;
mod plan;
mod registry;
mod render;
pub mod request;
mod server;
mod session;
mod slowlog;
mod statistics;
mod subscribing;
mod waiting;

use std::sync::Arc;

use tokio::io::AsyncWriteExt;

use self::connection::Connection;
use self::outgoing::Outgoing;
use self::render::{Renderer, Version};
pub use self::server::Server;
use self::session::Session;
use crate::data::Reply;
use crate::gate::{Activity, Addresses, ConnectionRefusal, Protocol, Stream};

impl Protocol for Server {
    async fn serve(
        &self,
        stream: &mut impl Stream,
        activity: &Arc<Activity>,
        addresses: Addresses,
    ) {
        let client = self.new_client(self.registry.next_id(), addresses.remote);
        let listed = self.registry.add(&client, addresses, activity.clone());
        let connection = Connection::new(stream, activity, &self.gate.budget);
        Session::new(self, client, &listed.registration, connection).converse().await;
    }

    async fn refuse(&self, stream: &mut impl Stream, refusal: ConnectionRefusal) {
        let reply = Reply::error(match refusal {
            ConnectionRefusal::TooManyConnections => "ERR max number of clients reached",
            ConnectionRefusal::TlsRequired => {
                "ERR this port takes only TLS; use rediss:// or --tls"
            }
        });
        self.statistics.on_reply(None, &reply, 0.0);
        let mut output = Outgoing::default();
        Renderer::new(reply, Version::Two).write(&mut output, usize::MAX);
        let _ = stream.write_all_buf(&mut output).await;
    }
}
