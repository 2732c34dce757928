//! `--db` and `RATCHET_DB`

use ratchet_harness::{Cluster, Shell};

use crate::assert_mentions;

#[test]
fn the_key_commands_use_the_database_of_the_flag_or_else_of_the_variable() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    shell.run(
        r#"ratchet put key zero
        ratchet --db 4 put key four
        export RATCHET_DB=4
        ratchet put key five --db 5
        ratchet incr count
        ratchet txn '{"then": [{"op": "put", "key": "old/1", "value": ""}]}'
        ratchet sync --db 4"#,
    );
    let values = "export RATCHET_DB=4
        ratchet get key; ratchet get key --db 0; ratchet --db 5 get key; RATCHET_DB= ratchet get key";
    assert_eq!(shell.run(values), "fourzerofivezero");
    assert_eq!(shell.run("ratchet list --keys --db 4"), "count\nkey\nold/1\n");
    let first = shell.run("ratchet watch --db 5 --after 0-0 --json | head -n 1 | jq -r .value");
    assert_eq!(first, "five\n");

    shell.run("ratchet delete key --db 4; ratchet delete --prefix old/ --db 4");
    let locked = shell.run("ratchet lock --db 4 lock -- ratchet list --keys --db 4");
    assert_eq!(locked, "count\nlock\n");
    assert_eq!(shell.run("ratchet list --keys"), "key\n");
}

#[test]
fn a_database_that_does_not_exist_or_makes_no_sense_is_refused() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    for (script, words) in [
        ("ratchet get key --db 16", ["--db", "0 to 15"]),
        ("ratchet get key --db -1", ["--db", "0 to 15"]),
        ("RATCHET_DB=cache ratchet get key", ["RATCHET_DB", "0 to 15"]),
        ("ratchet causal put key value --db 1", ["--db", "no database"]),
        ("RATCHET_DB=1 ratchet causal put key value", ["RATCHET_DB", "no database"]),
        ("ratchet backup file --db 0", ["--db", "every database"]),
        ("RATCHET_DB=1 ratchet --db 1 status", ["--db", "whole cluster"]),
        ("ratchet members list --db 1", ["--db", "every database"]),
        ("ratchet serve --data-dir data --db 1", ["--db", "client commands"]),
    ] {
        assert_mentions(&shell.fail(2, script), &words);
    }
    shell.fail(1, "RATCHET_DB=0 ratchet causal get key");
    let cluster_wide = "export RATCHET_DB=1; ratchet status; ratchet members; ratchet backup file";
    assert_mentions(&shell.run(cluster_wide), &["ENDPOINT", "ADDRESS"]);
}
