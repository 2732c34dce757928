//! The null server as a store: what HTTP and the generator cost with no work behind them.

use std::process::Command;

use anyhow::Result;

use super::http::HttpConnection;
use super::{Connection, Mode, Store};
use crate::cluster::Node;
use crate::options::Options;
use crate::routing::Followers;

pub struct Null<'a>(pub &'a Options);

impl Store for Null<'_> {
    type Connection = HttpConnection;

    fn describe(&self) -> Result<String> {
        Ok("one single-threaded hyper process that answers Ratchet's requests and stores nothing."
            .to_owned())
    }

    fn size(&self) -> usize {
        1
    }

    fn followers(&self) -> Followers {
        Followers::Nothing
    }

    fn command(&self, node: &Node, _members: &[Node]) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["--null-server", &node.client_address.to_string()])
            .args(["--value-size", &self.0.value_size.to_string()]);
        Ok(command)
    }

    async fn is_leader(&self, node: &Node) -> Result<bool> {
        HttpConnection::open(node.client_address, Mode::Default).await?;
        Ok(true)
    }
}
