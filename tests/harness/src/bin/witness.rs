//! The history checker, for a cluster that a script runs and harms.

use std::io::stdin;
use std::net::SocketAddr;

use clap::Parser;
use ratchet_harness::Workload;
use ratchet_harness::nemesis::judge;

/// Keeps clients going on a new cluster until the input ends, and then checks what they saw.
///
/// Each line of input lists ids, and is echoed once those nodes have all served.
#[derive(Parser)]
struct Flags {
    /// Where clients connect to node 1, node 2, and so on
    #[arg(required = true)]
    addresses: Vec<SocketAddr>,
}

fn main() {
    let nodes: Vec<_> = (1..).zip(Flags::parse().addresses).collect();
    let node = |id: &str| nodes[id.parse::<usize>().expect("an id") - 1];
    let history = Workload::record_at(&nodes, fastrand::u64(..), |workload| {
        for line in stdin().lines().map(Result::unwrap) {
            workload.assert_served_at(&line.split_whitespace().map(node).collect::<Vec<_>>());
            println!("{line}");
        }
        nodes.clone()
    });
    judge(&history).unwrap();
    eprintln!(
        "no violation in {} requests, of which {} were served; {} unread writes were lost",
        history.len(),
        history.iter().filter(|operation| operation.succeeded()).count(),
        ratchet_checker::lost_writes(&history),
    );
}
