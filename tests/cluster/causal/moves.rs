//! Data follows the members, and backups.

use std::time::Duration;
use std::{fs, thread};

use ratchet_harness::{Cluster, Node, Shell, holds_for, wait_until};

use super::{come_to_rest, converge, delete, put, read, send};
use crate::assert_mentions;

const KEYS: u64 = 100;

fn fill(node: &Node) {
    (0..KEYS).for_each(|number| _ = put(node, &number.to_string(), &number.to_string(), None));
}

#[track_caller]
fn assert_filled(node: &Node) {
    for key in (0..KEYS).map(|number| number.to_string()) {
        assert_eq!(read(node, &key).0, [key]);
    }
}

fn gauge(node: &Node, name: &str) -> u64 {
    let text = String::from_utf8(node.request("GET", "/metrics", &[], ()).body).unwrap();
    let prefix = format!("ratchet_causal_{name} ");
    text.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
}

#[test]
fn keys_move_as_nodes_join_and_leave_and_a_retired_node_leaves_the_clocks() {
    let cluster = Cluster::of(1).spares(2).flag("--causal-replicas", 1).start();
    let [first, second, third] = [1, 2, 3].map(|id| cluster.node(id));
    fill(first);
    let old_context = read(first, "0").1;
    cluster.start_all();
    cluster.settle();
    assert_filled(third);
    come_to_rest(&cluster.started(), KEYS);
    let clock_entries = |node| gauge(node, "clock_entries");
    assert!(clock_entries(second) > 0);

    Shell::new(&cluster).run("ratchet members promote 2; ratchet members remove 1");
    wait_until("it has handed over", || first.log().contains("nothing is left to hand over"));
    first.wait_for_clean_exit();
    come_to_rest(&[second, third], KEYS);
    wait_until("node 1 is forgotten", || clock_entries(second) + clock_entries(third) == 0);
    assert_filled(second);
    assert_eq!(put(third, "0", "new", Some(&old_context)), 1);
}

#[test]
fn a_read_finds_a_key_that_moves_between_one_reply_and_the_next() {
    let builder = Cluster::of(3).spares(1).shim().alone().flag("--causal-replicas", 1);
    let cluster = builder.flag("--request-timeout", "20s").start();
    let (asked, followers) = cluster.settle();
    let (old, new) = (followers[1], cluster.node(4));
    fill(asked);
    come_to_rest(&cluster.started(), KEYS);
    let held_before = gauge(old, "partitions");

    // The old holder can send nothing that it has not synced, so the new one stays empty.
    old.shim().delay_fsync(Duration::from_secs(60));
    new.start();
    wait_until("the other moves have ended", || {
        gauge(new, "objects") > 0 && gauge(asked, "moving_partitions") == 0
    });
    cluster.cut(asked, old);
    thread::scope(|scope| {
        for key in (0..KEYS).map(|number| number.to_string()) {
            scope.spawn(move || assert_eq!(read(asked, &key).0, [key]));
        }
        // Time for the new holder to reply. If that is too short, the reads meet no race.
        thread::sleep(Duration::from_millis(200));
        old.shim().delay_fsync(Duration::ZERO);
        wait_until("the old holder drops a copy", || gauge(old, "partitions") < held_before);
        cluster.heal(asked, old);
    });
}

#[test]
fn the_replacement_of_a_dead_node_gets_its_keys_and_none_that_were_deleted() {
    let cluster = Cluster::of(3).spares(1).start();
    let [one, two, dead, new] = [1, 2, 3, 4].map(|id| cluster.node(id));
    fill(dead);
    put(dead, "deleted", "value", None);
    come_to_rest(&cluster.started(), 3 * (KEYS + 1));
    dead.kill();
    fs::remove_dir_all(&dead.data_dir).unwrap();
    delete(one, "deleted", &read(one, "deleted").1);

    cluster.settle();
    new.start();
    cluster.settle();
    Shell::new(&cluster).run("ratchet members replace 3 4");
    come_to_rest(&[one, two, new], 3 * KEYS);
    [one, two].iter().for_each(|node| node.kill());
    assert_filled(new);
    assert_eq!(read(new, "deleted").0, [""; 0]);
}

