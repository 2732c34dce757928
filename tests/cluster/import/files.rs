//! `ratchet export`, and `ratchet import` of a file.

use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use ratchet_harness::{Cluster, Etcd, Shell, wait_until};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{assert_mentions, lazy_cluster};

/// Prints a line for each key, with nothing that an import changes.
const CONTENTS: &str = "ratchet export | jq -c 'del(.index) | .ttl |= (. != null)'";

fn lines(count: usize) -> String {
    (0..count).map(|at| format!("{{\"key\":\"key/{at}\",\"value\":\"{at}\"}}\n")).collect()
}

#[test]
fn an_export_imports_whole_and_is_durable_when_the_command_returns() {
    let cluster = lazy_cluster(3);
    let shell = Shell::new(&cluster);
    fs::write(cluster.sandbox.path("keys"), lines(6000)).unwrap();
    assert_mentions(&shell.run("ratchet import keys"), &["6000 keys"]);
    cluster.kill_all();
    cluster.start_all();
    cluster.settle();
    shell.run(r"ratchet put $'\xff' '' --ttl 1h; head -c 1M /dev/urandom | ratchet put large");
    let before = shell.run(CONTENTS);
    assert_eq!(before.lines().count(), 6002);
    shell.run("ratchet export -o dump");

    cluster.kill_all();
    cluster.nodes().iter().for_each(|node| fs::remove_dir_all(&node.data_dir).unwrap());
    cluster.start_all();
    cluster.settle();
    assert_eq!(shell.run("cat dump | ratchet import --json | jq .keys"), "6002\n");
    assert!(shell.run(CONTENTS) == before);
    shell.run(
        "ratchet delete --prefix key/; ratchet delete large; jq --slurp . dump | ratchet import",
    );
    assert!(shell.run(CONTENTS) == before);
    assert_eq!(shell.run("ratchet export --prefix key/599 | wc -l"), "11\n");
    shell.fail(2, "ratchet delete --prefix ''");
    let rest = shell.run("ratchet delete --prefix key/; ratchet list --keys");
    assert_eq!(rest, "deleted 6000 keys\nlarge\n\\xff\n");
}

#[test]
fn a_bad_line_at_the_end_is_reported_before_anything_is_written() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    fs::write(cluster.sandbox.path("keys"), lines(3000) + "{\"key\":\"cut sho").unwrap();
    for script in ["ratchet import keys", "ratchet import <(cat keys)"] {
        assert_mentions(&shell.fail(2, script), &["line 3001", "EOF", "nothing was imported"]);
    }
    assert_eq!(
        shell.run("head -n 3000 keys | ratchet import --dry-run"),
        "would import 3000 keys\n"
    );
    assert_eq!(cluster.node(1).status().last_index.counter, 0);
}

#[test]
fn an_export_that_fails_or_is_stopped_leaves_the_last_one_and_no_draft() {
    let cluster = Cluster::of(1).start();
    let (shell, files) = (Shell::new(&cluster), "ls -A out; cat out/dump");
    cluster.node(1).pause();
    let mut export =
        shell.spawn("mkdir out; echo last > out/dump; exec ratchet export -o out/dump");
    wait_until("there is a draft", || {
        fs::read_dir(cluster.sandbox.path("out")).is_ok_and(|it| it.count() == 2)
    });
    export.0.signal(Signal::TERM);
    export.exits_with(4);
    assert_eq!(shell.run(files), "dump\nlast\n");
    cluster.node(1).kill();
    shell.fail(4, "ratchet export -o out/dump");
    assert_eq!(shell.run(files), "dump\nlast\n");
}

#[test]
fn the_keys_of_a_real_etcd_import_whole_however_the_file_was_saved() {
    let cluster = Cluster::of(1).start();
    let (etcd, mut shell) = (Etcd::start(&cluster.sandbox), Shell::new(&cluster));
    shell.variables.push(("ETCDCTL_ENDPOINTS", etcd.client.url("")));
    let mut pairs: Vec<(Vec<u8>, Vec<u8>)> = vec![
        (b"/registry//a/../b".into(), "é\r\n\"".into()),
        (b"\xff\0".into(), (0..=255).collect()),
        (b"empty".into(), Vec::new()),
        (b"large".into(), vec![7; 200_000]),
    ];
    pairs.extend((0..1500).map(|at| (format!("many/{at}").into(), at.to_string().into())));
    let base64 = |bytes: &[u8]| BASE64_STANDARD.encode(bytes);
    for chunk in pairs.chunks(100) {
        let put = |(key, value): &(Vec<_>, Vec<_>)| json!({ "request_put": { "key": base64(key), "value": base64(value) } });
        let body = json!({ "success": Value::from_iter(chunk.iter().map(put)) }).to_string();
        assert_eq!(etcd.client.request("POST", "/v3/kv/txn", &[], body).status, 200);
    }
    shell.run("etcdctl put leased 1 --lease $(etcdctl lease grant 600 | cut -d ' ' -f 2)");
    pairs.push((b"leased".into(), b"1".into()));
    pairs.sort();
    let expected: String =
        pairs.iter().map(|(key, value)| format!("{} {}\n", base64(key), base64(value))).collect();
    let stored = r#"ratchet export | jq -r '"\(.key_base64 // (.key | @base64)) \(.value_base64 // (.value | @base64))"'"#;

    let warning =
        shell.fail(0, "etcdctl get --prefix '' -w json > etcd.json; ratchet import etcd.json");
    assert_mentions(&warning, &["1 key had a lease", "--leased-ttl"]);
    assert!(shell.run(stored) == expected);
    let windows =
        r"jq -S . etcd.json | sed 's/$/\r/' | iconv -t UTF-16 | ratchet import --leased-ttl 1h";
    assert_mentions(&shell.run(windows), &["1505 keys"]);
    assert!(shell.run(stored) == expected);
    assert_eq!(shell.run("ratchet export | jq -r 'select(.ttl).key'"), "leased\n");
    let partial = "etcdctl get --prefix '' --limit 5 -w json | ratchet import";
    assert_mentions(&shell.fail(2, partial), &["--limit"]);
}

#[test]
fn a_cursor_is_refused_by_a_collection_of_another_type() {
    let cluster = Cluster::of(1).redis().start();
    let node = cluster.node(1);
    node.redis().call("RPUSH list a b; SADD set a b; HSET hash a 1 b 2; XADD stream 1 a b");
    let page = |key: &str, cursor: &str| {
        node.request("GET", &format!("/v1/elements/{key}?limit=1&cursor={cursor}"), &[], ())
    };
    let keys = ["list", "set", "hash", "stream"];
    for origin in keys {
        let first = page(origin, "").json::<Value>();
        let cursor = first["cursor"].as_str().unwrap();
        assert_ne!(page(origin, cursor).json::<Value>()["elements"], first["elements"]);
        for other in keys.into_iter().filter(|&it| it != origin) {
            page(other, cursor).assert_problem(400, "invalid_parameter");
        }
    }
}
