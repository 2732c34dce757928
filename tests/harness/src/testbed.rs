//! Three nodes with the default settings, for programs that measure them under load.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{array, fmt, fs};

use super::{Cluster, Node};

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

impl Counters {
    /// The trouble that there has been since `earlier`, in words.
    pub fn since(self, earlier: Self) -> impl fmt::Display {
        let (elections, lapses) = (self.epoch - earlier.epoch, self.lapses - earlier.lapses);
        format!("{elections} elections, {lapses} lost leases")
    }
}

pub struct Testbed(Cluster);

impl Testbed {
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

    pub fn leader(&self) -> &Node {
        self.0.settle().0
    }

    pub fn all(&self) -> &[Node] {
        self.0.nodes()
    }

    pub fn counters(&self) -> Counters {
        let mut counters = Counters { epoch: 0, lapses: 0, removals: 0 };
        for node in self.all() {
            counters.epoch = counters.epoch.max(node.metric("ratchet_epoch") as u64);
            counters.lapses += node.metric("ratchet_lease_lapses_total") as u64;
            counters.removals += node.metric("ratchet_active_set_removals_total") as u64;
        }
        counters
    }

    pub fn memory_bytes(&self) -> [u64; NODES] {
        array::from_fn(|at| self.all()[at].memory_bytes() as u64)
    }

    pub fn disk_bytes(&self) -> [u64; NODES] {
        array::from_fn(|at| allocated_bytes(&self.all()[at].data_dir))
    }

    /// The part of [`Self::disk_bytes`] that `--log-retention` bounds.
    pub fn log_bytes(&self) -> [u64; NODES] {
        array::from_fn(|at| allocated_bytes(&self.all()[at].data_dir.join("log")))
    }

    pub fn print_logs(&self) {
        for node in self.all() {
            eprintln!("\n---- the log of node {}\n{}", node.id, node.log());
        }
    }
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
