//! A node runs only on a directory that is its own, whole and in a format that it knows.

use std::fs;

use crate::assert_mentions;
use ratchet_harness::{Cluster, Node, Shell};

fn store_a_value(cluster: &Cluster) {
    let (leader, _) = cluster.settle();
    leader.put("key", "value").acknowledged();
    leader.get("key").assert_value("value");
}

fn assert_value_is_kept(cluster: &Cluster) {
    cluster.settle();
    for node in cluster.started() {
        node.get("key").assert_value("value");
    }
}

fn directory_of(node: &Node) -> (&'static str, &str) {
    ("--data-dir", &node.flags["--data-dir"])
}

#[test]
fn an_unknown_data_format_is_refused_and_left_alone() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    store_a_value(&cluster);
    node.terminate();

    let format = node.data_dir.join("FORMAT");
    assert_eq!(fs::read_to_string(&format).unwrap(), "2\n");
    fs::write(&format, "987\n").unwrap();
    assert_mentions(&node.refusal(&[]), &["format", "987"]);
    assert_eq!(fs::read_to_string(&format).unwrap(), "987\n");

    fs::write(&format, "2\n").unwrap();
    node.start();
    assert_value_is_kept(&cluster);
}

#[test]
fn dotfiles_in_a_new_directory_are_left_alone() {
    let cluster = Cluster::of(1).build();
    let shell = Shell::new(&cluster);
    shell.run("for it in node-1 restored; do mkdir -p $it/.snapshot; echo mine >$it/.bashrc; done");
    cluster.start_all();
    store_a_value(&cluster);
    cluster.terminate_all();

    shell.run("ratchet restore node-1 --data-dir restored && mv node-1 old && mv restored node-1");
    cluster.start_all();
    assert_value_is_kept(&cluster);
    assert_eq!(
        shell.run("cat {old,node-1}/.bashrc; ls -A {old,node-1}/.snapshot >&2"),
        "mine\nmine\n"
    );
}

#[test]
fn the_directory_of_another_node_is_refused() {
    let cluster = Cluster::of(3).start();
    store_a_value(&cluster);
    let (_, followers) = cluster.settle();
    let (intruder, owner) = (followers[0], followers[1]);
    intruder.kill();
    owner.kill();

    let reason = intruder.refusal(&[directory_of(owner)]);
    assert_mentions(&reason, &[&format!("node {}", owner.id)]);

    cluster.start_all();
    assert_value_is_kept(&cluster);
}

#[test]
fn a_directory_in_use_is_refused() {
    let cluster = Cluster::of(1).start();
    store_a_value(&cluster);

    // On other ports, so that only the directory stands in its way.
    let ports = &cluster.sandbox.ports;
    let reason = cluster.node(1).refusal(&[
        ("--listen", &ports.http(2).to_string()),
        ("--peer-listen", &ports.peer(2).to_string()),
    ]);
    assert_mentions(&reason, &["in use", directory_of(cluster.node(1)).1]);
    assert_value_is_kept(&cluster);
}

#[test]
fn a_wiped_node_is_refused_under_its_old_id() {
    let cluster = Cluster::of(3).start();
    store_a_value(&cluster);
    let (wiped, _) = cluster.settle();
    wiped.kill();
    fs::remove_dir_all(&wiped.data_dir).unwrap();

    // A supervisor would start it again, now on the directory that the first attempt made.
    for _ in 0..2 {
        assert_mentions(&wiped.refusal(&[]), &["new id"]);
    }
    assert_value_is_kept(&cluster);
}

#[test]
fn the_directory_of_another_cluster_is_refused() {
    let elsewhere = tempfile::TempDir::new().unwrap();
    let stray = elsewhere.path().join("node-1");
    {
        let other = Cluster::of(3).start();
        other.terminate_all();
        fs::rename(&other.node(1).data_dir, &stray).unwrap();
    }
    let cluster = Cluster::of(3).start();
    store_a_value(&cluster);
    cluster.node(1).terminate();

    let reason = cluster.node(1).refusal(&[("--data-dir", stray.to_str().unwrap())]);
    assert_mentions(&reason, &["another cluster"]);
    cluster.start_all();
    assert_value_is_kept(&cluster);
}
