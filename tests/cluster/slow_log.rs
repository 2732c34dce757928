//! `SLOWLOG` and `/v1/slowlog`

use std::time::Duration;

use ratchet_harness::{Cluster, Node};
use serde_json::{Value, json};

use crate::assert_mentions;

fn requests(node: &Node) -> Vec<Value> {
    let mut log: Value = node.request("GET", "/v1/slowlog", &[], ()).json();
    serde_json::from_value(log["requests"].take()).unwrap()
}

#[test]
fn a_slow_request_says_how_long_it_waited_for_the_disks_even_at_the_leader() {
    // A thread that is held up before it begins to wait misses that much of the fsync.
    const FSYNC_US: u64 = 200_000;
    let cluster = Cluster::of(3).redis().shim().alone().flag("--slowlog-threshold", "0s").start();
    let (leader, followers) = cluster.settle();
    cluster.nodes().iter().for_each(|it| it.shim().delay_fsync(Duration::from_micros(FSYNC_US)));
    for node in [leader, followers[0]] {
        let mut connection = node.redis();
        connection.call("INCR counter");
        assert_mentions(
            &connection.call("SLOWLOG GET 1"),
            &["$4 incr $7 counter", "us for durability)"],
        );
        node.put("key?durability=disk", "").acknowledged();
        connection.call("SET key value");

        let requests = requests(node);
        let words: Vec<_> = requests.iter().map(|it| it["words"].clone()).collect();
        let put = json!(["PUT", "/v1/kv/key?durability=disk"]);
        assert_eq!(words[..3], [json!(["set", "key", "value"]), put, json!(["incr", "counter"])]);
        assert_eq!(requests[0]["durability_wait_us"], 0);
        for request in &requests[1..3] {
            let [waited, total] =
                ["durability_wait_us", "duration_us"].map(|it| request[it].as_u64().unwrap());
            assert!((FSYNC_US / 2..=total).contains(&waited), "{request}");
        }
    }
}

#[test]
fn the_log_is_bounded_and_set_as_in_redis() {
    let cluster = Cluster::of(1).redis().flag("--slowlog-threshold", "1h").start();
    let mut connection = cluster.node(1).redis();
    assert_eq!(connection.call("SET key 1; SLOWLOG LEN"), "+OK; :0");
    connection
        .call("CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 2; CLIENT SETNAME worker");
    connection.call(&format!("GET a; GET {}; DEL{}", "k".repeat(130), " k".repeat(40)));
    let log = connection.call("SLOWLOG GET");
    assert_mentions(
        &log,
        &["*2 *6 :2", "... (10 more arguments)", "k... (2 more bytes)", "$6 worker"],
    );
    assert_mentions(&connection.call("CONFIG GET slowlog*"), &["than $1 0", "len $1 2"]);
    assert_mentions(&connection.call("CONFIG SET slowlog-max-len 99999"), &["between 0 and"]);
    assert_mentions(&connection.call("SLOWLOG GET -2"), &["-ERR count"]);
    let turn_off = "CONFIG SET slowlog-log-slower-than -1; SLOWLOG RESET; GET a; SLOWLOG LEN";
    assert_eq!(connection.call(turn_off), "+OK; +OK; $-1; :0");
}
