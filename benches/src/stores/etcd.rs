//! etcd, over gRPC.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use etcd_client::{Channel, Client, GetOptions};
use tonic::transport::Endpoint;

use super::{Connection, Mode, Store};
use crate::cluster::Node;
use crate::machine::output_of;
use crate::options::Options;
use crate::routing::Followers;
use crate::workload::Key;

/// With these flags beyond its defaults.
pub struct Etcd<'a>(pub &'a Options, pub Mode, pub &'a [&'a str]);

impl Store for Etcd<'_> {
    type Connection = EtcdConnection;

    const SCANS: bool = true;

    fn describe(&self) -> Result<String> {
        ensure!(
            self.0.fsync.is_none(),
            "etcd makes its own system calls, so --fsync cannot reach it"
        );
        let output = output_of(Command::new(&self.0.etcd_binary).arg("--version"))
            .context("install etcd, or name its binary with --etcd-binary")?;
        let version = output.lines().next().unwrap_or_default().replace(" Version:", "");
        let reads = if self.1 == Mode::Weak { "serializable" } else { "linearizable" };
        Ok(format!("{version}, default settings, over gRPC, with {reads} reads."))
    }

    fn size(&self) -> usize {
        self.0.nodes
    }

    fn followers(&self) -> Followers {
        Followers::ReadsAndWrites
    }

    fn mode(&self) -> Mode {
        self.1
    }

    fn command(&self, node: &Node, members: &[Node]) -> Result<Command> {
        let peers: Vec<_> = members
            .iter()
            .map(|member| format!("{}={}", member.id, url(member.peer_address)))
            .collect();
        let mut command = Command::new(&self.0.etcd_binary);
        command
            .args(["--name", &node.id.to_string()])
            .arg("--data-dir")
            .arg(&node.data_dir)
            .args(["--listen-client-urls", &url(node.client_address)])
            .args(["--advertise-client-urls", &url(node.client_address)])
            .args(["--listen-peer-urls", &url(node.peer_address)])
            .args(["--initial-advertise-peer-urls", &url(node.peer_address)])
            .args(["--initial-cluster", &peers.join(",")])
            .args(self.2);
        Ok(command)
    }

    async fn is_leader(&self, node: &Node) -> Result<bool> {
        let status =
            EtcdConnection::open(node.client_address, Mode::Default).await?.0.status().await?;
        ensure!(status.leader() != 0, "no leader is known");
        let header = status.header().context("the status has no header")?;
        Ok(status.leader() == header.member_id())
    }
}

pub struct EtcdConnection(Client, GetOptions);

impl Connection for EtcdConnection {
    async fn open(address: SocketAddr, mode: Mode) -> Result<Self> {
        // A plain channel spares etcd the cost of the client's load balancer.
        let channel = Endpoint::from_shared(url(address))?.tcp_nodelay(true).connect().await?;
        let options = match mode {
            Mode::Weak => GetOptions::new().with_serializable(),
            _ => GetOptions::new(),
        };
        Ok(Self(Client::from_channel(Channel::Tonic(channel), None).await?, options))
    }

    async fn read(&mut self, key: Key) -> Result<Option<usize>> {
        let response = self.0.get(key.to_string(), Some(self.1.clone())).await?;
        Ok(response.kvs().first().map(|pair| pair.value().len()))
    }

    async fn scan(&mut self, start: Key, limit: usize) -> Result<usize> {
        // etcd counts every key in a range, whatever the limit, so the range is kept tight.
        let options = self.1.clone().with_range(Key(start.0 + limit as u64).to_string());
        Ok(self.0.get(start.to_string(), Some(options)).await?.kvs().len())
    }

    async fn write(&mut self, key: Key, value: Bytes) -> Result<()> {
        self.0.put(key.to_string(), value, None).await?;
        Ok(())
    }
}

fn url(address: SocketAddr) -> String {
    format!("http://{address}")
}
