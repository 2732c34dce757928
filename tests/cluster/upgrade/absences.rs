//! A node is away while the releases are mixed. It catches up from a leader of the other release,
//! and if it has not been upgraded, the cluster's version waits for it.

use std::time::Duration;

use ratchet_harness::{Cluster, Node, Shell, holds_for, wait_until};
use serde_json::json;

use super::{
    assert_new_features_are_off, cluster_version, make_leader, start_on_the_first_release,
    three_nodes, upgrade, wait_for_version_2,
};
use crate::members::order;

/// Node 1 is upgraded, and nodes 2 and 3 are not.
fn mixed_and_forgetful() -> Cluster {
    let builder = three_nodes().flag("--log-retention", "64KiB").flag("--log-level", "debug");
    let cluster = start_on_the_first_release(builder);
    upgrade(&cluster, cluster.node(1));
    cluster
}

/// Returns how many keys it has written.
fn outgrow_the_log(leader: &Node) -> usize {
    let mut keys = 0;
    let mut write = || {
        leader.put(&format!("filler/{keys}?durability=disk"), vec![7; 32 << 10]).acknowledged();
        keys += 1;
    };
    (0..16).for_each(|_| write());
    leader.write_until_log_is_purged(write);
    keys
}

fn assert_catches_up_by_snapshot(cluster: &Cluster, leader: &Node, laggard: &Node) {
    make_leader(cluster, leader);
    assert_eq!(laggard.redis().call("MSET deleted x changed x;DBSIZE"), "+OK; :2");
    laggard.kill();
    let changes = "DEL deleted;APPEND changed y;SET timed z EX 600";
    assert_eq!(leader.redis().call(changes), ":1; :2; +OK");
    Shell::new(cluster).run("ratchet causal put sibling kept");
    let keys = 2 + outgrow_the_log(leader);

    laggard.start();
    cluster.settle();
    wait_until("it has a snapshot", || laggard.log().contains("installed a snapshot"));
    assert_eq!(laggard.get("changed").assert_value("xy").answered_by(), laggard.id);
    // As the leader, it has only its own state to go by.
    make_leader(cluster, laggard);
    let replies = laggard.redis().call("GET deleted;DBSIZE;PERSIST timed");
    assert_eq!(replies, format!("$-1; :{keys}; :1"));
    let causal_get = format!("ratchet -e {} causal get sibling --quorum 3", laggard.address);
    assert_eq!(Shell::new(cluster).run(&causal_get), "kept\n");
    assert_new_features_are_off(cluster);
}

#[test]
fn a_node_of_the_first_release_takes_a_snapshot_from_an_upgraded_leader() {
    let cluster = mixed_and_forgetful();
    assert_catches_up_by_snapshot(&cluster, cluster.node(1), cluster.node(2));
}

#[test]
fn an_upgraded_node_takes_a_snapshot_from_a_leader_of_the_first_release() {
    let cluster = mixed_and_forgetful();
    assert_catches_up_by_snapshot(&cluster, cluster.node(2), cluster.node(1));
}

#[test]
fn a_member_that_is_down_holds_the_version_back_until_it_is_removed() {
    let cluster = mixed_and_forgetful();
    upgrade(&cluster, cluster.node(2));
    // After this, neither running process has met node 3.
    cluster.terminate_all();
    cluster.start_these(&[cluster.node(1), cluster.node(2)]);
    let (leader, _) = cluster.settle();
    holds_for(Duration::from_secs(3), "the version is 1", || cluster_version(leader) == Some(1));
    let refusal = leader.redis().call("SET key value;MOVE key 1");
    assert!(
        refusal.starts_with("+OK; -ERR some member of the cluster still runs a release"),
        "{refusal}"
    );

    let reply = order(leader, "DELETE", "/v1/members/3", json!(null));
    assert_eq!(reply.status, 200, "{reply:?}");
    wait_for_version_2(&cluster);
    assert_eq!(leader.redis().call("MOVE key 1"), ":1");
}
