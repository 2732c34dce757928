//! Damage and torn writes are told apart in a directory of format 1 too, before it is migrated.

use std::fs;

use ratchet_harness::{Cluster, Shell};

use super::{absent_keys, edit_at, salvage, small_value};
use crate::assert_mentions;
use crate::formats::{FIXTURES, assert_serves_the_fixture, shell_with};

const HEADER_BYTES: usize = 7;

/// `edit` gets the write-ahead log, and where the record that holds `needle` starts.
fn with_edited_log(needle: &str, edit: impl FnOnce(&mut Vec<u8>, usize)) -> Cluster {
    let cluster = Cluster::of(1).build();
    Shell::new(&cluster).run(&format!("tar -xzf '{FIXTURES}/format-1-hundred-keys.tar.gz'"));
    edit_at(&cluster.node(1).data_dir.join("log"), needle.as_bytes(), |bytes, at| {
        let length = |start: usize| u16::from_le_bytes([bytes[start + 4], bytes[start + 5]]);
        let next = |&start: &usize| Some(start + HEADER_BYTES + usize::from(length(start)));
        let starts = std::iter::successors(Some(0), |start| next(start).filter(|&it| it < at));
        let start = starts.last().unwrap();
        edit(bytes, start);
    });
    cluster
}

fn assert_refused(cluster: &Cluster) {
    assert_mentions(&cluster.node(1).refusal(&[]), &["damaged", "restore --salvage"]);
    let said = Shell::new(cluster).fail(1, "ratchet restore --check node-1");
    assert_mentions(&said, &["node-1/log", "damaged"]);
    assert_eq!(fs::read(cluster.node(1).data_dir.join("FORMAT")).unwrap(), b"1\n");
}

#[test]
fn a_wrong_length_is_noticed_and_a_salvage_loses_only_that_write() {
    let cluster = with_edited_log(&small_value(10), |bytes, start| bytes[start + 5] ^= 1 << 6);
    assert_refused(&cluster);
    assert_mentions(&salvage(&cluster), &["missing: the write 1-11\n"]);
    assert_eq!(absent_keys(&cluster), [10]);
}

#[test]
fn a_zeroed_header_is_noticed() {
    assert_refused(&with_edited_log(&small_value(10), |bytes, at| bytes[at..][..512].fill(0)));
}

#[test]
fn a_flipped_bit_in_the_last_record_is_noticed() {
    for offset in [0, 4, 5, 6, 5000] {
        assert_refused(&with_edited_log("large", |bytes, start| bytes[start + offset] ^= 1 << 6));
    }
}

#[test]
fn a_torn_last_record_is_dropped() {
    let tears: [fn(&mut Vec<u8>, usize); 2] = [
        |bytes, start| bytes[start.next_multiple_of(4096)..].fill(0),
        |bytes, start| bytes.truncate(start.next_multiple_of(4096)),
    ];
    for tear in tears {
        let cluster = with_edited_log("large", tear);
        Shell::new(&cluster).run("ratchet restore --check node-1");
        cluster.start_all();
        assert_mentions(&cluster.node(1).log(), &["dropped a torn write", "migrated"]);
        assert!(absent_keys(&cluster).is_empty());
        cluster.node(1).get("large").assert_not_found();
    }
}

#[test]
fn a_manifest_that_is_cut_inside_a_synced_flush_is_not_taken_for_torn() {
    for part in ["log", "causal"] {
        let cluster = Cluster::of(1).build();
        let shell = Shell::new(&cluster);
        // The flush is the last record but one, and the last has 15 bytes.
        shell.run(&format!(
            "tar -xzf '{FIXTURES}/format-1/data.tar.gz'
             truncate --size -30 node-1/{part}/MANIFEST-*; cp -a node-1 before"
        ));
        assert_mentions(&cluster.node(1).refusal(&[]), &["MANIFEST", "damaged"]);
        shell.run("diff -r before node-1");
        assert_mentions(&salvage(&cluster), &["MANIFEST"]);
        assert_serves_the_fixture(&cluster, &shell_with(&cluster, format!("{FIXTURES}/format-1")));
    }
}

#[test]
fn a_migration_whose_own_flush_is_torn_starts_over() {
    let cluster = Cluster::of(1).build();
    let shell = shell_with(&cluster, format!("{FIXTURES}/format-1"));
    shell.run(r#"tar -xzf "$FIXTURE/data.tar.gz"; cp -a node-1 old"#);
    cluster.start_all();
    cluster.kill_all();
    shell.run(
        "rm -r old/causal; mv node-1/causal old; mv node-1/log/SYNCED old/log
         rm -r node-1; mv old node-1; printf torn >>node-1/causal/$(cat node-1/causal/CURRENT)",
    );
    cluster.start_all();
    assert_mentions(&cluster.node(1).log(), &["dropped a torn write"]);
    assert_serves_the_fixture(&cluster, &shell);
}
