//! A planned stop loses nothing, not even a write that only the leader's memory holds.

use std::time::Duration;
use std::{iter, thread};

use crate::is_durable;
use ratchet_harness::{Cluster, Index, Node, Shell, wait_until};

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

/// Has the leader give way while a committed increment waits for one follower's disk.
fn assert_increment_is_answered(give_way: fn(&Cluster, &Node, &Node)) {
    let cluster = Cluster::of(3).shim().alone();
    let cluster = cluster.flag("--mark-out-timeout", "8s").flag("--removal-timeout", "16s").start();
    let (leader, followers) = cluster.settle();
    let (slow, successor) = (followers[0], followers[1]);
    let before = leader.status().last_index;
    slow.shim().delay_fsync(Duration::from_secs(60));
    thread::scope(|scope| {
        let increment = scope.spawn(|| successor.post("/v1/incr/counter"));
        wait_until("it is logged", || successor.status().persisted_index > before);
        scope.spawn(|| give_way(&cluster, leader, successor));
        // Time for a hasty leader to hand over. If that is too short, the increment meets no race.
        thread::sleep(Duration::from_millis(400));
        slow.shim().delay_fsync(Duration::ZERO);
        increment.join().unwrap().acknowledged();
    });
}

#[test]
fn sigterm_of_the_leader_leaves_no_write_in_doubt_that_waits_for_a_slow_follower() {
    assert_increment_is_answered(|_, leader, _| leader.terminate());
}

#[test]
fn a_transfer_leaves_no_write_in_doubt_that_waits_for_a_slow_follower() {
    assert_increment_is_answered(|cluster, _, successor| {
        Shell::new(cluster).run(&format!("ratchet members transfer {}", successor.id));
    });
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