#[test]
fn a_removed_node_waits_for_a_holder_that_is_down() {
    let cluster = Cluster::of(3).spares(1).flag("--causal-replicas", 1).start();
    let [one, two, away, leaver] = [1, 2, 3, 4].map(|id| cluster.node(id));
    leaver.start();
    cluster.settle();
    fill(one);
    come_to_rest(&cluster.started(), KEYS);
    away.terminate();
    cluster.settle();
    Shell::new(&cluster).run("ratchet members remove 4");
    holds_for(Duration::from_secs(12), "it stays", || !leaver.has_exited());
    away.start();
    leaver.wait_for_clean_exit();
    come_to_rest(&[one, two, away], KEYS);
    assert_filled(two);
}

#[test]
fn a_rolling_restart_changes_the_number_of_copies() {
    let cluster = Cluster::of(3).start();
    fill(cluster.node(1));
    for copies in [1, 2] {
        for node in cluster.nodes() {
            node.terminate();
            node.launch(node.command(&[("--causal-replicas", &copies.to_string())]));
            cluster.settle();
        }
        come_to_rest(&cluster.started(), copies * KEYS);
        assert_filled(cluster.node(2));
    }
}

#[test]
fn survivors_gather_their_keys_with_no_leader_and_one_is_restored() {
    let old = Cluster::of(5).start();
    fill(old.node(1));
    come_to_rest(&old.started(), 3 * KEYS);
    let survivors = [old.node(4), old.node(5)];
    old.nodes()[..3].iter().for_each(|node| node.kill());
    let is_left = |key: &String| send(survivors[0], "GET", key, None, b"").status == 200;
    let left: Vec<_> = (0..KEYS).map(|number| number.to_string()).filter(is_left).collect();
    let objects = |node: &Node| gauge(node, "objects");
    assert!(objects(survivors[0]) < left.len() as u64);

    for node in survivors {
        node.kill();
        node.launch(node.command(&[("--causal-replicas", "5")]));
        node.wait_until_listening();
    }
    wait_until("both have them all", || survivors.map(objects) == [left.len() as u64; 2]);
    old.kill_all();
    let new = Cluster::of(1).build();
    Shell::new(&new).run(&format!("ratchet restore {:?} --data-dir node-1", survivors[0].data_dir));
    new.start_all();
    left.iter().for_each(|key| converge(new.nodes(), key, &[key]));
}

#[test]
fn a_backup_has_every_sibling_and_its_restore_takes_no_old_context() {
    let old = Cluster::of(5).start();
    let node = old.node(1);
    fill(node);
    for value in ["first", "second"] {
        put(node, "both", value, None);
    }
    let old_context = read(node, "both?quorum=3").1;
    come_to_rest(&old.started(), 3 * (KEYS + 1));
    let said = Shell::new(&old).fail(0, "ratchet backup file");
    assert_mentions(&said, &["102 causal values"]);
    old.terminate_all();
    assert_mentions(
        &Shell::new(&old).run("ratchet restore --check node-1"),
        &["but not", "of the causal"],
    );

    let new = Cluster::of(1).spares(1).build();
    Shell::new(&new)
        .run(&format!("ratchet restore {:?} --data-dir node-1", old.sandbox.path("file")));
    new.start_all();
    new.settle();
    come_to_rest(&new.started(), 2 * (KEYS + 1));
    assert_filled(new.node(2));
    let stale = send(new.node(1), "DELETE", "both", Some(&old_context), b"");
    stale.assert_problem(400, "invalid_context");
    put(new.node(1), "both", "third", None);
    converge(new.nodes(), "both", &["first", "second", "third"]);
}
