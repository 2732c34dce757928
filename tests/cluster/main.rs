//! Black-box tests: real `ratchet` processes, seen only as clients and operators see them.

mod access;
mod active_set;
mod arenas;
mod backup;
mod boundaries;
mod causal;
mod clients;
mod collections;
mod command_line;
mod conditions;
mod consistency;
mod crashes;
mod damage;
mod dashboard;
mod data_directory;
mod databases;
mod deployment;
mod dev;
mod durability;
mod errors;
mod expiry;
mod flags;
mod formation;
mod formats;
mod import;
mod keys;
mod leader_priority;
mod limits;
mod load;
mod lock;
mod lookups;
mod members;
mod members_under_load;
mod monitoring;
mod nemesis;
mod partitions;
mod peer_port;
mod recipes;
mod redis;
mod rust_client;
mod scans;
mod shutdown;
mod slow_log;
mod slowness;
mod snapshots;
mod tls;
mod transactions;
mod upgrade;
mod users;
mod values;
mod watches;
mod write_states;

use std::time::{Duration, Instant};

use ratchet_harness::{Cluster, Index, Node};

/// Long enough to tell what waits for the timer from what does not, however slow the machine.
const FLUSH_INTERVAL: Duration = Duration::from_secs(5);

/// A cluster in which an unread write stays in the leader's memory for [`FLUSH_INTERVAL`].
#[track_caller]
fn lazy_cluster(size: u64) -> Cluster {
    let interval = humantime::format_duration(FLUSH_INTERVAL);
    Cluster::of(size).flag("--flush-interval", interval).start()
}

/// Runs requests that must not wait for the flush timer.
#[track_caller]
fn without_the_timer<T>(requests: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = requests();
    let elapsed = start.elapsed();
    assert!(elapsed < FLUSH_INTERVAL / 2, "took {elapsed:?}");
    result
}

fn is_durable(leader: &Node, index: Index) -> bool {
    leader.status().durable_index >= index
}

#[track_caller]
fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is not in: {text}");
    }
}
