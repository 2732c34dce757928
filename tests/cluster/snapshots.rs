//! The log is compacted, and a node that needs the missing part gets the state instead.

use std::collections::BTreeMap;

use ratchet_harness::{Cluster, Index, Node};

/// What was written, to compare with what a node has.
type Contents = BTreeMap<String, (Vec<u8>, Index)>;

fn forgetful_cluster() -> Cluster {
    Cluster::of(3).flag("--log-retention", "64KiB").flag("--log-level", "debug").start()
}

/// Read twice, so that the node has the values cached.
fn put_old_values(node: &Node) {
    for key in ["overwritten", "deleted"] {
        node.put(key, "old").acknowledged();
        node.get(key).assert_value("old");
        node.get(key).assert_value("old");
    }
}

/// Writes many times the log's retention, and goes on until the leader has compacted past that.
fn outgrow_the_log(leader: &Node, contents: &mut Contents) {
    let mut random = fastrand::Rng::with_seed(1);
    let mut write = || {
        let key = format!("filler/{}", contents.len());
        let mut value = vec![0; 32 * 1024];
        random.fill(&mut value);
        let reply = leader.put(&format!("{key}?durability=disk"), &value);
        contents.insert(key, (value, reply.acknowledged()));
    };
    (0..64).for_each(|_| write());
    leader.write_until_log_is_purged(write);
}

fn assert_holds(node: &Node, contents: &Contents) {
    for (key, (value, index)) in contents {
        let reply = node.get(key);
        assert_eq!(reply.assert_value(value).update_index(), *index);
        assert_eq!(reply.answered_by(), node.id);
    }
    let reply = node.get("deleted");
    assert_eq!(reply.assert_not_found().answered_by(), node.id);
}

#[test]
fn a_node_that_missed_compacted_log_catches_up_from_a_snapshot() {
    let cluster = forgetful_cluster();
    let (leader, followers) = cluster.settle();
    let laggard = followers[0];
    put_old_values(laggard);

    laggard.kill();
    leader.delete("deleted").acknowledged();
    let index = leader.put("overwritten", "new").acknowledged();
    let mut contents = Contents::from([("overwritten".into(), ("new".into(), index))]);
    outgrow_the_log(leader, &mut contents);
    // A read of the last write, which obliges every node to reflect all of them.
    leader.put("last", "value").acknowledged();
    leader.get("last").assert_value("value");

    laggard.start();
    cluster.settle();
    assert!(laggard.log().contains("installed a snapshot"));
    assert_holds(laggard, &contents);

    // The snapshot and the compacted logs are enough to recover from.
    cluster.kill_all();
    cluster.start_all();
    cluster.settle();
    for node in cluster.nodes() {
        assert_holds(node, &contents);
    }
}

#[test]
fn a_snapshot_replaces_what_a_running_node_has_cached() {
    let cluster = forgetful_cluster();
    let (leader, followers) = cluster.settle();
    let laggard = followers[0];
    put_old_values(laggard);

    // Only once the leader has given up on it, or the log would wait in its socket.
    cluster.isolate(laggard);
    cluster.settle_among(&[leader, followers[1]]);
    let mut contents = Contents::new();
    outgrow_the_log(leader, &mut contents);
    leader.delete("deleted").acknowledged();
    let index = leader.put("overwritten", "new").acknowledged();
    leader.get("overwritten").assert_value("new");
    contents.insert("overwritten".into(), ("new".into(), index));
    outgrow_the_log(leader, &mut contents);

    cluster.heal_all();
    cluster.settle();
    assert!(laggard.log().contains("installed a snapshot"));
    assert_holds(laggard, &contents);
}
