//! What a power cut leaves of a write that was never synced needs no operator.

use std::fs;
use std::time::Duration;

use ratchet_harness::{Cluster, Node, RawConnection, Shell, wait_until};

use super::{
    KEYS, absent_keys, assert_serves_all, edit_at, find, killed_with_a_hundred_keys, value,
};
use crate::assert_mentions;
use crate::causal::come_to_rest;

fn long_text() -> String {
    (0..2000).map(|number| format!("{number:04}")).collect()
}

/// Kills `node` while it waits for the fsync of the `value` that `send` has it write, and then
/// zeroes that record from its first 4 KiB boundary on.
fn tear<T>(node: &Node, journal: &str, value: &[u8], send: impl FnOnce() -> T) {
    let journal = node.data_dir.join(journal);
    node.shim().delay_fsync(Duration::from_secs(3));
    let _request = send();
    wait_until("the record is written", || find(&journal, &value[value.len() - 16..]).is_some());
    node.kill();
    node.shim().delay_fsync(Duration::ZERO);
    edit_at(&journal, &value[..16], |bytes, at| bytes[at.next_multiple_of(4096)..].fill(0));
}

#[test]
fn a_lone_node_drops_a_torn_record_and_says_so() {
    let cluster = killed_with_a_hundred_keys(Cluster::of(1).shim());
    let node = cluster.node(1);
    node.start();
    cluster.settle();
    node.put("settled?durability=disk", "").acknowledged();
    let text = long_text();
    tear(node, "log", text.as_bytes(), || RawConnection::put(node.address, "torn", &text));

    Shell::new(&cluster).run("ratchet restore --check node-1");
    node.start();
    assert_mentions(&node.log(), &["dropped a torn write"]);
    assert!(absent_keys(&cluster).is_empty());
    node.get("torn").assert_not_found();

    node.kill();
    node.start();
    assert!(!node.log().contains("torn"));
}

#[test]
fn a_follower_drops_a_torn_record_and_fetches_it_again() {
    let cluster = Cluster::of(3).shim().start();
    let (leader, followers) = cluster.settle();
    let put = |key: usize| leader.put(&format!("{key}?durability=disk"), value(key)).acknowledged();
    let last = (0..KEYS - 1).map(put).max().unwrap();
    wait_until("it has synced the rest", || followers[0].status().persisted_index >= last);
    tear(followers[0], "log", &value(KEYS - 1), || put(KEYS - 1));

    followers[0].start();
    assert_mentions(&followers[0].log(), &["dropped a torn write"]);
    cluster.settle();
    assert_serves_all(followers[0]);
}

#[test]
fn a_torn_write_to_the_causal_keyspace_is_dropped() {
    let cluster = Cluster::of(1).shim().start();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    shell.run("ratchet causal put kept value");
    // The upkeep after a write syncs too, and the next write could time out behind that fsync.
    come_to_rest(&[node], 1);
    let text = long_text();
    tear(node, "causal-log", text.as_bytes(), || {
        shell.spawn(&format!("ratchet causal put torn {text}"))
    });

    node.start();
    assert_mentions(&node.log(), &["dropped a torn write"]);
    cluster.settle();
    assert_eq!(shell.run("ratchet causal get kept").trim(), "value");
    shell.fail(1, "ratchet causal get torn");
}

#[test]
fn a_torn_record_of_a_manifest_is_dropped() {
    let cluster = killed_with_a_hundred_keys(Cluster::of(1));
    let node = cluster.node(1);
    for database in ["state-1", "causal"].map(|name| node.data_dir.join(name)) {
        let manifest = database.join(fs::read_to_string(database.join("CURRENT")).unwrap().trim());
        let mut bytes = fs::read(&manifest).unwrap();
        // A checksum, a length of 1,024, the kind of a whole record, and the start of its payload.
        let end = bytes.len() + 7 + 1024;
        bytes.extend([1, 2, 3, 4, 0, 4, 1, 5, 6]);
        bytes.resize(end, 0);
        fs::write(manifest, bytes).unwrap();
    }
    Shell::new(&cluster).run("ratchet restore --check node-1");
    node.start();
    assert_eq!(node.log().matches("dropped a torn write").count(), 2);
    assert!(absent_keys(&cluster).is_empty());
}
