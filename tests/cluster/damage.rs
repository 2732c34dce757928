//! A node that finds its files damaged stops, and never serves what is in them.

use std::fs;
use std::path::{Path, PathBuf};

use ratchet_harness::{Cluster, Node, wait_until};

use crate::assert_mentions;

const KEYS: usize = 20;

/// Incompressible, so that it can be found in the files.
fn value(key: usize) -> Vec<u8> {
    let mut value = vec![0; 8192];
    fastrand::Rng::with_seed(key as u64).fill(&mut value);
    value
}

fn filled_cluster() -> Cluster {
    let cluster = Cluster::of(3).start();
    let (leader, _) = cluster.settle();
    for key in 0..KEYS {
        leader.put(&key.to_string(), value(key)).acknowledged();
        leader.get(&key.to_string()).assert_value(value(key));
    }
    cluster
}

/// The file that holds the key's value, its contents, and where in them the value is.
fn locate(directory: &Path, key: usize) -> (PathBuf, Vec<u8>, usize) {
    let needle = &value(key)[4000..4016];
    let holds = |path: PathBuf| {
        let bytes = fs::read(&path).unwrap();
        let at = bytes.windows(needle.len()).position(|window| window == needle)?;
        Some((path, bytes, at))
    };
    fs::read_dir(directory).unwrap().find_map(|entry| holds(entry.unwrap().path())).unwrap()
}

fn flip_a_bit(directory: &Path, key: usize) {
    let (path, mut bytes, at) = locate(directory, key);
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

fn assert_serves_all(node: &Node) {
    for key in 0..KEYS {
        node.get(&key.to_string()).assert_value(value(key));
    }
}

#[test]
fn a_flipped_bit_in_the_log_stops_the_node_even_in_the_last_record() {
    let cluster = filled_cluster();
    cluster.kill_all();
    for (id, key) in [(1, KEYS / 2), (2, KEYS - 1)] {
        flip_a_bit(&cluster.node(id).data_dir.join("log"), key);
        assert_mentions(&cluster.node(id).refusal(&[]), &["damaged"]);
    }
}

#[test]
fn a_last_record_that_a_power_cut_left_short_is_dropped_and_fetched_again() {
    let cluster = filled_cluster();
    let (leader, followers) = cluster.settle();
    cluster.kill_all();
    let (path, bytes, at) = locate(&followers[0].data_dir.join("log"), KEYS - 1);
    fs::write(path, &bytes[..at]).unwrap();

    cluster.start_these(&[leader, followers[0]]);
    cluster.settle();
    assert_serves_all(followers[0]);
}

#[test]
fn a_flipped_bit_in_the_state_stops_the_node_when_it_is_read() {
    let cluster = filled_cluster();
    let (leader, followers) = cluster.settle();
    let node = followers[0];
    assert_serves_all(node);
    node.terminate();
    flip_a_bit(&node.data_dir.join("state-1"), KEYS / 2);

    node.start();
    wait_until("it serves", || node.status().active);
    assert!(node.try_request("GET", &format!("/v1/kv/{}", KEYS / 2), &[], ()).is_err());
    node.assert_halts("damaged");
    assert_serves_all(leader);
}

#[test]
fn a_flipped_bit_in_the_identity_stops_the_node() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    node.terminate();
    let path = node.data_dir.join("IDENTITY");
    let mut bytes = fs::read(&path).unwrap();
    bytes[10] ^= 1;
    fs::write(path, bytes).unwrap();
    assert_mentions(&node.refusal(&[]), &["damaged"]);
}
