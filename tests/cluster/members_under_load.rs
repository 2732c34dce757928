//! Members change under load and faults, judged by the history checker.

use std::thread;
use std::time::Duration;

use ratchet_checker::check_nothing_lost;
use ratchet_harness::nemesis::judge;
use ratchet_harness::{Builder, Cluster, Node, Workload, wait_until};
use serde_json::{Value, json};

use crate::members::{order, roll};

fn three_and_three_spares() -> Builder {
    let builder = Cluster::of(3).spares(3).flag("--flush-interval", "50ms");
    builder.flag("--log-retention", "8KiB").flag("--request-timeout", "1s")
}

/// As an operator does: an order that did not finish is given again.
#[track_caller]
fn insist(node: &Node, method: &str, path: &str, body: Value) {
    wait_until(path, || {
        let reply = order(node, method, path, body.clone());
        assert!(matches!(reply.status, 200 | 503 | 504), "{reply:?}");
        reply.status == 200
    });
}

#[test]
fn every_founder_is_replaced_and_no_write_is_lost() {
    let cluster = three_and_three_spares().start();
    let history = Workload::record(&cluster, 1, |workload| {
        cluster.start_all();
        cluster.settle();
        let [four, five, six] = [4, 5, 6].map(|id| cluster.node(id));
        for (method, path, body, leaving) in [
            ("PATCH", "/v1/members/4", json!({ "voter": true }), None),
            ("PUT", "/v1/leader", json!({ "leader": 1 }), None),
            ("DELETE", "/v1/members/1", json!(null), Some(1)),
            ("PUT", "/v1/leader", json!({ "leader": 2 }), None),
            ("PATCH", "/v1/members/5", json!({ "replaces": 2 }), Some(2)),
            ("PATCH", "/v1/members/3", json!({ "voter": false }), None),
            ("PATCH", "/v1/members/6", json!({ "voter": true }), None),
            ("DELETE", "/v1/members/3", json!(null), Some(3)),
        ] {
            insist(five, method, path, body);
            leaving.into_iter().for_each(|id| cluster.node(id).wait_for_clean_exit());
            workload.assert_served_by(&[four, five, six]);
            thread::sleep(Duration::from_millis(300));
        }
    });
    assert_eq!(roll(cluster.node(6)), (vec![4, 5, 6], vec![]));
    judge(&history).unwrap();
    check_nothing_lost(&history).unwrap();
}

#[test]
fn the_leader_dies_in_the_middle_of_changes() {
    // Slow disks stretch a change, so that the deaths fall between its steps.
    let cluster = three_and_three_spares().shim().start();
    let history = Workload::record(&cluster, 2, |workload| {
        cluster.start_all();
        for (new, delay_ms) in [(4, 120), (5, 240), (6, 360)] {
            let (leader, _) = cluster.settle();
            let (new, old) = (cluster.node(new), cluster.node(new - 3));
            cluster.nodes().iter().for_each(|it| it.shim().delay_fsync(Duration::from_millis(80)));
            let (path, body) = (format!("/v1/members/{}", new.id), json!({ "replaces": old.id }));
            thread::scope(|scope| {
                scope.spawn(|| insist(new, "PATCH", &path, body));
                thread::sleep(Duration::from_millis(delay_ms));
                leader.kill();
                cluster.nodes().iter().for_each(|it| it.shim().delay_fsync(Duration::ZERO));
                leader.launch(leader.command(&[]));
            });
            old.wait_for_clean_exit();
            workload.assert_served_by(&cluster.started());
        }
    });
    assert_eq!(roll(cluster.node(6)), (vec![4, 5, 6], vec![]));
    judge(&history).unwrap();
}
