//! The nodes under load, and what is measured of them.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{array, fs};

use ratchet_harness::{Cluster, Node};

pub const NODES: usize = 3;

/// Totals since the nodes started.
#[derive(Clone, Copy)]
pub struct Counters {
    /// The highest that any node knows. Each election raises it.
    pub epoch: u64,
    /// Leases that ran out on the node that held them.
    pub lapses: u64,
    /// Followers that a leader removed from the active set.
    pub removals: u64,
}

pub struct Nodes(Cluster);

impl Nodes {
    /// The nodes dial each other directly. The harness's proxies would add their own delays, and
    /// take processor time from the nodes.
    pub fn start() -> Self {
        let cluster = Cluster::of(NODES as u64).redis().default_timeouts().build();
        let peers = cluster.nodes().iter().map(|node| format!("{}={}", node.id, node.peer_address));
        let peers = peers.collect::<Vec<_>>().join(",");
        cluster.nodes().iter().for_each(|node| node.launch(node.command(&[("--peers", &peers)])));
        cluster.settle();
        Self(cluster)
    }

    pub fn all(&self) -> &[Node] {
        self.0.nodes()
    }

    pub fn counters(&self) -> Counters {
        let mut counters = Counters { epoch: 0, lapses: 0, removals: 0 };
        for node in self.all() {
            let page = String::from_utf8(node.request("GET", "/metrics", &[], ()).body).unwrap();
            counters.epoch = counters.epoch.max(metric(&page, "ratchet_epoch"));
            counters.lapses += metric(&page, "ratchet_lease_lapses_total");
            counters.removals += metric(&page, "ratchet_active_set_removals_total");
        }
        counters
    }

    pub fn memory_bytes(&self) -> [u64; NODES] {
        array::from_fn(|at| self.all()[at].memory_bytes() as u64)
    }

    pub fn disk_bytes(&self) -> [u64; NODES] {
        array::from_fn(|at| allocated_bytes(&self.all()[at].data_dir))
    }

    pub fn print_logs(&self) {
        for node in self.all() {
            eprintln!("\n---- the log of node {}\n{}", node.id, node.log());
        }
    }
}

/// The sum over all of a metric's labels. A metric that is missing must not pass for zero.
fn metric(page: &str, name: &str) -> u64 {
    let series = page.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
    let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap());
    values.reduce(|sum, value| sum + value).unwrap_or_else(|| panic!("/metrics has no {name}"))
}

/// As `du` counts. A file that the node deletes meanwhile counts as nothing.
fn allocated_bytes(directory: &Path) -> u64 {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let sizes = entries.map(|entry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => allocated_bytes(&entry.path()),
        Ok(metadata) => metadata.blocks() * 512,
        Err(_) => 0,
    });
    sizes.sum()
}
