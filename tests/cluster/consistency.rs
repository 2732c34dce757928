//! What a read reflects: the three levels, a client's own writes, and `after`.

use crate::{is_durable, lazy_cluster, without_the_timer};
use ratchet_harness::{Cluster, Index, wait_until};

fn assert_a_follower_reads_its_own_writes(cluster: &Cluster) {
    let (_, followers) = cluster.settle();
    let follower = followers[0];
    for round in 0..20 {
        without_the_timer(|| {
            let value = round.to_string();
            let index = follower.put("key", &value).acknowledged();
            let reply = follower.get("key");
            assert_eq!(reply.assert_value(&value).update_index(), index);
            follower.delete("key").acknowledged();
            follower.get("key").assert_not_found();
        });
    }
}

#[test]
fn a_follower_reads_the_writes_that_it_forwarded() {
    assert_a_follower_reads_its_own_writes(&Cluster::of(3).start());
}

#[test]
fn a_follower_reads_the_writes_that_it_forwarded_without_waiting_for_the_timer() {
    assert_a_follower_reads_its_own_writes(&lazy_cluster(3));
}

#[test]
fn a_follower_reads_a_write_that_it_forwarded_before_it_restarted() {
    let cluster = lazy_cluster(3);
    let (_, followers) = cluster.settle();
    followers[0].put("key", "value").acknowledged();
    followers[0].kill();
    followers[0].start();
    cluster.settle();
    followers[0].get("key").assert_value("value");
}

#[test]
fn a_monotonic_read_is_as_new_as_any_read_before_it() {
    let cluster = lazy_cluster(3);
    let (leader, followers) = cluster.settle();
    for round in 0..50 {
        let value = round.to_string();
        leader.put("key", &value).acknowledged();
        for node in [leader, followers[round % 2]] {
            node.get("key?consistency=monotonic").assert_value(&value);
        }
    }
}

#[test]
fn a_linearizable_read_goes_to_the_leader_and_reflects_every_acknowledged_write() {
    let cluster = lazy_cluster(3);
    let (leader, _) = cluster.settle();
    for node in cluster.nodes() {
        let value = node.id.to_string();
        let index = leader.put("key", &value).acknowledged();
        let reply = without_the_timer(|| node.get("key?consistency=linearizable"));
        assert_eq!(reply.assert_value(&value).answered_by(), leader.id);
        assert!(is_durable(leader, index));
    }
}

#[test]
fn an_eventual_read_returns_whatever_the_node_has_and_flushes_nothing() {
    let cluster = lazy_cluster(3);
    let (leader, followers) = cluster.settle();
    let follower = followers[0];
    follower.put("key", "old").acknowledged();
    follower.get("key").assert_value("old");

    let index = leader.put("key", "new").acknowledged();
    leader.get("key?consistency=eventual").assert_value("new");
    follower.get("key?consistency=eventual").assert_value("old");
    assert!(!is_durable(leader, index));

    cluster.isolate(follower);
    wait_until("it marks itself out", || !follower.status().active);
    let reply = follower.get("key?consistency=eventual");
    assert_eq!(reply.assert_value("old").answered_by(), follower.id);
}

#[test]
fn after_carries_a_write_to_another_node() {
    let cluster = lazy_cluster(3);
    let (leader, followers) = cluster.settle();
    let (writer, reader) = (followers[0], followers[1]);

    without_the_timer(|| {
        let put = writer.put("key", "value").acknowledged();
        reader.get("key").assert_not_found();
        let reply = reader.get(&format!("key?after={put}"));
        reply.assert_value("value");
        assert!(is_durable(leader, put));

        let delete = writer.delete("key").acknowledged();
        reader.get("key").assert_value("value");
        let reply = reader.get(&format!("key?after={delete}"));
        reply.assert_not_found();
    });
}

#[test]
fn after_refuses_an_index_that_was_never_issued() {
    let cluster = Cluster::of(3).start();
    let Index { epoch, counter } = cluster.node(1).put("key", "value").acknowledged();
    for node in cluster.nodes() {
        for (epoch, counter) in [(epoch, counter + 1), (epoch + 100, 1)] {
            let reply = node.get(&format!("key?after={epoch}-{counter}"));
            reply.assert_problem(400, "unknown_index");
        }
    }
}
