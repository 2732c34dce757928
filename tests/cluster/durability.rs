//! When a write becomes durable: once it is read, once it asks to, or once the timer fires.

use std::time::Duration;

use crate::{is_durable, lazy_cluster, without_the_timer};
use ratchet_harness::{Cluster, Index, RawConnection, holds_for, wait_until};

fn nodes_that_persisted(cluster: &Cluster, index: Index) -> usize {
    let statuses = cluster.nodes().iter().map(|node| node.status());
    statuses.filter(|it| it.persisted_index >= index).count()
}

#[test]
fn a_write_returns_at_once_and_stays_non_durable_until_a_read_makes_it_durable() {
    let cluster = lazy_cluster(3);
    let (leader, followers) = cluster.settle();

    // One clock for all of it, so that the timer cannot be what flushed.
    let index = without_the_timer(|| {
        let index = leader.put("key", "value").acknowledged();
        assert_eq!(leader.status().last_index, index);
        holds_for(Duration::from_millis(500), "it is on no disk", || {
            !is_durable(leader, index) && nodes_that_persisted(&cluster, index) == 0
        });
        leader.get("key").assert_value("value");
        index
    });
    assert!(is_durable(leader, index));
    assert!(followers.iter().all(|it| it.status().persisted_index >= index));
    // The followers are a majority, so the read need not wait for the leader's own fsync.
    wait_until("it is on every disk", || nodes_that_persisted(&cluster, index) == 3);
}

#[test]
fn not_found_makes_a_delete_durable() {
    let cluster = lazy_cluster(3);
    let (leader, followers) = cluster.settle();

    for node in [leader, followers[0]] {
        node.put("key?durability=disk", "value").acknowledged();
        without_the_timer(|| {
            let index = node.delete("key").acknowledged();
            assert!(!is_durable(leader, index));
            node.get("key").assert_not_found();
            assert!(is_durable(leader, index));
        });
    }
}

#[test]
fn a_read_flushes_only_for_its_own_key_and_then_flushes_all_before_it() {
    let cluster = lazy_cluster(1);
    let node = cluster.node(1);
    node.put("clean", "value").acknowledged();
    node.get("clean").assert_value("value");

    let earlier = node.put("earlier", "value").acknowledged();
    let later = node.put("later?durability=memory", "value").acknowledged();
    node.get("clean").assert_value("value");
    node.get("absent").assert_not_found();
    assert!(!is_durable(node, earlier));

    // HEAD reveals the write as surely as GET does.
    assert_eq!(node.head("later").update_index(), later);
    assert!(is_durable(node, later));
}

#[test]
fn an_unread_write_becomes_durable_by_the_timer() {
    let cluster = Cluster::of(3).start();
    let (leader, _) = cluster.settle();
    let index = leader.put("key", "value").acknowledged();
    wait_until("it is durable everywhere", || {
        cluster.nodes().iter().all(|node| is_durable(node, index))
    });
}

#[test]
fn a_disk_write_is_on_a_majority_of_disks_when_it_returns() {
    let cluster = lazy_cluster(3);
    for node in cluster.nodes() {
        let target = format!("{}?durability=disk", node.id);
        let index = without_the_timer(|| node.put(&target, "value").acknowledged());
        assert!(nodes_that_persisted(&cluster, index) >= 2);
    }
    cluster.node(1).delete("1?durability=disk").acknowledged();

    cluster.kill_all();
    cluster.start_all();
    let (leader, _) = cluster.settle();
    leader.get("1").assert_not_found();
    leader.get("2").assert_value("value");
    leader.get("3").assert_value("value");
}

#[test]
fn a_replicated_write_survives_the_leader() {
    let cluster = lazy_cluster(3);
    let (leader, followers) = cluster.settle();
    without_the_timer(|| {
        for node in [followers[0], leader] {
            let target = format!("{}?durability=replicated", node.id);
            node.put(&target, "value").acknowledged();
        }
    });
    leader.kill();

    let (successor, _) = cluster.settle();
    for node in [followers[0], leader] {
        successor.get(&node.id.to_string()).assert_value("value");
    }
}

#[test]
fn only_a_memory_write_is_acknowledged_without_the_followers() {
    let cluster = lazy_cluster(3);
    let (leader, _) = cluster.settle();

    // All three arrive while the leader's lease still holds.
    cluster.isolate(leader);
    leader.put("a?durability=memory", "value").acknowledged();
    let replicated = RawConnection::put(leader.address, "b?durability=replicated", "value");
    let disk = RawConnection::put(leader.address, "c?durability=disk", "value");
    for mut write in [replicated, disk] {
        write.reply().assert_problem(504, "outcome_unknown");
    }
}
