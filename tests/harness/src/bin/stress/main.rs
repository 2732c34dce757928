//! Short bursts of the loads that a store finds hardest, with what they cost everybody else.

mod collections;
mod deadlines;
mod deletes;
mod large_values;

use std::time::{Duration, Instant};

use clap::{Parser, Subcommand};
use ratchet_harness::{Node, RedisConnection, RedisValue};

/// Runs one hard load against three new nodes with the default settings, and prints what it measured.
#[derive(Parser)]
#[command(name = "scripts/stress")]
struct Flags {
    #[command(subcommand)]
    experiment: Experiment,
}

#[derive(Subcommand)]
enum Experiment {
    /// Times commands on large collections beside small ones, and reads and deletes whole ones
    Collections {
        #[arg(default_value_t = 1_000_000)]
        elements: usize,
    },
    /// Passes jobs through a list, a sorted set and a stream, and times each beside a new one
    Queues {
        #[arg(default_value_t = 5_000_000)]
        jobs: usize,
    },
    /// Pipelines keys that live 1.5 s, and watches how far expiry falls behind
    Deadlines {
        #[arg(default_value_t = 700_000)]
        keys: usize,
    },
    /// Writes values of 10 KB, deletes them, and watches the disk
    Deletes {
        #[arg(default_value_t = 60_000)]
        keys: usize,
    },
    /// Has ten clients write values as fast as they can, and times a small write and read beside them
    LargeValues {
        /// For each size of value
        #[arg(default_value = "10s", value_parser = humantime::parse_duration)]
        duration: Duration,
        /// In bytes
        #[arg(long, value_delimiter = ',', default_value = "100,8192,65536,1048576,4194304")]
        sizes: Vec<usize>,
    },
}

fn main() {
    match Flags::parse().experiment {
        Experiment::Collections { elements } => collections::sizes(elements),
        Experiment::Queues { jobs } => collections::queues(jobs),
        Experiment::Deadlines { keys } => deadlines::run(keys),
        Experiment::Deletes { keys } => deletes::run(keys),
        Experiment::LargeValues { duration, sizes } => large_values::run(duration, &sizes),
    }
}

/// Sends the commands at once. Returns how many were refused.
fn pipeline(connection: &mut RedisConnection, commands: impl Iterator<Item = Vec<u8>>) -> usize {
    let commands: Vec<_> = commands.collect();
    connection.send(commands.concat()).unwrap();
    commands.iter().filter(|_| matches!(connection.value().unwrap(), RedisValue::Error(_))).count()
}

/// Random, so that RocksDB cannot compress it.
fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::new().fill(&mut bytes);
    bytes
}

fn time(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

/// How many times as long a scan of this empty prefix takes as one of a prefix that was never used.
fn scan_slowdown(node: &Node, prefix: &str) -> f64 {
    let median = |prefix: &str| {
        let scan = || assert_eq!(node.scan(&format!("prefix={prefix}")).status, 200);
        let mut times = [(); 9].map(|()| time(scan));
        times.sort_unstable();
        times[4]
    };
    median(prefix).div_duration_f64(median("unused/"))
}
