//! A leader that has lost its majority stops acting as one, whether or not anyone tells it.

use crate::active_set::counts_in;
use crate::lazy_cluster;
use crate::members::order;
use std::time::Duration;

use ratchet_harness::{Cluster, RawConnection, holds_for, wait_until};
use serde_json::json;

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

#[test]
fn a_leader_without_a_majority_does_not_keep_one_from_forming() {
    let cluster = Cluster::of(5).start();
    let (deposed, followers) = cluster.settle();
    let (dead, majority) = (followers[0], &followers[1..]);
    dead.kill();
    // It still reaches one follower, whose vote the other two need.
    cluster.partition(&[deposed], &majority[1..]);
    wait_until("a write is taken", || majority[1].put("key", "value").status == 200);
}

#[test]
fn a_forwarded_write_whose_reply_is_dropped_is_in_doubt_and_never_repeated() {
    let cluster = Cluster::of(3).start();
    let (leader, followers) = cluster.settle();
    let before = leader.status().last_index;

    cluster.cut(leader, followers[0]);
    followers[0].put("key", "value").assert_problem(504, "outcome_unknown");
    cluster.heal_all();
    cluster.settle();
    let index = leader.get("key").assert_value("value").update_index();
    assert_eq!((index.counter, leader.status().last_index), (before.counter + 1, index));
}

#[test]
fn a_restarted_voter_elects_nobody_while_the_lease_that_it_promised_holds() {
    let cluster = Cluster::of(3).flag("--election-timeout", "2s").start();
    let (leader, followers) = cluster.settle();
    let (eager, forgetful, epoch) = (followers[0], followers[1], leader.status().epoch);
    cluster.partition(&[leader], &[eager]);
    holds_for(Duration::from_secs(4), "one follower is enough", || leader.status().active);

    cluster.isolate(leader);
    forgetful.kill();
    forgetful.start();
    wait_until("they hold an election", || eager.status().epoch > epoch);
    assert!(!leader.status().active);
}

/// Only the leader has the writes that the caller forwarded, however good another node's lease is.
#[test]
fn a_forwarded_read_that_reaches_a_former_leader_goes_on_to_the_new_one() {
    let cluster = Cluster::of(3)
        .flag("--active-set-size", 2)
        .flag("--election-timeout", "3s")
        .flag("--request-timeout", "15s")
        .start();
    let (former, mut followers) = cluster.settle();
    followers.sort_by_key(|follower| counts_in(former, follower));
    let (leaseless, successor) = (followers[0], followers[1]);
    former.put("key", "value").acknowledged();
    leaseless.get("key").assert_value("value");

    // The read is held up on its way, and its sender hears nothing of the transfer.
    cluster.cut(leaseless, former);
    cluster.cut(successor, leaseless);
    let mut read = RawConnection::get(leaseless.address, "key");
    assert_eq!(order(former, "PUT", "/v1/leader", json!({ "leader": successor.id })).status, 200);
    cluster.settle_among(&[former, successor]);

    cluster.heal(leaseless, former);
    holds_for(Duration::from_millis(300), "it has a lease", || former.status().active);
    cluster.heal_all();
    assert_eq!(read.reply().assert_value("value").answered_by(), successor.id);
}

#[test]
fn a_leader_whose_entries_do_not_get_through_says_so_takes_no_more_and_gives_way() {
    let cluster = Cluster::of(3).flag("--request-timeout", "2s").start();
    let (leader, followers) = cluster.settle();
    followers.iter().for_each(|follower| cluster.drop_large_packets(leader, follower));
    leader.put("large", vec![0; 100_000]).acknowledged();

    let readiness = || leader.request("GET", "/readyz", &[], ());
    wait_until("it fails its check", || readiness().status == 503);
    crate::assert_mentions(&readiness().detail(), &["not reaching a majority's disks"]);
    leader.put("small", "value").assert_unavailable();
    crate::assert_mentions(&leader.log(), &["taking no writes", "large packets"]);

    wait_until("another node leads", || leader.status().leader.is_some_and(|id| id != leader.id));
    cluster.settle();
    leader.put("small?durability=disk", "value").acknowledged();
    leader.get("large").assert_not_found();
    assert_eq!(readiness().status, 200);
}
