//! `?ttl=`, and the clocks behind it.

use std::time::{Duration, Instant, SystemTime};

use ratchet_harness::{Cluster, Node, Watcher, holds_for, wait_until};
use serde_json::{Value, json};

const A_DAY: i64 = 24 * 60 * 60;

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Returns how long after `start` the key was first found missing.
fn lifetime(node: &Node, key: &str, start: Instant) -> Duration {
    wait_until("the key expires", || node.get(key).status == 404);
    start.elapsed()
}

#[test]
fn expiry_is_a_delete_that_a_later_put_calls_off() {
    let cluster = Cluster::of(3).start();
    let node = cluster.settle().1[0];
    let start = Instant::now();
    for key in ["kept", "renewed", "brief"] {
        node.put(&format!("{key}?ttl=2s"), "").acknowledged();
    }
    node.put("kept", "").acknowledged();
    let index = node.put("renewed?ttl=1h", "").acknowledged();
    let left = humantime::parse_duration(node.get("renewed").header("ratchet-ttl")).unwrap();
    assert!(left > seconds(3500) && left < seconds(3601), "{left:?}");

    let (index, events) = Watcher::open(node.address, &format!("after={index}")).events();
    assert!(start.elapsed() > Duration::from_millis(1995));
    assert_eq!(events, [json!({ "key": "brief", "value": null, "index": index.to_string() })]);
    assert_eq!(["kept", "renewed", "brief"].map(|key| node.get(key).status), [200, 200, 404]);
    for ttl in
        ["0s", "30", "-1s", "", "18446744073709551615s1000ms", "18446744073+709551615s1000ms"]
    {
        node.put(&format!("kept?ttl={ttl}"), "").assert_problem(400, "invalid_parameter");
    }
}

#[test]
fn a_busy_counters_window_still_ends() {
    let cluster = Cluster::of(1).start();
    let incr = || cluster.node(1).post("/v1/incr/rate?ttl=1s").json::<Value>()["value"].take();
    wait_until("it counts", || incr() == 2);
    wait_until("it starts again", || incr() == 1);
}

#[test]
fn a_failover_does_not_restart_a_ttl_and_the_key_never_comes_back() {
    let cluster = Cluster::of(3).start();
    let (leader, followers) = cluster.settle();
    let start = Instant::now();
    leader.put("key?ttl=10s&durability=disk", "").acknowledged();
    holds_for(seconds(6), "the key is there", || leader.get("key").status == 200);
    leader.kill();
    let lifetime = lifetime(followers[0], "key", start);
    assert!(lifetime > Duration::from_millis(9990) && lifetime < seconds(15), "{lifetime:?}");

    cluster.kill_all();
    cluster.start_all();
    cluster.settle();
    cluster.nodes().iter().for_each(|node| _ = node.get("key").assert_not_found());
}

#[test]
fn a_leader_whose_clock_is_a_day_ahead_shows_in_status_and_expires_nothing_early() {
    let cluster = Cluster::of(3).shim().start();
    let (leader, followers) = cluster.settle();
    let start = Instant::now();
    leader.put("key?ttl=5s", "").acknowledged();
    leader.shim().offset_wall_clock(A_DAY);
    wait_until("a follower sees the offset", || {
        followers[0].status().members.iter().all(|member| {
            let expected = if member.id == leader.id { A_DAY as f64 * 1000.0 } else { 0.0 };
            member.clock_offset_ms.is_some_and(|offset| (offset - expected).abs() < 500.0)
        })
    });
    assert!(lifetime(leader, "key", start) > Duration::from_millis(4990));
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    assert!(leader.status().cluster_time_ms.abs_diff(now) < 60_000);
}

#[test]
fn deadlines_outlive_a_restart_of_every_node_one_of_them_with_a_wrong_clock() {
    let cluster = Cluster::of(3).shim().start();
    let node = cluster.node(1);
    node.put("lasting?ttl=1h", "").acknowledged();
    let puts: Vec<_> = (0..1000)
        .map(|at| json!({ "op": "put", "key": format!("brief/{at}"), "value": "", "ttl": "3s" }))
        .collect();
    node.txn(json!({ "then": puts })).acknowledged();
    cluster.terminate_all();
    node.shim().offset_wall_clock(A_DAY);
    cluster.start_all();
    cluster.settle();
    wait_until("all expire", || node.scan("prefix=brief/").json::<Value>()["items"] == json!([]));
    node.get("lasting").assert_value("");
}
