//! `restore --salvage` keeps all that is whole, and says what is not.

use std::fs;

use ratchet_harness::{Cluster, Shell};

use super::{
    KEYS, absent_keys, edit_at, flip_a_bit, killed_with_a_hundred_keys, salvage, small_value, value,
};
use crate::assert_mentions;

#[test]
fn a_salvage_keeps_the_writes_after_a_damaged_one_and_names_those_that_are_gone() {
    let cluster = killed_with_a_hundred_keys(Cluster::of(1));
    let (shell, log) = (Shell::new(&cluster), cluster.node(1).data_dir.join("log"));
    for number in [10, 50, 51, 99] {
        edit_at(&log, small_value(number).as_bytes(), |bytes, at| bytes[at] ^= 1);
    }
    assert_mentions(&shell.fail(1, "ratchet restore node-1 --data-dir new"), &["--salvage"]);
    assert_eq!(shell.run("ls -A new"), "");
    assert_mentions(&shell.fail(1, "ratchet restore --salvage --check -"), &["data directory"]);

    let missing = ["the write 1-11\n", "the writes 1-51 to 1-52\n", "any writes after 1-99\n"];
    assert_mentions(&shell.run("ratchet restore --salvage --check node-1"), &missing);
    assert_mentions(&salvage(&cluster), &missing);
    assert_eq!(absent_keys(&cluster), [10, 50, 51, 99]);
}

#[test]
fn a_salvage_needs_no_small_file_and_no_state_while_the_log_is_whole() {
    let cluster = killed_with_a_hundred_keys(Cluster::of(1));
    Shell::new(&cluster).run("cd node-1; echo >FORMAT; rm -r IDENTITY state-1");
    assert_mentions(&salvage(&cluster), &["FORMAT", "IDENTITY", "state-1", "No data is missing"]);
    assert!(absent_keys(&cluster).is_empty());
}

/// A stopped node whose keys are in its tables, and no longer in its log.
fn with_keys_only_in_tables() -> Cluster {
    let cluster =
        Cluster::of(1).flag("--log-retention", "64KiB").flag("--log-level", "debug").start();
    let node = cluster.node(1);
    for key in 0..KEYS {
        node.put(&format!("{key:02}"), value(key)).acknowledged();
    }
    node.write_until_log_is_purged(|| {
        node.put("filler?durability=disk", vec![0; 100_000]).acknowledged();
    });
    node.terminate();
    cluster
}

#[test]
fn a_salvage_steps_over_a_damaged_block_of_a_table() {
    let cluster = with_keys_only_in_tables();
    let node = cluster.node(1);
    flip_a_bit(&node.data_dir.join("state-1"), 7);
    let said = Shell::new(&cluster).fail(1, "ratchet restore --check node-1");
    assert_mentions(&said, &["node-1/state-1", "damaged"]);

    let said = salvage(&cluster);
    cluster.settle();
    let absent = Vec::from_iter((0..KEYS).filter(|key| {
        let reply = node.get(&format!("{key:02}"));
        reply.status == 404 || reply.assert_value(value(*key)).status != 200
    }));
    assert!(absent.contains(&7) && absent.len() <= 4, "{absent:?}");
    let (after, before) = (absent[0] - 1, absent[absent.len() - 1] + 1);
    assert_mentions(&said, &[&format!("the keys after \"{after:02}\" and before \"{before:02}\"")]);
}

#[test]
fn a_salvage_finds_the_tables_without_their_manifest() {
    let cluster = with_keys_only_in_tables();
    let node = cluster.node(1);
    Shell::new(&cluster).run("rm node-1/state-1/MANIFEST-*");
    assert_mentions(&node.refusal(&[]), &["damaged"]);
    assert_mentions(&salvage(&cluster), &["MANIFEST"]);
    cluster.settle();
    for key in 0..KEYS {
        node.get(&format!("{key:02}")).assert_value(value(key));
    }
}

#[test]
fn a_salvage_keeps_the_causal_keys_after_a_damaged_one() {
    let cluster = Cluster::of(1).start();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    shell.run("for key in first second third; do ratchet causal put $key value-of-$key; done");
    node.kill();
    // Every copy, since the node may have rewritten the object as it dropped its context.
    for file in fs::read_dir(node.data_dir.join("causal-log")).unwrap() {
        let (path, needle) = (file.unwrap().path(), b"value-of-second");
        let mut bytes = fs::read(&path).unwrap();
        while let Some(at) = bytes.windows(needle.len()).position(|it| it == needle) {
            bytes[at] ^= 1;
        }
        fs::write(path, bytes).unwrap();
    }
    assert_mentions(&node.refusal(&[]), &["damaged"]);

    assert_mentions(&salvage(&cluster), &["changes to the causal keyspace"]);
    cluster.settle();
    assert_eq!(shell.run("ratchet causal get third").trim(), "value-of-third");
    shell.fail(1, "ratchet causal get second");
}

#[test]
fn only_a_salvage_takes_an_unknown_format_for_a_flipped_bit() {
    let cluster = killed_with_a_hundred_keys(Cluster::of(1));
    let shell = Shell::new(&cluster);
    shell.run("echo 3 >node-1/FORMAT");
    assert_mentions(&shell.fail(1, "ratchet restore --check node-1"), &["has format"]);
    assert_mentions(&salvage(&cluster), &["FORMAT", "if a later release wrote"]);
    assert!(absent_keys(&cluster).is_empty());
}
