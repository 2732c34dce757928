//! A leader that has lost its majority stops acting as one, whether or not anyone tells it.

use crate::lazy_cluster;
use crate::support::{Cluster, RawConnection, wait_until};

#[test]
fn a_cut_off_leader_stops_acknowledging_and_its_tail_reports_as_lost() {
    let cluster = lazy_cluster(3);
    let (deposed, majority) = cluster.settle();
    deposed.put("key", "old").acknowledged();
    deposed.get("key").assert_value("old");
    let lost = deposed.put("lost", "value").acknowledged();

    cluster.isolate(deposed);
    wait_until("the majority elects a leader", || {
        let mut leaders = majority.iter().filter_map(|node| node.status().leader);
        leaders.any(|leader| leader != deposed.id)
    });
    let requests = [
        RawConnection::put(deposed.address, "refused", "value"),
        RawConnection::get(deposed.address, "key"),
        RawConnection::get(deposed.address, "key?consistency=linearizable"),
    ];
    let (leader, _) = cluster.settle_among(&majority);
    leader.put("key", "new").acknowledged();
    leader.get("key").assert_value("new");
    for mut request in requests {
        request.reply().assert_unavailable();
    }

    cluster.heal_all();
    cluster.settle();
    for node in cluster.nodes() {
        node.get("key").assert_value("new");
        node.get("refused").assert_not_found();
        node.get("lost").assert_not_found();
        let reply = node.get(&format!("lost?after={lost}"));
        reply.assert_problem(410, "write_lost");
    }
}

#[test]
fn a_leader_that_wakes_deposed_serves_no_old_value() {
    let cluster = Cluster::of(3).start();
    let (deposed, majority) = cluster.settle();
    deposed.put("key", "old").acknowledged();
    deposed.get("key").assert_value("old");

    deposed.pause();
    let (leader, _) = cluster.settle_among(&majority);
    leader.put("key", "new").acknowledged();
    leader.get("key").assert_value("new");

    // It wakes to a waiting read and no news, so that only its own clock can save it.
    cluster.isolate(deposed);
    let mut read = RawConnection::get(deposed.address, "key");
    deposed.resume();
    assert!(!deposed.status().active);
    cluster.heal_all();
    read.reply().assert_value("new");
}
