//! Valkey or Redis: a primary and its replicas, with an append-only file.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, Value, cmd, pipe};

use super::{Connection, Mode, Store};
use crate::cluster::Node;
use crate::machine::output_of;
use crate::options::Options;
use crate::routing::Followers;
use crate::workload::{Key, Operation};

pub struct Redis<'a>(pub &'a Options, pub Mode);

impl Redis<'_> {
    fn appendfsync(&self) -> &'static str {
        if self.1 == Mode::Strong { "always" } else { "everysec" }
    }
}

impl Store for Redis<'_> {
    type Connection = RedisConnection;

    fn describe(&self) -> Result<String> {
        let output = output_of(Command::new(&self.0.redis_binary).arg("--version"))
            .context("install Redis")?;
        let version = output.split_whitespace().find_map(|it| it.strip_prefix("v=")).unwrap_or("?");
        let wait = match self.1 {
            Mode::Strong => ", and each write pipelined with a WAIT for a majority",
            _ => "",
        };
        let name = output.split(' ').next().unwrap_or_default();
        Ok(format!("{name} {version}, `appendfsync {}`, no snapshots{wait}.", self.appendfsync()))
    }

    fn size(&self) -> usize {
        self.0.nodes
    }

    fn followers(&self) -> Followers {
        // A replica may lack a write that the primary has acknowledged.
        if self.1 == Mode::Strong { Followers::Nothing } else { Followers::Reads }
    }

    fn mode(&self) -> Mode {
        self.1
    }

    fn command(&self, node: &Node, members: &[Node]) -> Result<Command> {
        fs::create_dir_all(&node.data_dir)?;
        let mut command = Command::new(&self.0.redis_binary);
        command.args(["--bind", "127.0.0.1", "--port", &node.client_address.port().to_string()]);
        command.args(["--save", "", "--appendonly", "yes", "--appendfsync", self.appendfsync()]);
        command.args(["--repl-diskless-sync-delay", "0", "--dir"]).arg(&node.data_dir);
        if node.id != members[0].id {
            command.args([
                "--replicaof",
                "127.0.0.1",
                &members[0].client_address.port().to_string(),
            ]);
        }
        Ok(command)
    }

    async fn is_leader(&self, node: &Node) -> Result<bool> {
        let info = RedisConnection::open(node.client_address, Mode::Default).await?.info().await?;
        let is_primary = info.contains("role:master");
        let whole = info.matches("state=online").count() + 1 == self.size();
        ensure!(
            if is_primary { whole } else { info.contains("link_status:up") },
            "not in sync yet"
        );
        Ok(is_primary)
    }
}

pub struct RedisConnection {
    connection: MultiplexedConnection,
    /// The replicas that a write waits for.
    replicas: usize,
}

impl RedisConnection {
    async fn info(&mut self) -> Result<String> {
        Ok(cmd("INFO").arg("replication").query_async(&mut self.connection).await?)
    }
}

impl Connection for RedisConnection {
    async fn open(address: SocketAddr, mode: Mode) -> Result<Self> {
        let (client, config) =
            (Client::open(format!("redis://{address}"))?, AsyncConnectionConfig::new());
        let config = config.set_response_timeout(None);
        let connection = client.get_multiplexed_async_connection_with_config(&config).await?;
        let mut this = Self { connection, replicas: 0 };
        if mode == Mode::Strong {
            this.replicas = this.info().await?.matches("state=online").count().div_ceil(2);
        }
        Ok(this)
    }

    async fn read(&mut self, key: Key) -> Result<Option<usize>> {
        let value: Option<Vec<u8>> =
            cmd("GET").arg(key.to_string()).query_async(&mut self.connection).await?;
        Ok(value.map(|value| value.len()))
    }

    /// One WAIT serves all the writes.
    async fn pipeline(&mut self, operations: &[Operation]) -> Result<Vec<usize>> {
        let mut commands = pipe();
        for operation in operations {
            match operation {
                Operation::Read(key) => commands.cmd("GET").arg(key.to_string()),
                Operation::Write(key, value) => {
                    commands.cmd("SET").arg(key.to_string()).arg(&value[..]).ignore()
                }
                _ => bail!("only plain reads and writes are pipelined"),
            };
        }
        if self.replicas > 0 && operations.iter().any(|it| matches!(it, Operation::Write(..))) {
            commands.cmd("WAIT").arg(self.replicas).arg(0).ignore();
        }
        let values: Vec<Value> = commands.query_async(&mut self.connection).await?;
        Ok(values
            .iter()
            .map(|it| if let Value::BulkString(bytes) = it { bytes.len() } else { 0 })
            .collect())
    }

    async fn write(&mut self, key: Key, value: Bytes) -> Result<()> {
        let mut set = cmd("SET");
        set.arg(key.to_string()).arg(&value[..]);
        if self.replicas == 0 {
            return Ok(set.exec_async(&mut self.connection).await?);
        }
        let mut commands = pipe();
        commands.add_command(set).cmd("WAIT").arg(self.replicas).arg(0);
        Ok(commands.exec_async(&mut self.connection).await?)
    }
}
