//! Many deadlines, many deletes and heavy writers. `scripts/stress` measures the same loads.

use std::time::Duration;
use std::{fs, iter};

use ratchet_harness::{Cluster, Node, RedisConnection, Watcher, wait_past_pause_until, wait_until};
use serde_json::{Value, json};

use crate::causal::{send, succeed};

/// A node pauses for up to this long between passes that give back space. A pass that starts among the
/// deletes leaves the later ones to the next pass.
const LONGEST_PAUSE: Duration = Duration::from_secs(20);

/// Sends the commands in pipelines, and expects this reply to each.
fn send_all(node: &Node, commands: impl Iterator<Item = Vec<u8>>, reply: &str) {
    let (mut connection, commands) = (node.redis(), commands.collect::<Vec<_>>());
    for pipeline in commands.chunks(500) {
        connection.send(pipeline.concat()).unwrap();
        pipeline.iter().for_each(|_| assert_eq!(connection.reply().unwrap(), reply));
    }
}

fn megabytes(node: &Node, database: &str) -> u64 {
    let files = fs::read_dir(node.data_dir.join(database)).unwrap().flatten();
    files.filter_map(|file| Some(file.metadata().ok()?.len())).sum::<u64>() / 1_000_000
}

fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::new().fill(&mut bytes);
    bytes
}

#[test]
fn no_interface_shows_an_overdue_key_that_the_sweep_has_yet_to_reach() {
    let cluster = Cluster::of(3).redis().start();
    let (leader, followers) = cluster.settle();
    let (follower, deadline) = (followers[0], leader.status().cluster_time_ms + 8000);
    let set =
        |key: &str, at: u64| RedisConnection::encode(&["SET", key, "1", "PXAT", &at.to_string()]);
    // The sweep goes by deadline, so it comes to the keys under test after all of the backlog.
    let late =
        ["get", "eventual", "scan", "lock", "counter", "redis"].map(|it| format!("late/{it}"));
    send_all(leader, late.iter().map(|key| set(key, deadline + 1)), "+OK");
    send_all(leader, iter::once(set("last", deadline + 2)), "+OK");
    let mut watcher = Watcher::open(leader.address, "prefix=last");
    send_all(leader, (0..60_000).map(|number| set(&format!("backlog/{number}"), deadline)), "+OK");
    wait_until("they are overdue", || follower.status().cluster_time_ms > deadline + 1);

    follower.get("late/eventual?consistency=eventual").assert_not_found();
    follower.get("late/get").assert_not_found();
    follower.request("PUT", "/v1/kv/late/lock", &[("If-None-Match", "*")], "").acknowledged();
    assert_eq!(follower.post("/v1/incr/late/counter").json::<Value>()["value"], 1);
    assert_eq!(follower.redis().call("MGET late/redis late/counter"), "*2 $-1 $1 1");
    for query in ["prefix=late/s&consistency=eventual", "prefix=late/s"] {
        assert_eq!(follower.scan(query).json::<Value>()["items"], json!([]));
    }

    // Nobody asks for this key, so only the sweep deletes it.
    assert_eq!(watcher.events().1[0]["value"], Value::Null);
    wait_until("no lag is left", || leader.metric("ratchet_expiry_lag_seconds") == 0.0);
    assert_eq!(follower.redis().call("DBSIZE"), ":2");
}

#[test]
fn the_space_of_deleted_values_comes_back_while_the_node_runs() {
    let cluster = Cluster::of(1).redis().start();
    let node = cluster.node(1);
    let keys = || (0..6000).map(|number| format!("key/{number}").into_bytes());
    send_all(
        node,
        keys().map(|key| RedisConnection::encode(&[&b"SET"[..], &key, &noise(10_000)])),
        "+OK",
    );
    // A running node may keep most of the values in memory and in the log. A stop puts into tables the
    // writes that are applied, and a scan waits until all writes in its range are.
    assert_eq!(node.scan("prefix=key/&limit=1").status, 200);
    node.terminate();
    let stored = megabytes(node, "state-1");
    assert!(stored >= 60, "{stored} MB");
    node.start();
    cluster.settle();

    send_all(node, keys().map(|key| RedisConnection::encode(&[&b"DEL"[..], &key])), ":1");
    wait_past_pause_until(LONGEST_PAUSE, "the space is back", || megabytes(node, "state-1") < 5);
}

#[test]
fn so_does_the_space_of_deleted_causal_values() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    let keys = || (0..40).map(|number| format!("key/{number}"));
    keys().for_each(|key| _ = succeed(send(node, "PUT", &key, None, &noise(1 << 20))));
    wait_until("the values are in tables", || megabytes(node, "causal") > 15);

    for key in keys() {
        let found = succeed(send(node, "GET", &key, None, b""));
        succeed(send(node, "DELETE", &key, found["context"].as_str(), b""));
    }
    wait_past_pause_until(LONGEST_PAUSE, "the space is back", || megabytes(node, "causal") < 5);
}

#[test]
fn large_writes_wait_for_a_slow_follower_that_keeps_its_lease_and_small_ones_pass_them() {
    let cluster = Cluster::of(3).shim().alone().flag("--request-timeout", "1s");
    let cluster = cluster.flag("--mark-out-timeout", "8s").flag("--removal-timeout", "16s").start();
    let (leader, followers) = cluster.settle();
    followers[0].shim().delay_fsync(Duration::from_secs(60));

    // A window is at most 8 MiB. Without it, the leader would take 32.
    let value = noise(2 << 20);
    let taken = (0..5).take_while(|_| leader.put("large", &value).status == 200).count();
    assert!((1..=4).contains(&taken), "{taken}");
    followers[1].put("large", &value).assert_unavailable();
    leader.put("small?durability=disk", "value").acknowledged();

    followers[0].shim().delay_fsync(Duration::ZERO);
    leader.get("small").assert_value("value");
    leader.put("large", &value).acknowledged();
    for node in cluster.nodes() {
        assert_eq!(node.metric("ratchet_lease_lapses_total"), 0.0, "node {}", node.id);
    }
}

#[test]
fn a_lease_that_lapses_is_counted() {
    let cluster = Cluster::of(3).start();
    let (leader, followers) = cluster.settle();
    cluster.isolate(followers[0]);
    wait_until("it lapses", || followers[0].metric("ratchet_lease_lapses_total") == 1.0);
    assert_eq!(leader.metric("ratchet_lease_lapses_total"), 0.0);
}
