//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;
use clap::builder::RangedU64ValueParser;

use crate::routing::Target;
use crate::stores::StoreName;
use crate::workload::Workload;

/// Runs YCSB workloads against local clusters of Ratchet and its peers, and prints a Markdown table.
#[derive(Parser)]
// The last of a repeated flag wins, so that a caller can override what scripts/bench passes.
#[command(args_override_self = true)]
pub struct Options {
    /// Stores to measure; `null` is a hyper server that stores nothing
    #[arg(long, value_delimiter = ',', default_value = "ratchet,etcd,null")]
    pub stores: Vec<StoreName>,

    /// Workloads to run
    #[arg(long, value_delimiter = ',', ignore_case = true, default_value = "write-only,a,b,c")]
    pub workloads: Vec<Workload>,

    /// Nodes in each cluster
    #[arg(long, default_value_t = 3, value_parser = positive())]
    pub nodes: usize,

    /// Clients, each with one request in flight
    #[arg(long, default_value_t = 10, value_parser = positive())]
    pub clients: usize,

    /// Keys to load and choose from
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..))]
    pub keys: u64,

    /// Bytes in each value
    #[arg(long, default_value_t = 100)]
    pub value_size: usize,

    /// Measured time in each trial
    #[arg(long, default_value = "5s", value_parser = humantime::parse_duration)]
    pub duration: Duration,

    /// Unmeasured load before each trial
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration)]
    pub warm_up: Duration,

    /// Trials of each store and workload, of which the median is reported
    #[arg(long, default_value_t = 3, value_parser = positive())]
    pub rounds: usize,

    /// Decides the keys, values and operations, which are the same for every store
    #[arg(long, default_value_t = 1)]
    pub seed: u64,

    /// Spread the writes and reads of every store over all nodes, wherever the leader is
    #[arg(long, conflicts_with = "ratchet_reads")]
    pub spread: bool,

    /// Where Ratchet's reads go
    #[arg(long, default_value = "spread")]
    pub ratchet_reads: Target,

    /// The Ratchet binary
    #[arg(long, default_value = "target/release/ratchet")]
    pub ratchet_binary: PathBuf,

    /// More flags for `ratchet serve`, quoted as for a shell: "--flush-interval 20ms"
    #[arg(long, allow_hyphen_values = true)]
    pub ratchet_flags: Option<String>,

    /// The etcd binary
    #[arg(long, default_value = "etcd")]
    pub etcd_binary: PathBuf,

    /// Where the temporary data directories go; must be on a disk
    #[arg(long, default_value = "/var/tmp")]
    pub data_dir: PathBuf,

    /// Threads of the generator
    #[arg(long, default_value_t = 1, value_parser = positive())]
    pub threads: usize,

    /// Be the null server; this is how the generator starts it as a process of its own
    #[arg(long, hide = true)]
    pub null_server: Option<SocketAddr>,
}

impl Options {
    pub fn validate(&self) -> Result<()> {
        ensure!(!self.duration.is_zero(), "--duration must be above zero");
        ensure!(distinct(&self.stores), "--stores names a store twice");
        ensure!(distinct(&self.workloads), "--workloads names a workload twice");
        Ok(())
    }
}

fn positive() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..)
}

fn distinct<T: PartialEq>(items: &[T]) -> bool {
    (0..items.len()).all(|position| !items[..position].contains(&items[position]))
}
