//! Libraries of functions belong to the cluster, like its keys.

use ratchet_harness::Cluster;

use super::scripts::send;
use crate::assert_mentions;

fn library(name: &str, function: &str, result: &str) -> String {
    format!(
        "#!lua name={name}\nredis.register_function('{function}', function(keys) return {result} end)"
    )
}

#[test]
fn a_library_is_on_every_node_and_outlives_a_restart_of_all() {
    let cluster = Cluster::of(3).redis().start();
    let code = library("counters", "count", "redis.call('incr', keys[1])");
    assert_eq!(
        send(&mut cluster.settle().1[0].redis(), &["FUNCTION", "LOAD", &code]),
        "$8 counters"
    );
    cluster.kill_all();
    cluster.start_all();
    cluster.settle();
    for (count, node) in (1..).zip(cluster.nodes()) {
        assert_eq!(node.redis().call("FCALL count 1 key"), format!(":{count}"));
        assert_mentions(&node.redis().call("FUNCTION LIST WITHCODE"), &["counters", "incr"]);
    }
}

#[test]
fn a_load_or_a_restore_that_fails_changes_nothing() {
    let cluster = Cluster::of(1).redis().start();
    let connection = &mut cluster.node(1).redis();
    for (name, function) in [("one", "first"), ("two", "second")] {
        send(connection, &["FUNCTION", "LOAD", &library(name, function, "1")]);
    }
    connection.send("FUNCTION DUMP\r\n").unwrap();
    let ratchet_harness::RedisValue::Bulk(dump) = connection.value().unwrap() else { panic!() };
    let restore = |connection: &mut ratchet_harness::RedisConnection, dump: &[u8], policy: &str| {
        let words = [b"FUNCTION", b"RESTORE" as &[u8], dump, policy.as_bytes()];
        connection.send(ratchet_harness::RedisConnection::encode(&words)).unwrap();
        connection.reply().unwrap()
    };
    for (code, error) in [
        (library("one", "SECOND", "2"), "Function SECOND already exists"),
        (library("one", "first", "2 +"), "Error compiling"),
        ("#!lua name=one\nwhile true do end".into(), "timeout"),
    ] {
        assert_mentions(&send(connection, &["FUNCTION", "LOAD", "REPLACE", &code]), &[error]);
    }
    assert_mentions(&restore(connection, &dump, "APPEND"), &["already exists"]);
    assert_mentions(&restore(connection, &dump[1..], "FLUSH"), &["checksum"]);
    assert_eq!(connection.call("FCALL first 0; FCALL second 0"), ":1; :1");

    send(connection, &["FUNCTION", "LOAD", "REPLACE", &library("one", "third", "3")]);
    assert_eq!(connection.call("FCALL third 0; FCALL first 0"), ":3; -ERR Function not found");
    assert_eq!(restore(connection, &dump, "FLUSH"), "+OK");
    assert_eq!(connection.call("FCALL first 0; FCALL third 0"), ":1; -ERR Function not found");
}
