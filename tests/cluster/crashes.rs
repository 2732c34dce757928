//! `kill -9` loses the unread tail and nothing else, and service resumes.

use std::time::{Duration, Instant};

use crate::lazy_cluster;
use ratchet_harness::{Cluster, Index, Node, wait_until};

/// Writes that only reads can have made durable, and then one that nobody read.
struct History {
    read: Index,
    unread: Index,
}

impl History {
    fn write(node: &Node) -> Self {
        node.put("deleted?durability=disk", "value").acknowledged();
        node.put("earlier", "value").acknowledged();
        let read = node.put("read", "value").acknowledged();
        node.get("read").assert_value("value");
        node.delete("deleted").acknowledged();
        node.get("deleted").assert_not_found();
        let unread = node.put("unread", "value").acknowledged();
        Self { read, unread }
    }

    fn assert_only_the_tail_is_lost(&self, cluster: &Cluster) {
        let Self { read, unread } = self;
        let (leader, _) = cluster.settle();
        for node in cluster.started() {
            let reply = node.get(&format!("read?after={read}"));
            assert_eq!(reply.assert_value("value").update_index(), *read);
            node.get("earlier").assert_value("value");
            node.get("deleted").assert_not_found();

            // This loss shows that it was the reads that saved the rest.
            node.get("unread").assert_not_found();
            let reply = node.get(&format!("unread?after={unread}"));
            reply.assert_problem(410, "write_lost");
        }
        let next = leader.put("next", "value").acknowledged();
        assert!(next.epoch > unread.epoch, "a lost index is issued again");
    }
}

#[test]
fn a_value_or_a_delete_that_was_read_survives_kill_9_of_the_leader() {
    let cluster = lazy_cluster(3);
    let (leader, _) = cluster.settle();
    let history = History::write(leader);
    leader.kill();
    history.assert_only_the_tail_is_lost(&cluster);
    leader.start();
    history.assert_only_the_tail_is_lost(&cluster);
}

#[test]
fn a_value_or_a_delete_that_was_read_survives_kill_9_of_all_nodes() {
    let cluster = lazy_cluster(3);
    let (_, followers) = cluster.settle();
    let history = History::write(followers[0]);
    cluster.kill_all();

    // Without the old leader, whose disk alone must not have been enough.
    followers.iter().for_each(|follower| follower.start());
    history.assert_only_the_tail_is_lost(&cluster);
    cluster.start_all();
    history.assert_only_the_tail_is_lost(&cluster);
}

#[test]
fn a_value_or_a_delete_that_was_read_survives_kill_9_of_a_lone_node() {
    let cluster = lazy_cluster(1);
    let history = History::write(cluster.node(1));
    cluster.kill_all();
    cluster.start_all();
    history.assert_only_the_tail_is_lost(&cluster);
}

#[test]
fn five_nodes_outlive_their_leader_and_one_more() {
    let cluster = lazy_cluster(5);
    let (leader, followers) = cluster.settle();
    let history = History::write(followers[0]);
    leader.kill();
    followers[0].kill();
    history.assert_only_the_tail_is_lost(&cluster);
}

#[test]
fn writes_and_reads_work_again_within_two_seconds_of_the_leaders_death() {
    let cluster = Cluster::of(3).default_timeouts().start();
    let (leader, followers) = cluster.settle();

    let death = Instant::now();
    leader.kill();
    for node in followers {
        let value = node.id.to_string();
        wait_until("a write is acknowledged", || {
            // One that was sent on to the dead leader may end in doubt.
            let reply = node.put("key", &value);
            assert!(matches!(reply.status, 200 | 503 | 504), "{reply:?}");
            reply.status == 200
        });
        node.get("key").assert_value(&value);
    }
    let outage = death.elapsed();
    assert!(outage < Duration::from_secs(2), "took {outage:?}");
}
