//! `/v1/writes` and `/v1/sync`

use ratchet_harness::Node;
use serde_json::Value;

use crate::{is_durable, lazy_cluster, without_the_timer};

fn state(node: &Node, target: impl std::fmt::Display) -> Value {
    node.request("GET", &format!("/v1/writes/{target}"), &[], ()).json::<Value>()["state"].take()
}

#[test]
fn asking_does_not_hurry_a_write_but_waiting_and_syncing_do() {
    let cluster = lazy_cluster(3);
    let (leader, followers) = cluster.settle();
    without_the_timer(|| {
        let index = leader.put("key", "").acknowledged();
        assert_eq!([state(leader, index), state(followers[0], index)], ["pending"; 2]);
        assert_eq!(state(followers[0], format!("{index}?wait=10s")), "durable");

        let index = leader.put("key", "").acknowledged();
        assert_eq!(followers[1].post("/v1/sync").acknowledged(), index);
        assert!(is_durable(leader, index));
    });
    leader.request("GET", "/v1/writes/1-999", &[], ()).assert_problem(400, "unknown_index");
    leader.request("GET", "/v1/writes/latest", &[], ()).assert_problem(400, "invalid_parameter");
}

#[test]
fn the_tail_of_a_dead_leader_reports_as_lost() {
    let cluster = lazy_cluster(3);
    let (leader, followers) = cluster.settle();
    let kept = leader.put("key?durability=disk", "").acknowledged();
    let lost = leader.put("key", "").acknowledged();
    leader.kill();
    assert_eq!(state(followers[0], format!("{lost}?wait=15s")), "lost");
    assert_eq!(state(followers[0], format!("{kept}?wait=15s")), "durable");
    followers[1].post(&format!("/v1/sync?after={lost}")).assert_problem(410, "write_lost");
    assert!(followers[1].post(&format!("/v1/sync?after={kept}")).acknowledged() > lost);
}
