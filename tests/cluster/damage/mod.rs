//! A node that finds its files damaged stops, and never serves what is in them.

mod format_1;
mod salvage;
mod sweep;
mod torn;

use std::fs;
use std::path::{Path, PathBuf};

use ratchet_harness::{Builder, Cluster, Fsync, Node, Shell, wait_until};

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

/// The file that holds `needle`, its contents, and where in them that is.
fn find(directory: &Path, needle: &[u8]) -> Option<(PathBuf, Vec<u8>, usize)> {
    let holds = |path: PathBuf| {
        let bytes = fs::read(&path).ok()?;
        let at = bytes.windows(needle.len()).position(|window| window == needle)?;
        Some((path, bytes, at))
    };
    fs::read_dir(directory).unwrap().find_map(|entry| holds(entry.unwrap().path()))
}

/// Changes the file that holds `needle`, given where in it that is.
fn edit_at(directory: &Path, needle: &[u8], edit: impl FnOnce(&mut Vec<u8>, usize)) {
    let (path, mut bytes, at) = find(directory, needle).unwrap();
    edit(&mut bytes, at);
    fs::write(path, bytes).unwrap();
}

/// In every copy of the value, since a compaction that was stopped leaves a second one.
fn flip_a_bit(directory: &Path, key: usize) {
    let needle = &value(key)[4000..4016];
    edit_at(directory, needle, |bytes, at| bytes[at] ^= 1);
    if find(directory, needle).is_some() {
        flip_a_bit(directory, key);
    }
}

/// The value of the key `key-NUMBER`, of which there are a hundred.
fn small_value(number: usize) -> String {
    format!("value-{number:03}")
}

/// A lone node that was killed after it had synced each key in a record of its own.
fn killed_with_a_hundred_keys(builder: Builder) -> Cluster {
    let cluster = builder.start();
    for number in 0..100 {
        let target = format!("key-{number:03}?durability=disk");
        cluster.node(1).put(&target, small_value(number)).acknowledged();
    }
    cluster.kill_all();
    cluster
}

/// Which of the hundred keys the node lacks. The others must have their values.
fn absent_keys(cluster: &Cluster) -> Vec<usize> {
    let (node, _) = cluster.settle();
    let is_absent = |&number: &usize| {
        let reply = node.get(&format!("key-{number:03}"));
        if reply.status != 404 {
            reply.assert_value(small_value(number));
        }
        reply.status == 404
    };
    (0..100).filter(is_absent).collect()
}

/// Puts in place of a lone node's directory what a salvage makes of it, and starts the node.
fn salvage(cluster: &Cluster) -> String {
    let said = Shell::new(cluster).run(
        "rm -rf damaged copy; mv node-1 damaged; cp -a damaged copy
         ratchet restore --salvage damaged --data-dir node-1
         diff -r damaged copy",
    );
    cluster.start_all();
    said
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
fn a_wrong_length_or_a_zeroed_header_is_not_taken_for_the_end_of_the_log() {
    let damages: [fn(&mut [u8]); 2] = [|it| it[9] ^= 1 << 6, |it| it[..512].fill(0)];
    for damage in damages {
        let cluster = killed_with_a_hundred_keys(Cluster::of(1));
        let node = cluster.node(1);
        edit_at(&node.data_dir.join("log"), small_value(10).as_bytes(), |bytes, at| {
            // Every record of a segment starts with the same four bytes.
            let header = bytes[..at].windows(4).rposition(|it| it == &bytes[..4]).unwrap();
            damage(&mut bytes[header..]);
        });
        // A supervisor would try again.
        for _ in 0..2 {
            assert_mentions(&node.refusal(&[]), &["damaged", "backup", "restore --salvage"]);
        }
        let said = Shell::new(&cluster).fail(1, "ratchet restore --check node-1");
        assert_mentions(&said, &["damaged", "restore --salvage"]);
    }
}

#[test]
fn a_log_or_a_state_from_an_older_copy_stops_the_node() {
    let cluster =
        Cluster::of(1).flag("--log-retention", "64KiB").flag("--log-level", "debug").start();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    node.terminate();
    shell.run("cp -a node-1 older");
    node.start();
    cluster.settle();
    node.write_until_log_is_purged(|| {
        node.put("key?durability=disk", value(0)).acknowledged();
    });
    node.terminate();
    shell.run("cp -a node-1 newer");
    for part in ["log", "state-1"] {
        shell.run(&format!("rm -r node-1; cp -a newer node-1; rm -r node-1/{part}"));
        shell.run(&format!("cp -a older/{part} node-1"));
        assert_mentions(&node.refusal(&[]), &[&format!("{part}\" is damaged")]);
    }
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

#[test]
fn a_start_deletes_nothing_until_it_has_synced_the_directory() {
    let cluster = Cluster::of(1).shim().start();
    let node = cluster.node(1);
    node.kill();
    let other_state = node.data_dir.join("state-2");
    fs::create_dir(&other_state).unwrap();
    node.shim().set_fsync(Fsync::Fails);
    assert_mentions(&node.refusal(&[]), &["cannot use"]);
    assert!(other_state.exists());
}
