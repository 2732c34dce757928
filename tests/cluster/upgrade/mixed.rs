//! While the releases are mixed, every node gives the right answers, whichever release leads.
//!
//! No workload runs here, since `FLUSHDB` would delete its keys, and `DBSIZE` would count them.

use std::thread;

use ratchet_harness::{Cluster, Index, Node, Watcher, wait_until};
use serde_json::{Value, json};

use super::{
    assert_new_features_are_off, make_leader, start_on_the_first_release, three_nodes, upgrade,
};
use crate::assert_mentions;

const CONNECTIONS_PER_NODE: usize = 3;
const COMMANDS_PER_CONNECTION: usize = 20;

#[test]
fn under_a_leader_of_the_first_release() {
    let cluster = start_on_the_first_release(three_nodes());
    let (leader, followers) = cluster.settle();
    for follower in followers {
        upgrade(&cluster, follower);
        assert_right_answers(&cluster, leader);
        // The follower cannot make a walk over the keys and a write atomic.
        let replies = follower.redis().call("MULTI;DBSIZE;SET walked x;EXEC;GET walked");
        assert_mentions(&replies, &["upgrade every node", "; $-1"]);
    }
}

#[test]
fn under_an_upgraded_leader() {
    let cluster = start_on_the_first_release(three_nodes());
    let leader = cluster.node(1);
    for node in [leader, cluster.node(2)] {
        upgrade(&cluster, node);
        make_leader(&cluster, leader);
        assert_right_answers(&cluster, leader);
    }
}

fn assert_right_answers(cluster: &Cluster, leader: &Node) {
    assert_a_hot_counter_is_exact(cluster);
    assert_hot_appends_happen_once_or_are_refused(cluster);
    for node in cluster.nodes() {
        println!("through node {} ({:?}), led by node {}", node.id, node.release(), leader.id);
        let other = cluster.node(node.id % 3 + 1);
        assert_eq!(node.redis().call("FLUSHDB;DBSIZE"), "+OK; :0");
        assert_redis_strings(node);
        assert_redis_transactions(node, other);
        assert_redis_keyspace(node, other);
        assert_http(node);
    }
    assert_new_features_are_off(cluster);
    assert_eq!(cluster.settle().0.id, leader.id);
}

/// Sends one command over and over, through all nodes at once, and returns the replies.
fn hammer(cluster: &Cluster, command: &str) -> Vec<String> {
    let send = |node: &Node| {
        let mut redis = node.redis();
        (0..COMMANDS_PER_CONNECTION).map(|_| redis.call(command)).collect::<Vec<_>>()
    };
    thread::scope(|scope| {
        let nodes = cluster.nodes().iter().flat_map(|node| [node; CONNECTIONS_PER_NODE]);
        let senders: Vec<_> = nodes.map(|node| scope.spawn(move || send(node))).collect();
        senders.into_iter().flat_map(|sender| sender.join().unwrap()).collect()
    })
}

/// Expects the integers from 1 up, each once, in any order.
#[track_caller]
fn assert_count_up(replies: &[String]) {
    let number = |reply: &String| reply.strip_prefix(':').expect(reply).parse().unwrap();
    let mut numbers: Vec<usize> = replies.iter().map(number).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(1..=replies.len()));
}

fn assert_a_hot_counter_is_exact(cluster: &Cluster) {
    let replies = hammer(cluster, "INCR hot");
    assert_count_up(&replies);
    for node in cluster.nodes() {
        node.get("hot").assert_value(replies.len().to_string());
    }
}

/// An upgraded follower works such a write out itself if the leader is of the first release, and
/// gives up after too many conflicts.
fn assert_hot_appends_happen_once_or_are_refused(cluster: &Cluster) {
    let replies = hammer(cluster, "APPEND trail x").into_iter();
    let (refused, done): (Vec<_>, Vec<_>) = replies.partition(|it| it.starts_with("-TRYAGAIN"));
    println!("{} appends to a hot key were done, and {} refused", done.len(), refused.len());
    assert_count_up(&done);
    for node in cluster.nodes() {
        node.get("trail").assert_value("x".repeat(done.len()));
    }
}

fn assert_redis_strings(node: &Node) {
    let mut redis = node.redis();
    for (commands, expected) in [
        ("SET lock mine NX PX 600000", "+OK"),
        ("SET lock yours NX PX 600000", "$-1"),
        ("GETSET a one", "$-1"),
        ("GETSET a two", "$3 one"),
        ("APPEND a !", ":4"),
        ("RENAME lock held", "+OK"),
        ("RENAME lock held", "-ERR no such key"),
        ("MGET a lock held", "*3 $4 two! $-1 $4 mine"),
        ("SET b 1;INCR b;APPEND b 0;RENAME b c;GETDEL c", "+OK; :2; :2; +OK; $2 20"),
        ("SET brief x NX PX 50", "+OK"),
    ] {
        assert_eq!(redis.call(commands), expected, "{commands}");
    }
    let millis_left: u64 = redis.call("PTTL held")[1..].parse().unwrap();
    assert!((500_000..=601_000).contains(&millis_left), "{millis_left}");
    wait_until("the key expires", || redis.call("GET brief") == "$-1");
}

fn assert_redis_transactions(node: &Node, other: &Node) {
    let (mut redis, transaction) = (node.redis(), "MULTI;INCR n;GET a;EXEC");
    assert_eq!(redis.call("WATCH a n"), "+OK");
    assert_eq!(redis.call(transaction), "+OK; +QUEUED; +QUEUED; *2 :1 $4 two!");
    assert_eq!(redis.call("WATCH a n"), "+OK");
    assert_eq!(other.redis().call("GETSET a three"), "$4 two!");
    assert_eq!(redis.call(transaction), "+OK; +QUEUED; +QUEUED; *-1");
    assert_eq!(redis.call("MGET a n"), "*2 $5 three $1 1");
}

fn assert_redis_keyspace(node: &Node, other: &Node) {
    let mut redis = node.redis();
    assert_eq!(redis.call("KEYS *"), "*3 $1 a $4 held $1 n");
    assert_eq!(redis.call("KEYS h?l*;DBSIZE"), "*1 $4 held; :3");
    assert_eq!(redis.call("FLUSHDB;DBSIZE;KEYS *"), "+OK; :0; *0");
    assert_eq!(other.redis().call("DBSIZE;GET a"), ":0; $-1");
}

fn assert_http(node: &Node) {
    let mut watcher = Watcher::open(node.address, "prefix=in/");
    let txn = json!({
        "if": [{ "key": "in/a", "exists": false }],
        "then": [{ "op": "put", "key": "in/a", "value": "40" }],
        "else": [{ "op": "get", "key": "in/a" }],
    });
    let put_at = node.txn(txn.clone()).acknowledged();
    let refused: Value = node.txn(txn).json();
    assert_eq!(
        (&refused["succeeded"], &refused["results"][0]["value"]),
        (&json!(false), &json!("40"))
    );
    let counted = node.post("/v1/incr/in/a?by=2");
    assert_eq!(counted.json::<Value>()["value"], 42);

    let item =
        |value, index: Index| json!({ "key": "in/a", "value": value, "index": index.to_string() });
    let counted_at = counted.acknowledged();
    assert_eq!(node.scan("").json::<Value>()["items"], json!([item("42", counted_at)]));
    assert_eq!(watcher.events(), (put_at, vec![item("40", put_at)]));
    assert_eq!(watcher.events(), (counted_at, vec![item("42", counted_at)]));
}
