//! `export` and `import` of several databases.

use std::fs;

use ratchet_harness::{Cluster, Shell};

use crate::assert_mentions;

const PLACES: &str = r#"ratchet export | jq -r '"\(.db // 0) \(.key) \(.value)"'"#;

#[test]
fn every_database_moves_to_another_cluster_with_its_deadlines() {
    let source = Cluster::of(1).start();
    let shell = Shell::new(&source);
    shell.run(
        r"ratchet put key zero --ttl 1h
        ratchet put key one --db 1 --ttl 2h
        ratchet put lasting one --db 1
        ratchet put $'\xff' $'\xfe' --db 15 --ttl 3h
        ratchet export -o dump",
    );
    let contents = r#"ratchet export | jq -c 'del(.index) |
        if .ttl then .ttl |= (rtrimstr("ms") | tonumber / 3600000 | round) else . end'"#;
    let expected = r#"{"key":"key","value":"zero","ttl":1}
{"key":"key","value":"one","ttl":2,"db":1}
{"key":"lasting","value":"one","db":1}
{"key_base64":"/w==","value_base64":"/g==","ttl":3,"db":15}
"#;
    assert_eq!(shell.run(contents), expected);

    let dump = source.sandbox.path("dump");
    for reader in ["cat", "jq --slurp ."] {
        let target = Cluster::of(1).start();
        let shell = Shell::new(&target);
        assert_mentions(&shell.run(&format!("{reader} {dump:?} | ratchet import")), &["4 keys"]);
        assert_eq!(shell.run(contents), expected);
    }
}

#[test]
fn the_flag_narrows_an_export_and_places_the_keys_that_name_no_database() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    let index = shell.run("ratchet put a 1");
    let unmarked = format!("{{\"key\":\"a\",\"value\":\"1\",\"index\":\"{}\"}}\n", index.trim());
    assert_eq!(shell.run("ratchet export"), unmarked);

    let keys =
        r#"{"key":"b","value":"2"} {"key":"c","value":"3","db":0} {"key":"d","value":"4","db":9}"#;
    let warning = shell.fail(0, &format!("echo '{keys}' | ratchet import --db 5"));
    assert_mentions(&warning, &["--db does not apply to 2 keys"]);
    assert_eq!(shell.run(PLACES), "0 a 1\n0 c 3\n5 b 2\n9 d 4\n");
    assert_eq!(shell.run("ratchet export --db 0 --prefix a"), unmarked);
    assert_eq!(shell.run("ratchet export --db 0 | jq -r .key"), "a\nc\n");
    assert_eq!(shell.run("ratchet export --prefix d | jq .db"), "9\n");
    assert_mentions(
        &shell.fail(0, "RATCHET_DB=5 ratchet export -o five"),
        &["1 key of database 5"],
    );
    shell.run("jq -c 'del(.db)' five | ratchet import --db 6");
    assert_eq!(shell.run("ratchet get b --db 6"), "2");
}

#[test]
fn a_file_that_alternates_between_databases_goes_in_large_batches_and_in_order() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    let line = |at| format!("{{\"key\":\"key\",\"value\":\"{at}\",\"db\":{}}}\n", at % 3);
    fs::write(cluster.sandbox.path("keys"), (0..4500).map(line).collect::<String>()).unwrap();
    shell.run("ratchet import keys");
    assert_eq!(shell.run(PLACES), "0 key 4497\n1 key 4498\n2 key 4499\n");
    assert!(cluster.node(1).status().last_index.counter < 10);
}

#[test]
fn a_bad_database_is_reported_before_anything_is_written() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    let good = "{\"key\":\"a\",\"value\":\"\",\"db\":1}\n".repeat(2000);
    for db in ["16", "\"3\""] {
        let bad = format!("{{\"key\":\"b\",\"value\":\"\",\"db\":{db}}}");
        fs::write(cluster.sandbox.path("keys"), good.clone() + &bad).unwrap();
        let words = ["line 2001", db, "`db`", "0 to 15", "nothing was imported"];
        assert_mentions(&shell.fail(2, "ratchet import keys"), &words);
    }
    assert_eq!(shell.run(PLACES), "");
}
