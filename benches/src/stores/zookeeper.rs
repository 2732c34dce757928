//! ZooKeeper, whose writes are on a majority's disks and whose reads may be stale.

use std::fmt::Write;
use std::fs;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use zookeeper_client::{Acls, Client, CreateMode, Error};

use super::{Connection, Mode, Store};
use crate::cluster::Node;
use crate::machine::output_of;
use crate::options::Options;
use crate::routing::Followers;
use crate::workload::Key;

pub struct ZooKeeper<'a>(pub &'a Options);

impl ZooKeeper<'_> {
    fn java(&self, class: &str) -> Command {
        let mut command = Command::new("java");
        command.args(["-Xms512m", "-Xmx512m", "-cp"]).arg(&self.0.zookeeper_classpath);
        command.arg(format!("org.apache.zookeeper.{class}"));
        command
    }
}

impl Store for ZooKeeper<'_> {
    type Connection = ZooKeeperConnection;

    /// For the JVM to compile the hot paths.
    const WARM_UP: Duration = Duration::from_secs(20);

    fn describe(&self) -> Result<String> {
        let output = output_of(&mut self.java("version.VersionInfoMain"))
            .context("install ZooKeeper, or name its jars with --zookeeper-classpath")?;
        let version = output.split_whitespace().find(|it| it.contains('.')).unwrap_or("?");
        Ok(format!(
            "ZooKeeper {version}, default settings and a 512 MiB heap, after {:?} more of warm-up. \
             Its reads may be stale.",
            Self::WARM_UP
        ))
    }

    fn size(&self) -> usize {
        self.0.nodes
    }

    fn followers(&self) -> Followers {
        Followers::ReadsAndWrites
    }

    fn command(&self, node: &Node, members: &[Node]) -> Result<Command> {
        let mut config = format!(
            "tickTime=2000\ninitLimit=10\nsyncLimit=5\nmaxClientCnxns=0\nadmin.enableServer=false\n\
             clientPortAddress=127.0.0.1\nclientPort={}\ndataDir={}\n",
            node.client_address.port(),
            node.data_dir.display(),
        );
        for Node { id, peer_address, spare_address, .. } in members {
            writeln!(config, "server.{id}={peer_address}:{}", spare_address.port())?;
        }
        fs::create_dir_all(&node.data_dir)?;
        fs::write(node.data_dir.join("myid"), node.id.to_string())?;
        fs::write(node.data_dir.join("zoo.cfg"), config)?;
        let mut command = self.java("server.quorum.QuorumPeerMain");
        command.arg(node.data_dir.join("zoo.cfg"));
        Ok(command)
    }

    async fn is_leader(&self, node: &Node) -> Result<bool> {
        let (mut stream, mut reply) =
            (TcpStream::connect(node.client_address).await?, String::new());
        stream.write_all(b"srvr").await?;
        stream.read_to_string(&mut reply).await?;
        match reply.lines().find_map(|line| line.strip_prefix("Mode: ")) {
            Some(mode) => Ok(mode != "follower"),
            None => bail!("it is not serving yet"),
        }
    }
}

pub struct ZooKeeperConnection(Client);

impl Connection for ZooKeeperConnection {
    async fn open(address: SocketAddr, _: Mode) -> Result<Self> {
        let connector = Client::connector().with_session_timeout(Duration::from_secs(30));
        Ok(Self(connector.connect(&address.to_string()).await?))
    }

    async fn read(&mut self, key: Key) -> Result<Option<usize>> {
        match self.0.get_data(&format!("/{key}")).await {
            Err(Error::NoNode) => Ok(None),
            outcome => Ok(Some(outcome?.0.len())),
        }
    }

    async fn write(&mut self, key: Key, value: Bytes) -> Result<()> {
        self.0.set_data(&format!("/{key}"), &value, None).await?;
        Ok(())
    }

    async fn insert(&mut self, key: Key, value: Bytes) -> Result<()> {
        let options = CreateMode::Persistent.with_acls(Acls::anyone_all());
        self.0.create(&format!("/{key}"), &value, &options).await?;
        Ok(())
    }
}
