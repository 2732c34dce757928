//! Partitions, restarts and power cuts.

use ratchet_harness::{Cluster, Node, disks_are_available, wait_until};

use super::{come_to_rest, converge, delete, put, read, send};

#[test]
fn both_sides_of_a_partition_take_writes_and_agree_after_it_heals() {
    let cluster = Cluster::of(3).flag("--request-timeout", "1s").start();
    let (alone, others) = cluster.settle();
    for key in ["cart", "deleted"] {
        put(alone, key, "old", None);
        converge(cluster.nodes(), key, &["old"]);
    }
    cluster.isolate(alone);
    // It has a leader neither before its restart nor after.
    put(alone, "cart", "left", Some(&read(alone, "cart").1));
    alone.kill();
    alone.start();
    put(alone, "cart", "left again", Some(&read(alone, "cart").1));
    alone.put("cart", "refused").assert_unavailable();
    send(alone, "GET", "cart?quorum=2", None, b"").assert_problem(503, "unavailable");

    put(others[0], "cart", "right", Some(&read(others[0], "cart").1));
    assert_eq!(read(others[1], "cart?quorum=2").0, ["right"]);
    delete(others[1], "deleted", &read(others[1], "deleted").1);
    assert_eq!([read(alone, "cart").0, read(alone, "deleted").0], [["left again"], ["old"]]);

    cluster.heal_all();
    converge(cluster.nodes(), "cart", &["left again", "right"]);
    come_to_rest(&cluster.started(), 3);
    converge(cluster.nodes(), "deleted", &[]);
}

#[test]
fn a_node_forwards_to_any_holder_that_it_can_reach() {
    let cluster = Cluster::of(5).flag("--request-timeout", "1s").start();
    let keys: Vec<_> = (0..40).map(|number| format!("key-{number}")).collect();
    let (asked, nodes) = (cluster.node(1), cluster.started());
    keys.iter().for_each(|key| _ = put(asked, key, "old", None));
    come_to_rest(&nodes, 3 * 40);

    // Any three of five nodes have a copy of every key.
    cluster.partition(&nodes[..3], &nodes[3..]);
    for key in &keys {
        assert_eq!(put(asked, key, "new", Some(&read(asked, key).1)), 1);
    }
    cluster.heal_all();
    // A long partition closes the links, and a node with no copy refuses until it has dialled again.
    for node in &nodes[3..] {
        keys.iter().for_each(|key| wait_for_three_copies(node, key));
    }
    keys.iter().for_each(|key| converge(cluster.nodes(), key, &["new"]));

    cluster.isolate(asked);
    let refused = keys.iter().find(|key| {
        let reply = send(asked, "PUT", key, None, b"alone");
        reply.status != 200 && reply.assert_problem(503, "unavailable").status == 503
    });
    cluster.heal_all();
    wait_for_three_copies(asked, refused.unwrap());
    assert_eq!(read(asked, &format!("{}?quorum=3", refused.unwrap())).0, ["new"]);
}

#[track_caller]
fn wait_for_three_copies(node: &Node, key: &str) {
    let target = format!("{key}?quorum=3");
    wait_until("the copies answer", || send(node, "GET", &target, None, b"").status == 200);
}

#[test]
fn a_power_cut_loses_no_acknowledged_write_and_repeats_no_dot() {
    if !disks_are_available() {
        return;
    }
    let cluster = Cluster::of(3).disks().start();
    let node = cluster.node(1);
    cluster.isolate(node);
    put(node, "key", "before", None);
    let saw_before = read(node, "key").1;
    Node::cut_power(&[node]);
    node.start();
    assert_eq!(put(node, "key", "after", None), 2);
    // This would take both, if they had the same dot.
    assert_eq!(delete(node, "key", &saw_before), 1);
    cluster.heal_all();
    converge(cluster.nodes(), "key", &["after"]);
}
