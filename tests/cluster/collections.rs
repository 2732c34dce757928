//! Collections outside the Redis protocol, and at their limits.

use ratchet_harness::{Cluster, Node, RedisConnection, Shell, Watcher, wait_until};
use serde_json::{Value, json};

use crate::assert_mentions;

const CONTENTS: &str = "ratchet export | jq -c 'del(.index) | .ttl |= (. != null)' | sha256sum";

/// One of each type in database 2, each too large for its head and for a line of an export.
fn fill(node: &Node) {
    let mut connection = node.redis();
    connection.call("SELECT 2; XGROUP CREATE stream workers 0 MKSTREAM");
    // A pipeline runs under the lock that leases need, and a debug build takes 0.4 ms for each of
    // these commands. So the pipelines are short, or a busy machine would see elections.
    for first in (0..2500).step_by(20) {
        let add = |it| {
            format!(
                "RPUSH list e{it}; SADD set e{it}; HSET hash e{it} {it}; ZADD zset -{it}.5 e{it}; XADD stream * n {it}"
            )
        };
        let replies = connection.call(&(first..first + 20).map(add).collect::<Vec<_>>().join(";"));
        assert!(!replies.contains("; -"), "{replies}");
    }
    connection.call(r#"XREADGROUP GROUP workers ann COUNT 1500 STREAMS stream >; SADD set "\xff\x00"; EXPIRE hash 9999"#);
}

#[test]
fn collections_travel_in_exports_and_backups() {
    let source = Cluster::of(1).redis().alone().start();
    fill(source.node(1));
    let shell = Shell::new(&source);
    let expected =
        shell.run(&format!("ratchet export -o dump 2>log; ratchet backup backup >log; {CONTENTS}"));
    let [dump, backup] = ["dump", "backup"].map(|it| source.sandbox.path(it));
    for (before, after) in [
        (format!("ratchet restore {backup:?} --data-dir node-1"), "true".into()),
        ("true".into(), format!("ratchet import {dump:?}; ratchet import {dump:?}")),
    ] {
        let target = Cluster::of(1).redis().build();
        let shell = Shell::new(&target);
        shell.run(&before);
        target.start_all();
        target.settle();
        shell.run(&after);
        assert_eq!(shell.run(CONTENTS), expected);
        let questions = "SELECT 2; LLEN list; SCARD set; ZRANK zset e7; XPENDING stream workers; XINFO GROUPS stream";
        assert_eq!(target.node(1).redis().call(questions), source.node(1).redis().call(questions));
    }
}

#[test]
fn a_collection_that_is_cut_short_or_out_of_order_is_not_imported() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    let entry = |id| format!(r#"{{"id":"{id}","fields":[["a","b"]]}}"#);
    for (rest, cause) in [
        (r#""list","more":true,"elements":["a"]"#.to_owned(), "cut short after 1 elements"),
        (r#""list","elements":[]"#.into(), "`elements` is empty"),
        (r#""zset","elements":[{"member":"a","score":1}]"#.into(), "in quotes"),
        (format!(r#""stream","elements":[{},{}]"#, entry("5-0"), entry("1-0")), "must rise"),
        (
            r#""stream","elements":[{"group":"g","consumer":"c","seen_at_ms":1}]"#.into(),
            "its group",
        ),
    ] {
        let lines = format!(r#"'{{"key":"first","value":"1"}}' '{{"key":"k","type":{rest}}}'"#);
        let error = shell.fail(2, &format!("printf '%s\\n' {lines} | ratchet import"));
        assert_mentions(&error, &[cause, "nothing was imported"]);
    }
    assert_eq!(shell.run("ratchet list --keys --all-types"), "");
}

#[test]
fn collections_travel_in_snapshots_and_outlive_the_parts_of_others() {
    let cluster = Cluster::of(3)
        .redis()
        .flag("--log-retention", "64KiB")
        .flag("--log-level", "debug")
        .start();
    let (leader, followers) = cluster.settle();
    followers[0].kill();
    fill(leader);
    leader
        .redis()
        .call("SELECT 2; COPY list copy; RENAME list moved; DEL copy; MOVE zset 3; SET set gone");
    leader.write_until_log_is_purged(|| {
        leader.put("filler?durability=disk", vec![fastrand::u8(..); 100_000]).acknowledged();
    });
    followers[0].start();
    cluster.settle();
    assert_mentions(&followers[0].log(), &["installed a snapshot"]);
    let questions =
        "SELECT 2; LRANGE moved 0 -1; HGETALL hash; XRANGE stream - +; SELECT 3; ZRANGE zset 0 -1";
    let answers = followers[0].redis().call(questions);
    assert!(answers == leader.redis().call(questions) && answers.matches("e2499").count() == 3);
}

#[test]
fn http_sees_a_collection_only_if_it_asks() {
    let cluster = Cluster::of(1).redis().start();
    let (node, mut redis) = (cluster.node(1), cluster.node(1).redis());
    let [mut plain, mut all] =
        ["prefix=", "prefix=&types=all"].map(|it| Watcher::open(node.address, it));
    redis.call(&format!("RPUSH jobs {}; SET text 1; GET text", vec!["job"; 1500].join(" ")));

    node.get("jobs").assert_problem(409, "wrong_type");
    node.post("/v1/incr/jobs").assert_problem(409, "wrong_type");
    let keys = |items: &[Value]| {
        items.iter().map(|it| json!([it["key"], it["type"], it["value"]])).collect::<Value>()
    };
    let listed = |query| keys(node.scan(query).json::<Value>()["items"].as_array().unwrap());
    let (text, jobs) = (json!(["text", null, "1"]), json!(["jobs", "list", null]));
    assert_eq!((listed("limit=1"), listed("types=all")), (json!([text]), json!([jobs, text])));
    assert_eq!(keys(&plain.events().1), json!([text]));
    assert_eq!(keys(&all.events().1)[0][0], "jobs");

    let page = |cursor: &str| {
        node.request("GET", &format!("/v1/elements/jobs?limit=1000&cursor={cursor}"), &[], ())
            .json::<Value>()
    };
    let (first, count) = (page(""), |page: &Value| page["elements"].as_array().unwrap().len());
    let last = page(first["cursor"].as_str().unwrap());
    assert_eq!((count(&first), count(&last), &last["cursor"]), (1000, 500, &Value::Null));

    node.put("jobs", "replaced").acknowledged();
    assert_eq!(redis.call("GET jobs; SADD brief 1; PEXPIRE brief 1"), "$8 replaced; :1; :1");
    wait_until("the set expires", || redis.call("SCARD brief") == ":0");
}

#[test]
fn what_is_past_a_limit_is_refused_within_a_bound_on_memory_and_changes_nothing() {
    let cluster = Cluster::of(1).redis().flag("--request-timeout", "10s").start();
    let (node, mut redis) = (cluster.node(1), cluster.node(1).redis());
    redis.call("SADD set a b; HSET hash a b; ZADD zset 1 a; SETRANGE text 4000000 x");
    let element = "x".repeat(4 << 20);
    for _ in 0..2 {
        redis.send(RedisConnection::encode(&["RPUSH", "list", &element])).unwrap();
        redis.reply().unwrap();
    }
    let before = node.peak_memory_bytes();
    for command in [
        "SRANDMEMBER set -9223372036854775807",
        "SRANDMEMBER set -1000000000",
        "HRANDFIELD hash -1000000000 WITHVALUES",
        "ZRANDMEMBER zset -1000000000 WITHSCORES",
        "SETBIT bits 4294967295 1",
        "BITFIELD bits SET u8 #100000000 1",
        "LCS text text",
        "LPOP list 2",
    ] {
        assert!(redis.call(command).starts_with("-ERR"), "{command}");
    }
    assert_eq!(redis.call("LLEN list; EXISTS bits"), ":2; :0");
    assert!(node.peak_memory_bytes() - before < 64 << 20);
}

#[test]
fn settings_that_would_promise_something_else_are_refused() {
    let cluster = Cluster::of(1).redis().start();
    let mut redis = cluster.node(1).redis();
    let reply =
        redis.call("CONFIG SET hash-max-ziplist-entries 7; CONFIG GET hash-max-listpack-entries");
    assert_eq!(reply, "+OK; *2 $25 hash-max-listpack-entries $1 7");
    for command in [
        "CONFIG SET maxmemory 1gb",
        "CONFIG SET maxmemory-policy allkeys-lru",
        "DUMP key",
        "DEBUG SLEEP 1",
        "REPLICAOF no one",
    ] {
        let reply = redis.call(command);
        assert!(reply.starts_with("-ERR") && reply.contains("Ratchet"), "{command}: {reply}");
    }
}
