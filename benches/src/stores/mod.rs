//! The stores under test. To add one, implement [`Store`] and give it a [`StoreName`].

mod etcd;
mod http;
mod null;
mod ratchet;

use std::fmt;
use std::net::SocketAddr;
use std::process::Command;

use anyhow::Result;
use bytes::Bytes;
use clap::ValueEnum;

use self::{etcd::Etcd, null::Null, ratchet::Ratchet};
use crate::cluster::Node;
use crate::options::Options;
use crate::routing::Routing;
use crate::statistics::Outcome;
use crate::trial;
use crate::workload::{Key, Workload};

/// How to run a store and find its leader.
pub trait Store {
    type Connection: Connection;

    /// The version, settings and routing, for the report.
    fn describe(&self) -> Result<String>;

    fn size(&self) -> usize;

    fn routing(&self) -> Routing;

    /// The command that runs `node` as one of `members`.
    fn command(&self, node: &Node, members: &[Node]) -> Result<Command>;

    /// Fails unless the node is up and knows a leader; otherwise says whether that is itself.
    async fn is_leader(&self, node: &Node) -> Result<bool>;
}

/// One connection to one node. Any reply other than success is an error.
pub trait Connection: Sized + Send + 'static {
    fn open(address: SocketAddr) -> impl Future<Output = Result<Self>> + Send;

    /// Returns the length of the value. A missing key is an error.
    fn read(&mut self, key: Key) -> impl Future<Output = Result<usize>> + Send;

    fn write(&mut self, key: Key, value: Bytes) -> impl Future<Output = Result<()>> + Send;
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum StoreName {
    Ratchet,
    Etcd,
    Null,
}

impl StoreName {
    pub fn describe(self, options: &Options) -> Result<String> {
        match self {
            Self::Ratchet => Ratchet(options).describe(),
            Self::Etcd => Etcd(options).describe(),
            Self::Null => Null(options).describe(),
        }
    }

    pub async fn run_trial(
        self,
        options: &Options,
        workload: Workload,
        round: usize,
    ) -> Result<Outcome> {
        match self {
            Self::Ratchet => trial::run(&Ratchet(options), options, workload, round).await,
            Self::Etcd => trial::run(&Etcd(options), options, workload, round).await,
            Self::Null => trial::run(&Null(options), options, workload, round).await,
        }
    }
}

impl fmt::Display for StoreName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Ratchet => "Ratchet",
            Self::Etcd => "etcd",
            Self::Null => "null server",
        })
    }
}
