//! WAIT and WAITAOF, which both wait until the connection's writes are durable.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout_at};

use super::server::Server;
use crate::data::commands::arguments::integer;
use crate::data::{Reply, canonical_integer};
use crate::node::{Failure, Node};
use crate::types::{Index, WriteState};

const MAX_EPOCHS: usize = 16;

/// A connection's writes since it last waited.
#[derive(Default)]
pub struct Unconfirmed {
    /// The last of each epoch, which stands for those before it.
    last: Vec<Index>,
    /// One that had to make room, and was not known to be durable.
    dropped: bool,
}

impl Unconfirmed {
    pub fn on_written(&mut self, node: &Node, index: Index) {
        if let Some(last) = self.last.last_mut().filter(|last| last.epoch == index.epoch) {
            return *last = index.max(*last);
        }
        self.last.retain(|&write| !node.knows_durable(write));
        if self.last.len() >= MAX_EPOCHS {
            self.last.remove(0);
            self.dropped = true;
        }
        self.last.push(index);
    }

    pub async fn wait(&mut self, server: &Server, arguments: &[Bytes]) -> Result<Reply, Reply> {
        integer(&arguments[0])?;
        Ok(Reply::count(self.await_copies(server, &arguments[1]).await?.saturating_sub(1)))
    }

    pub async fn wait_aof(&mut self, server: &Server, arguments: &[Bytes]) -> Result<Reply, Reply> {
        arguments[..2].iter().try_for_each(|count| integer(count).map(drop))?;
        let copies = self.await_copies(server, &arguments[2]).await?;
        Ok(Reply::Array([copies.min(1), copies.saturating_sub(1)].map(Reply::count).into()))
    }

    /// How many nodes have the writes on disk at the least, or zero if time ran out.
    async fn await_copies(
        &mut self,
        server: &Server,
        timeout_millis: &[u8],
    ) -> Result<usize, Reply> {
        let (node, longest) = (&server.node, server.gate.limits.stall_timeout / 2);
        let limit = match canonical_integer(timeout_millis) {
            None => return Err(Reply::error("ERR timeout is not an integer or out of range")),
            Some(..0) => return Err(Reply::error("ERR timeout is negative")),
            Some(millis) => Some(Duration::from_millis(millis as u64))
                .filter(|it| !it.is_zero() && *it <= longest),
        };
        let deadline = Instant::now() + limit.unwrap_or(longest);
        let mut lost = self.dropped;
        for &write in &self.last {
            match timeout_at(deadline, node.write_state(write, 2 * longest)).await {
                Ok(Ok(WriteState::Durable)) => {}
                Ok(Ok(WriteState::Lost) | Err(Failure::Refused(_))) => lost = true,
                // A client that set no limit takes any number for success.
                _ => return limit.map(|_| 0).ok_or(Failure::Unavailable.into()),
            }
        }
        *self = Self::default();
        if lost {
            return Err(Reply::error(
                "LOST a write of this connection went with its leader, before anyone had read it",
            ));
        }
        let status = node.status();
        Ok(status.active_set.len().max(status.members.new_voters().len() / 2 + 1))
    }
}
