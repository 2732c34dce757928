//! The stores under test. To add one, implement [`Store`] and give it a [`StoreName`].

mod etcd;
mod http;
mod null;
mod ratchet;
mod ratchet_resp;
mod redis;
mod zookeeper;

use std::fmt;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail};
use bytes::Bytes;
use clap::ValueEnum;

pub use self::etcd::Etcd;
pub use self::http::HttpConnection;
pub use self::ratchet::{Ratchet, status};
pub use self::ratchet_resp::RatchetResp;
pub use self::redis::Redis;
use self::{null::Null, zookeeper::ZooKeeper};
use crate::cluster::Node;
use crate::options::Options;
use crate::routing::Followers;
use crate::statistics::Outcome;
use crate::trial::{self, Load};
use crate::workload::{Key, Operation};

/// How to run a store and find its leader.
pub trait Store {
    type Connection: Connection;

    /// Whether it can read a range of keys in order.
    const SCANS: bool = false;
    /// Load that it gets once, before its first trial.
    const WARM_UP: Duration = Duration::ZERO;

    /// The version and settings, for the report.
    fn describe(&self) -> Result<String>;

    fn size(&self) -> usize;

    fn followers(&self) -> Followers;

    fn mode(&self) -> Mode {
        Mode::Default
    }

    /// The command that runs `node` as one of `members`.
    fn command(&self, node: &Node, members: &[Node]) -> Result<Command>;

    /// Fails unless the node is up and knows a leader; otherwise says whether that is itself.
    async fn is_leader(&self, node: &Node) -> Result<bool>;

    /// How many reads the node has answered, and how many of those had to wait.
    async fn reads(&self, _node: &Node) -> Result<[u64; 2]> {
        Ok([0, 0])
    }
}

/// What clients ask of a store that gives them a choice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Default,
    Weak,
    Strong,
    SyncAll,
}

/// One connection to one node. Any reply other than success is an error.
pub trait Connection: Sized + Send + 'static {
    fn open(address: SocketAddr, mode: Mode) -> impl Future<Output = Result<Self>> + Send;

    /// Returns the length of the value, if there is one.
    fn read(&mut self, key: Key) -> impl Future<Output = Result<Option<usize>>> + Send;

    fn write(&mut self, key: Key, value: Bytes) -> impl Future<Output = Result<()>> + Send;

    /// Writes a key that is new.
    fn insert(&mut self, key: Key, value: Bytes) -> impl Future<Output = Result<()>> + Send {
        self.write(key, value)
    }

    /// Sends them all before it reads any reply. Returns the length of each value that was read.
    fn pipeline(&mut self, _: &[Operation]) -> impl Future<Output = Result<Vec<usize>>> + Send {
        async { bail!("only the Redis protocol is pipelined") }
    }

    /// Returns how many keys it got.
    fn scan(&mut self, _start: Key, _limit: usize) -> impl Future<Output = Result<usize>> + Send {
        async { bail!("this store has no scans") }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum StoreName {
    Ratchet,
    /// Ratchet through the Redis protocol
    Resp,
    /// Ratchet with eventual reads
    Weak,
    /// Ratchet with disk writes and linearizable reads
    Strong,
    /// Ratchet with disk writes and eventual reads, which never wait
    SyncAll,
    /// The Ratchet that --baseline-binary names
    Baseline,
    /// The same through the Redis protocol
    BaselineResp,
    Etcd,
    /// etcd with reads that may be stale
    EtcdSerializable,
    Zookeeper,
    /// With asynchronous replication and persistence
    Redis,
    /// With `appendfsync always` and WAIT
    RedisWait,
    /// A hyper server that stores nothing
    Null,
}

macro_rules! with_store {
    ($name:expr, $options:expr, |$store:ident| $body:expr) => {
        with_store!($name, $store, $body;
            Ratchet => Ratchet($options, Mode::Default),
            Resp => RatchetResp(Ratchet($options, Mode::Default)),
            Weak => Ratchet($options, Mode::Weak),
            Strong => Ratchet($options, Mode::Strong),
            SyncAll => Ratchet($options, Mode::SyncAll),
            Baseline => Ratchet(&$options.as_baseline()?, Mode::Default),
            BaselineResp => RatchetResp(Ratchet(&$options.as_baseline()?, Mode::Default)),
            Etcd => Etcd($options, Mode::Default, &[]),
            EtcdSerializable => Etcd($options, Mode::Weak, &[]),
            Zookeeper => ZooKeeper($options),
            Redis => Redis($options, Mode::Default),
            RedisWait => Redis($options, Mode::Strong),
            Null => Null($options))
    };
    ($name:expr, $store:ident, $body:expr; $($variant:ident => $value:expr),*) => {
        match $name {
            $(StoreName::$variant => {
                let $store = &$value;
                $body
            })*
        }
    };
}

impl StoreName {
    pub fn describe(self, options: &Options) -> Result<String> {
        with_store!(self, options, |store| store.describe())
    }

    /// Leaves out the loads that the store cannot run.
    pub async fn run_trials(
        self,
        options: &Options,
        loads: &[Load],
        round: usize,
    ) -> Result<Vec<(Load, Outcome)>> {
        with_store!(self, options, |store| trial::run_all(store, options, loads, round).await)
    }
}

impl fmt::Display for StoreName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Ratchet => "Ratchet",
            Self::Resp => "Ratchet, RESP",
            Self::Weak => "Ratchet, weak",
            Self::Strong => "Ratchet, strong",
            Self::SyncAll => "Ratchet, sync-all",
            Self::Baseline => "baseline",
            Self::BaselineResp => "baseline, RESP",
            Self::Etcd => "etcd",
            Self::EtcdSerializable => "etcd, serializable",
            Self::Zookeeper => "ZooKeeper",
            Self::Redis => "Redis",
            Self::RedisWait => "Redis, fsync and WAIT",
            Self::Null => "null server",
        })
    }
}
