//! Ratchet, over HTTP.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::http::HttpConnection;
use super::{Connection, Mode, Store};
use crate::cluster::Node;
use crate::machine::output_of;
use crate::options::Options;
use crate::routing::Followers;

pub struct Ratchet<'a>(pub &'a Options, pub Mode);

#[derive(Deserialize)]
pub struct Status {
    role: String,
    leader: Option<u64>,
    pub epoch: u64,
    active: bool,
    pub active_set: Vec<u64>,
    reads: u64,
    reads_that_waited: u64,
}

pub async fn status(node: &Node) -> Result<Status> {
    let mut connection = HttpConnection::open(node.client_address, Mode::Default).await?;
    Ok(serde_json::from_slice(&connection.get("/v1/status".into()).await?.context("no status")?)?)
}

impl Store for Ratchet<'_> {
    type Connection = HttpConnection;

    const SCANS: bool = true;

    fn describe(&self) -> Result<String> {
        let version = output_of(Command::new(&self.0.ratchet_binary).arg("--version"))
            .context("build Ratchet, or name its binary with --ratchet-binary")?;
        let rocksdb = rocksdb_build(&self.0.ratchet_binary);
        let settings = match &self.0.ratchet_flags {
            Some(flags) => format!("`{flags}`"),
            None => "default settings".to_owned(),
        };
        let (durability, consistency) = match self.1 {
            Mode::Default => ("memory", "monotonic"),
            Mode::Weak => ("memory", "eventual"),
            Mode::Strong => ("disk", "linearizable"),
            Mode::SyncAll => ("disk", "eventual"),
        };
        Ok(format!(
            "{version} with {rocksdb}, {settings}, over HTTP/1.1, with `{durability}` writes and `{consistency}` reads."
        ))
    }

    fn size(&self) -> usize {
        self.0.nodes
    }

    fn followers(&self) -> Followers {
        // A follower would only pass a linearizable read on.
        if self.1 == Mode::Strong { Followers::Nothing } else { Followers::ReadsAndWrites }
    }

    fn mode(&self) -> Mode {
        self.1
    }

    fn command(&self, node: &Node, members: &[Node]) -> Result<Command> {
        let peers: Vec<_> =
            members.iter().map(|member| format!("{}={}", member.id, member.peer_address)).collect();
        let flags = shlex::split(self.0.ratchet_flags.as_deref().unwrap_or_default())
            .context("--ratchet-flags has an unclosed quote")?;
        let mut command = Command::new(&self.0.ratchet_binary);
        command
            .args(["serve", "--id", &node.id.to_string()])
            .arg("--data-dir")
            .arg(&node.data_dir)
            .args(["--listen", &node.client_address.to_string()])
            .args(["--peer-listen", &node.peer_address.to_string()])
            .args(["--peers", &peers.join(",")])
            .args(flags);
        Ok(command)
    }

    async fn is_leader(&self, node: &Node) -> Result<bool> {
        let status = status(node).await?;
        ensure!(status.leader.is_some(), "no leader is known");
        let is_leader = status.role == "leader";
        ensure!(!is_leader || status.active, "the leader is not serving yet");
        Ok(is_leader)
    }

    async fn reads(&self, node: &Node) -> Result<[u64; 2]> {
        status(node).await.map(|status| [status.reads, status.reads_that_waited])
    }
}

/// Debian's RocksDB keeps its assertions and is slower than the bundled one, so figures must say which.
fn rocksdb_build(binary: &Path) -> String {
    let Ok(libraries) = output_of(Command::new("ldd").arg(binary)) else {
        return "an unknown RocksDB build".to_owned();
    };
    match libraries.split_whitespace().find(|word| word.starts_with("librocksdb")) {
        Some(library) => format!("the system's RocksDB ({library})"),
        None => "RocksDB linked in".to_owned(),
    }
}
