//! Operators' mistakes that could found a second cluster beside the one under load.
//!
//! A founder is wiped here by starting it on a new, empty directory, as when its volume is not
//! mounted. It keeps its ports, so whatever it tells the clients goes into their history. Its own
//! directory is left alone, for when the fault ends.

use std::path::PathBuf;
use std::time::Duration;

use super::{Nemesis, Node};
use crate::{Client, Process, holds_for, wait_until};

/// What an empty node must suggest as it refuses to found a cluster.
const REMEDY: &str = "--join";
/// Ids that no member has, whose ports the stray nodes use.
const PLACES: [u64; 2] = [11, 12];
/// Longer than it takes to found a cluster and elect its leader.
const TIME_TO_FOUND: Duration = Duration::from_secs(3);

/// A node that is not there, or has no leader, takes no write.
fn takes_a_write(node: &Client) -> bool {
    node.try_request("PUT", "/v1/kv/second-cluster", &[], "").is_ok_and(|it| it.status == 200)
}

#[track_caller]
fn wait_for_refusal(node: &Client, mut has_exited: impl FnMut() -> bool) {
    wait_until("the empty node refuses to run", || {
        assert!(!takes_a_write(node), "a second cluster serves at {}", node.address);
        has_exited()
    });
}

#[track_caller]
fn assert_all_refuse(wiped: &[&Node]) {
    for node in wiped {
        wait_for_refusal(node, || node.has_exited());
        node.assert_halts(REMEDY);
    }
}

impl Nemesis<'_> {
    /// First with new ids, and then with those of other members.
    pub(super) fn strays_name_a_member(&mut self, member: &Node, others: &[&Node]) {
        self.start_strays(PLACES, member);
        self.start_strays([others[0].id, others[1].id], member);
        self.endure(&self.cluster.started());
    }

    /// Two empty nodes, which `--peers` makes a majority of three beside a live member.
    fn start_strays(&mut self, ids: [u64; 2], member: &Node) {
        let ports = &self.cluster.sandbox.ports;
        let mut peers = format!("{}={}", member.id, member.peer_address);
        for (id, place) in ids.into_iter().zip(PLACES) {
            peers += &format!(",{id}={}", ports.peer(place));
        }
        let strays = [0, 1].map(|at| {
            let (directory, place) = (self.empty_directory(), PLACES[at]);
            let mut command = member.command(&[
                ("--id", &ids[at].to_string()),
                ("--peers", &peers),
                ("--data-dir", directory.to_str().unwrap()),
                ("--listen", &ports.http(place).to_string()),
                ("--peer-listen", &ports.peer(place).to_string()),
                ("--redis-listen", &ports.redis(place).to_string()),
            ]);
            (Client::new(ports.http(place)), Process::spawn(&mut command, &directory))
        });
        for (client, mut process) in strays {
            wait_for_refusal(&client, || process.exit_status().is_some());
            let reason = process.refusal();
            assert!(reason.contains(REMEDY), "{reason}");
        }
    }

    /// Restarts these founders empty and with their old flags, while the others run.
    pub(super) fn wipe(&mut self, wiped: &[&Node]) {
        wiped.iter().for_each(|node| node.kill());
        self.start_empty(wiped, "majority");
        assert_all_refuse(wiped);
    }

    /// With the other founders down, only `--found all` holds an empty majority back.
    pub(super) fn wipe_and_start_first(&mut self, wiped: &[&Node], intact: &[&Node]) {
        self.cluster.kill_all();
        self.start_empty(wiped, "all");
        holds_for(TIME_TO_FOUND, "no second cluster serves", || !takes_a_write(wiped[0]));
        self.cluster.start_these(intact);
        assert_all_refuse(wiped);
    }

    fn start_empty(&mut self, nodes: &[&Node], found: &str) {
        for node in nodes {
            let directory = self.empty_directory();
            let changes = [("--data-dir", directory.to_str().unwrap()), ("--found", found)];
            node.launch(node.command(&changes));
        }
    }

    fn empty_directory(&mut self) -> PathBuf {
        self.empty_directories += 1;
        self.cluster.sandbox.path(&format!("empty-{}", self.empty_directories))
    }
}
