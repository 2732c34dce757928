//! Followers serve reads under a lease, and stop before the leader stops waiting for them.

use std::time::Duration;

use ratchet_harness::{Cluster, Node, RawConnection, holds_for, wait_until};

pub fn counts_in(leader: &Node, follower: &Node) -> bool {
    leader.status().active_set.contains(&follower.id)
}

/// Writes a value and reads it, after which no node may serve an older one.
#[track_caller]
fn reveal(node: &Node, value: &str) {
    node.put("key", value).acknowledged();
    node.get("key").assert_value(value);
}

#[track_caller]
fn assert_serves_locally(node: &Node, value: &str) {
    assert_eq!(node.get("key").assert_value(value).answered_by(), node.id);
}

#[test]
fn followers_answer_clean_reads_from_their_own_state() {
    // The leases must outlast the freezing of the leader, which waits for any fsync under way.
    let cluster = Cluster::of(3).flag("--election-timeout", "2s");
    let cluster = cluster.flag("--mark-out-timeout", "2s").flag("--removal-timeout", "4s").start();
    let (leader, followers) = cluster.settle();
    reveal(leader, "value");
    for follower in &followers {
        assert_serves_locally(follower, "value");
    }

    // The header could be wrong, but a frozen leader answers for nobody.
    leader.pause();
    for follower in &followers {
        assert_serves_locally(follower, "value");
        let reply = follower.get("absent");
        assert_eq!(reply.assert_not_found().answered_by(), follower.id);
        assert_eq!(follower.status().leader, Some(leader.id));
    }
}

#[test]
fn a_cut_off_follower_marks_out_is_removed_later_serves_no_old_value_and_is_admitted_again() {
    // A wide gap between the two steps, to see the follower in it.
    let cluster = Cluster::of(3).flag("--removal-timeout", "2s").start();
    let (leader, followers) = cluster.settle();
    let follower = followers[0];
    reveal(follower, "old");

    cluster.isolate(follower);
    wait_until("it marks itself out", || !follower.status().active);
    assert!(counts_in(leader, follower), "removed too soon");
    let mut read = RawConnection::get(follower.address, "key");
    wait_until("it is removed", || !counts_in(leader, follower));
    reveal(leader, "new");
    read.reply().assert_unavailable();

    cluster.heal_all();
    wait_until("it is admitted again", || follower.status().active);
    assert_serves_locally(follower, "new");
    assert!(counts_in(leader, follower));
}

#[test]
fn a_paused_follower_is_removed_wakes_marked_out_serves_no_old_value_and_is_admitted_again() {
    let cluster = Cluster::of(3).start();
    let (leader, followers) = cluster.settle();
    let follower = followers[0];
    reveal(follower, "old");

    follower.pause();
    assert!(counts_in(leader, follower));
    reveal(leader, "new");
    assert!(!counts_in(leader, follower), "read before the removal");

    // It wakes to a waiting read and no news, so that only its own clock can save it.
    cluster.isolate(follower);
    let mut read = RawConnection::get(follower.address, "key");
    follower.resume();
    assert!(!follower.status().active);
    cluster.heal_all();
    read.reply().assert_value("new");

    cluster.settle();
    assert_serves_locally(follower, "new");
}

/// Cuts the one direction that `direction` picks, given the leader and a follower.
fn assert_safe_under_one_way_cut(direction: impl Fn([&Node; 2]) -> [&Node; 2]) {
    let cluster = Cluster::of(3).start();
    let (leader, followers) = cluster.settle();
    let follower = followers[0];
    reveal(follower, "old");

    let [from, to] = direction([leader, follower]);
    cluster.cut(from, to);
    reveal(leader, "new");
    assert!(!follower.status().active);
    follower.get("key").assert_unavailable();

    cluster.heal(from, to);
    cluster.settle();
    assert_serves_locally(follower, "new");
}

#[test]
fn a_follower_that_cannot_hear_the_leader_neither_stalls_reads_nor_serves_old_values() {
    assert_safe_under_one_way_cut(|[leader, follower]| [leader, follower]);
}

#[test]
fn a_follower_that_the_leader_cannot_hear_neither_stalls_reads_nor_serves_old_values() {
    assert_safe_under_one_way_cut(|[leader, follower]| [follower, leader]);
}

#[test]
fn a_follower_restarted_while_cut_off_is_unavailable() {
    let cluster = Cluster::of(3).start();
    let (leader, followers) = cluster.settle();
    let follower = followers[0];
    reveal(follower, "old");

    follower.kill();
    cluster.isolate(follower);
    leader.put("created", "value").acknowledged();
    reveal(leader, "new");
    follower.start();

    let requests = [
        RawConnection::get(follower.address, "key"),
        RawConnection::get(follower.address, "created"),
        RawConnection::put(follower.address, "refused", "value"),
    ];
    for mut request in requests {
        request.reply().assert_unavailable();
    }

    cluster.heal_all();
    cluster.settle();
    assert_serves_locally(follower, "new");
    leader.get("refused").assert_not_found();
}

#[test]
fn a_follower_outside_a_capped_active_set_forwards_reads_until_a_place_is_free() {
    let cluster = Cluster::of(3).flag("--active-set-size", 2).start();
    let (leader, mut followers) = cluster.settle();
    followers.sort_by_key(|follower| counts_in(leader, follower));
    let (outside, inside) = (followers[0], followers[1]);

    reveal(outside, "value");
    assert_serves_locally(inside, "value");
    holds_for(Duration::from_secs(1), "the leader answers for it", || {
        outside.get("key").assert_value("value").answered_by() == leader.id
    });

    inside.kill();
    wait_until("it takes the free place", || outside.status().active);
    assert_serves_locally(outside, "value");
}
