//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::RangedU64ValueParser;
use clap::{Parser, Subcommand};

use crate::routing::Target;
use crate::stores::StoreName;
use crate::workload::Workload;

/// Runs YCSB workloads against local clusters of Ratchet and its peers, and prints Markdown tables.
/// Options come before the name of any other experiment.
#[derive(Clone, Parser)]
// The last of a repeated flag wins, so that a caller can override what scripts/bench passes.
#[command(args_override_self = true)]
pub struct Options {
    #[command(subcommand)]
    pub experiment: Option<Experiment>,

    /// Stores to measure
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "null,weak,ratchet,etcd,zookeeper,strong,etcd-serializable,redis,redis-wait"
    )]
    pub stores: Vec<StoreName>,

    /// Workloads to run, in order; D and E add keys
    #[arg(
        long,
        value_delimiter = ',',
        ignore_case = true,
        default_value = "write-only,a,b,c,f,d,e"
    )]
    pub workloads: Vec<Workload>,

    /// Nodes in each cluster
    #[arg(long, default_value_t = 3, value_parser = positive())]
    pub nodes: usize,

    /// Numbers of clients, each of which has one request in flight
    #[arg(long, value_delimiter = ',', default_value = "10", value_parser = positive())]
    pub clients: Vec<usize>,

    /// Operations in each request, for the stores that speak the Redis protocol
    #[arg(long, default_value_t = 1, value_parser = positive())]
    pub pipeline: usize,

    /// Replace each fsync with a sleep this long; etcd cannot be made to
    #[arg(long, value_parser = humantime::parse_duration)]
    pub fsync: Option<Duration>,

    /// Keys to load and choose from
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(1..))]
    pub keys: u64,

    /// Bytes in each value
    #[arg(long, default_value_t = 100)]
    pub value_size: usize,

    /// Measured time in each trial
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    pub duration: Duration,

    /// Unmeasured load before each trial, and the length of each pilot run
    #[arg(long, default_value = "300ms", value_parser = humantime::parse_duration)]
    pub warm_up: Duration,

    /// Trials of each store and workload, of which the median is reported
    #[arg(long, default_value_t = 3, value_parser = positive())]
    pub rounds: usize,

    /// Decides the keys, values and operations, which are the same for every store
    #[arg(long, default_value_t = 1)]
    pub seed: u64,

    /// Where writes go, in the stores whose followers take them
    #[arg(long, default_value = "leader")]
    pub writes: Target,

    /// Where reads may go; before each trial, a pilot run picks the fastest for that store and load
    #[arg(long, value_delimiter = ',', default_value = "leader,spread,followers")]
    pub reads: Vec<Target>,

    /// The Ratchet binary
    #[arg(long, default_value = "target/release/ratchet")]
    pub ratchet_binary: PathBuf,

    /// Another build of Ratchet to compare with, for the stores `baseline` and `baseline-resp`
    #[arg(long)]
    pub baseline_binary: Option<PathBuf>,

    /// More flags for `ratchet serve`, quoted as for a shell: "--flush-interval 20ms"
    #[arg(long, allow_hyphen_values = true)]
    pub ratchet_flags: Option<String>,

    /// The server of Valkey or of Redis; its benchmark program must be beside it
    #[arg(long, default_value = "redis-server")]
    pub redis_binary: PathBuf,

    /// The etcd binary
    #[arg(long, default_value = "etcd")]
    pub etcd_binary: PathBuf,

    /// ZooKeeper's jars
    #[arg(long, default_value = "/usr/share/java/zookeeper.jar")]
    pub zookeeper_classpath: PathBuf,

    /// Where plots go
    #[arg(long, default_value = "target/plots")]
    pub plots: PathBuf,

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

#[derive(Clone, Subcommand)]
pub enum Experiment {
    /// Compare Ratchet with asynchronous Valkey, under valkey-benchmark
    Valkey {
        /// Run only the rows whose names have one of these texts
        only: Vec<String>,
        /// How often to go through all the rows, each time on new clusters and with --rounds trials
        #[arg(long, default_value_t = 1, value_parser = positive())]
        passes: usize,
    },
    /// Vary Ratchet's flush interval and the size of its active set
    Sweep,
    /// Run Ratchet's three modes across regions, and then lose the leader's region and bring it back
    Geo {
        /// A file like those in benches/profiles
        profile: PathBuf,
    },
    /// Kill the leaders of Ratchet and etcd, and time the gaps in service
    Failover {
        #[arg(long, default_value_t = 20, value_parser = positive())]
        kills: usize,
    },
    /// Measure idle nodes, and a lone node as its keys grow
    Cost {
        /// The numbers of keys at which to measure
        #[arg(long, value_delimiter = ',', default_value = "1,10")]
        millions: Vec<u64>,
    },
    /// Send Ratchet far more than it can take
    Overload,
}

impl Options {
    /// The same options, with the baseline in Ratchet's place.
    pub fn as_baseline(&self) -> Result<Self> {
        let binary = self.baseline_binary.clone().context("a baseline needs --baseline-binary")?;
        Ok(Self { ratchet_binary: binary, ..self.clone() })
    }

    pub fn with_flags(&self, flags: &str) -> Self {
        let flags = format!("{} {flags}", self.ratchet_flags.as_deref().unwrap_or_default());
        Self {
            ratchet_flags: Some(flags.trim().to_owned()).filter(|it| !it.is_empty()),
            ..self.clone()
        }
    }

    /// For an experiment that is about one way of reading.
    pub fn reading_at(&self, target: Target) -> Self {
        Self { reads: vec![target], ..self.clone() }
    }

    pub fn validate(&self) -> Result<()> {
        ensure!(!self.duration.is_zero(), "--duration must be above zero");
        if let Some(Experiment::Cost { millions }) = &self.experiment {
            ensure!(!millions.contains(&0), "--millions must be above zero");
        }
        ensure!(!self.warm_up.is_zero(), "--warm-up must be above zero");
        ensure!(distinct(&self.stores), "--stores names a store twice");
        ensure!(distinct(&self.workloads), "--workloads names a workload twice");
        ensure!(distinct(&self.clients), "--clients names a number twice");
        Ok(())
    }
}

fn positive() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..)
}

fn distinct<T: PartialEq>(items: &[T]) -> bool {
    (0..items.len()).all(|position| !items[..position].contains(&items[position]))
}
