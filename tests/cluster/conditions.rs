//! `If-Match`, `If-None-Match` and counters.

use std::thread;

use ratchet_harness::{Cluster, Reply};
use serde_json::Value;

use crate::{is_durable, lazy_cluster, without_the_timer};

fn count(reply: Reply) -> i64 {
    reply.json::<Value>()["value"].as_i64().unwrap_or_else(|| panic!("{reply:?}"))
}

#[test]
fn a_conditional_write_happens_only_on_the_version_that_it_names() {
    let cluster = Cluster::of(3).start();
    let node = cluster.settle().1[0];
    let put = |header, value| node.request("PUT", "/v1/kv/key", &[header], value);
    let delete = |header| node.request("DELETE", "/v1/kv/key", &[header], ());

    put(("If-Match", "*"), "none").assert_problem(412, "condition_failed");
    let first = format!("\"{}\"", put(("If-None-Match", "*"), "first").acknowledged());
    put(("If-None-Match", "*"), "again").assert_problem(412, "condition_failed");
    let second = format!("\"{}\"", put(("If-Match", &first), "second").acknowledged());
    put(("If-Match", &first), "stale").assert_problem(412, "condition_failed");
    delete(("If-Match", &first)).assert_problem(412, "condition_failed");
    node.get("key").assert_value("second");
    delete(("If-Match", &second)).acknowledged();
    put(("If-Match", &second), "gone").assert_problem(412, "condition_failed");
}

#[test]
fn a_refusal_that_depends_on_a_write_makes_it_durable() {
    let cluster = lazy_cluster(3);
    let (leader, _) = cluster.settle();
    without_the_timer(|| {
        let index = leader.put("key", "text").acknowledged();
        let reply =
            leader.request("PUT", "/v1/kv/key?durability=memory", &[("If-None-Match", "*")], "");
        reply.assert_problem(412, "condition_failed");
        assert!(is_durable(leader, index));

        let index = leader.put("key", "more text").acknowledged();
        leader.post("/v1/incr/key?durability=memory").assert_problem(409, "not_an_integer");
        assert!(is_durable(leader, index));
    });
}

#[test]
fn increments_through_every_node_each_count_once() {
    let cluster = Cluster::of(3).start();
    let mut counts: Vec<_> = thread::scope(|scope| {
        let clients = cluster
            .nodes()
            .iter()
            .flat_map(|node| [node; 2])
            .map(|node| scope.spawn(|| [(); 50].map(|()| count(node.post("/v1/incr/hits")))));
        clients.collect::<Vec<_>>().into_iter().flat_map(|it| it.join().unwrap()).collect()
    });
    counts.sort_unstable();
    assert_eq!(counts, Vec::from_iter(1..=300));
    cluster.node(2).get("hits").assert_value("300");
}

#[test]
fn a_counter_is_decimal_text_within_64_bits() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    assert_eq!(count(node.post("/v1/incr/n?by=-5")), -5);
    node.put("n", i64::MAX.to_string()).acknowledged();
    node.post("/v1/incr/n").assert_problem(409, "overflow");
    for by in ["1.5", "", "9223372036854775808"] {
        node.post(&format!("/v1/incr/n?by={by}")).assert_problem(400, "invalid_parameter");
    }
    node.request("POST", "/v1/incr/n", &[], "by=-1").assert_problem(400, "invalid_body");
    node.get("n").assert_value(i64::MAX.to_string());
    for text in ["", "1\n", "1.0", "+1"] {
        node.put("n", text).acknowledged();
        node.post("/v1/incr/n").assert_problem(409, "not_an_integer");
    }
}

#[test]
fn a_forwarded_increment_whose_reply_is_dropped_is_never_applied_twice() {
    let cluster = Cluster::of(3).start();
    let (leader, followers) = cluster.settle();
    cluster.cut(leader, followers[0]);
    followers[0].post("/v1/incr/hits").assert_problem(504, "outcome_unknown");
    cluster.heal_all();
    cluster.settle();
    assert_eq!(count(followers[0].post("/v1/incr/hits?by=10")), 11);
}
