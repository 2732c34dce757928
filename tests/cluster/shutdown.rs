//! A planned stop loses nothing, not even a write that only the leader's memory holds.

use std::{iter, thread};

use crate::is_durable;
use ratchet_harness::{Cluster, Index, Node, wait_until};

/// Only a stop can make an unread write durable here, however long the stop takes.
#[track_caller]
fn timerless_cluster(size: u64) -> Cluster {
    Cluster::of(size).flag("--flush-interval", "1h").start()
}

/// Leaves a write in the leader's memory, and stops something.
#[track_caller]
fn write_then(cluster: &Cluster, through: &Node, stop: impl FnOnce()) -> Index {
    let (leader, _) = cluster.settle();
    let index = through.put("key", "value").acknowledged();
    assert!(!is_durable(leader, index));
    stop();
    index
}

#[track_caller]
fn assert_kept(cluster: &Cluster, index: Index) {
    cluster.settle();
    for node in cluster.started() {
        let reply = node.get(&format!("key?after={index}"));
        assert_eq!(reply.assert_value("value").update_index(), index);
    }
}

#[test]
fn sigterm_of_the_leader_loses_nothing() {
    let cluster = timerless_cluster(3);
    let (leader, _) = cluster.settle();
    let index = write_then(&cluster, leader, || leader.terminate());
    assert_kept(&cluster, index);
}

#[test]
fn sigterm_of_a_follower_loses_nothing() {
    let cluster = timerless_cluster(3);
    let (_, followers) = cluster.settle();
    let index = write_then(&cluster, followers[0], || followers[0].terminate());
    assert_kept(&cluster, index);
}

#[test]
fn sigterm_of_the_followers_and_then_the_leader_loses_nothing() {
    let cluster = timerless_cluster(3);
    let (leader, followers) = cluster.settle();
    let index = write_then(&cluster, leader, || {
        followers.iter().for_each(|follower| follower.terminate());
    });
    leader.terminate();

    // Without the old leader: the write had to reach a follower before the quorum went.
    followers.iter().for_each(|follower| follower.start());
    assert_kept(&cluster, index);
}

#[test]
fn sigterm_of_all_nodes_at_once_loses_nothing() {
    let cluster = timerless_cluster(3);
    let (leader, followers) = cluster.settle();
    let index = write_then(&cluster, leader, || cluster.terminate_all());
    followers.iter().for_each(|follower| follower.start());
    assert_kept(&cluster, index);
}

#[test]
fn sigterm_of_a_lone_node_loses_nothing() {
    let cluster = timerless_cluster(1);
    let index = write_then(&cluster, cluster.node(1), || cluster.terminate_all());
    cluster.start_all();
    assert_kept(&cluster, index);
}

#[test]
fn sigterm_of_the_leader_loses_no_write_that_races_with_it() {
    let cluster = timerless_cluster(3);
    let (leader, followers) = cluster.settle();
    let start = leader.status().last_index;

    let last = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let put = || leader.try_request("PUT", "/v1/kv/key", &[], "value").ok();
            let replies = iter::from_fn(put).take_while(|reply| reply.status == 200);
            // A later epoch is the successor's, reached by forwarding.
            let indexes = replies.map(|reply| reply.acknowledged());
            indexes.take_while(|it| it.epoch == start.epoch).last()
        });
        wait_until("writes flow", || leader.status().last_index > start);
        leader.terminate();
        writer.join().unwrap().expect("an acknowledged write")
    });

    cluster.settle();
    let reply = followers[0].get(&format!("key?after={last}"));
    assert!(reply.assert_value("value").update_index() >= last);
}
