//! Nodes with the same members form a cluster by themselves, and any of them takes any request.

mod one_cluster;

use std::time::Duration;

use ratchet_harness::{Cluster, Role, holds_for, wait_until};

/// Writes and deletes through each node, and reads each outcome through all of them.
fn assert_any_node_takes_any_request(cluster: &Cluster) {
    let nodes = cluster.started();
    for writer in &nodes {
        let value = format!("through {}", writer.id);
        let index = writer.put("key", &value).acknowledged();
        writer.get("key").assert_value(&value);
        for reader in &nodes {
            reader.get("key").assert_value(&value);
            assert_eq!(reader.head("key").update_index(), index);
        }

        assert!(writer.delete("key").acknowledged() > index);
        writer.get("key").assert_not_found();
        for reader in &nodes {
            reader.get("key").assert_not_found();
        }
    }
}

fn form_in_order(ids: &[u64]) {
    let cluster = Cluster::of(ids.len() as u64).build();
    for &id in ids {
        cluster.node(id).start();
    }
    cluster.settle();
    assert_any_node_takes_any_request(&cluster);
}

#[test]
fn a_node_without_peers_runs_alone() {
    form_in_order(&[1]);
}

#[test]
fn three_nodes_form_a_cluster_in_reverse_order() {
    form_in_order(&[3, 2, 1]);
}

#[test]
fn five_nodes_form_a_cluster_in_mixed_order() {
    form_in_order(&[4, 1, 5, 3, 2]);
}

#[test]
fn a_majority_forms_without_the_rest_and_a_minority_does_not() {
    let cluster = Cluster::of(5).build();
    cluster.node(5).start();
    cluster.node(3).start();
    holds_for(Duration::from_secs(3), "a minority has no leader", || {
        let nodes = cluster.started();
        nodes.iter().all(|node| node.status().leader.is_none())
    });

    cluster.node(4).start();
    let (leader, _) = cluster.settle();
    assert_any_node_takes_any_request(&cluster);
    leader.put("early?durability=disk", "value").acknowledged();

    cluster.start_all();
    cluster.settle();
    for node in cluster.nodes() {
        let reply = node.get("early");
        assert_eq!(reply.assert_value("value").answered_by(), node.id);
    }
}

#[test]
fn status_describes_the_node_and_its_cluster() {
    let cluster = Cluster::of(3).start();
    let (leader, _) = cluster.settle();
    let index = leader.put("key", "value").acknowledged();
    leader.get("key").assert_value("value");
    // The followers are a majority, so the read need not wait for the leader's own fsync.
    wait_until("the leader has it on disk", || leader.status().persisted_index >= index);

    for node in cluster.nodes() {
        node.get("key").assert_value("value");
        let mut status = node.status();
        assert_eq!(status.id, node.id);
        assert_eq!(status.role == Role::Leader, node.id == leader.id);
        assert_eq!(status.role == Role::Follower, node.id != leader.id);
        assert_eq!(status.epoch, index.epoch);
        assert_eq!(status.last_index, index);
        assert_eq!(status.persisted_index, index);
        assert_eq!(status.durable_index, index);
        status.active_set.sort();
        assert_eq!(status.active_set, [1, 2, 3]);

        let members = status.members.iter();
        let members: Vec<_> =
            members.map(|it| format!("{}={}", it.id, it.address.as_ref().unwrap())).collect();
        assert_eq!(members.join(","), node.flags["--peers"]);
    }
}
