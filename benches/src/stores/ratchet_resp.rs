//! Ratchet, through the Redis protocol and the very client that Redis gets.

use std::process::Command;

use anyhow::Result;

use super::redis::RedisConnection;
use super::{Ratchet, Store};
use crate::cluster::Node;
use crate::routing::Followers;

pub struct RatchetResp<'a>(pub Ratchet<'a>);

/// HTTP is left with the spare address, and with the questions about status.
fn over_http(node: &Node) -> Node {
    Node { client_address: node.spare_address, ..node.clone() }
}

impl Store for RatchetResp<'_> {
    type Connection = RedisConnection;

    fn describe(&self) -> Result<String> {
        Ok(self.0.describe()?.replace("HTTP/1.1", "RESP2"))
    }

    fn size(&self) -> usize {
        self.0.size()
    }

    fn followers(&self) -> Followers {
        self.0.followers()
    }

    fn command(&self, node: &Node, members: &[Node]) -> Result<Command> {
        let mut command = self.0.command(&over_http(node), members)?;
        command.args(["--redis-listen", &node.client_address.to_string()]);
        Ok(command)
    }

    async fn is_leader(&self, node: &Node) -> Result<bool> {
        self.0.is_leader(&over_http(node)).await
    }

    async fn reads(&self, node: &Node) -> Result<[u64; 2]> {
        self.0.reads(&over_http(node)).await
    }
}
