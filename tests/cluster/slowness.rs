//! Slow disks and slow links cost time, and neither the leader nor any write.

use std::time::{Duration, Instant};

use ratchet_harness::{Cluster, Node, holds_for, wait_until};

use crate::is_durable;

const STALL: Duration = Duration::from_millis(200);

fn stall(nodes: &[&Node], delay: Duration) {
    nodes.iter().for_each(|node| node.shim().delay_fsync(delay));
}

#[test]
fn stalled_fsyncs_cause_no_election_and_plain_writes_do_not_wait_for_them() {
    let cluster = Cluster::of(3).default_timeouts().shim().start();
    let (leader, followers) = cluster.settle();
    let epoch = leader.status().epoch;

    for stalled in [&[followers[0]][..], &[leader], &cluster.started()] {
        stall(stalled, STALL);
        let (mut writes, mut ahead_of_the_disk) = (0, 0);
        holds_for(Duration::from_millis(1500), "the leader stays", || {
            let index = leader.put("key", "value").acknowledged();
            writes += 1;
            ahead_of_the_disk += usize::from(stalled[0].status().persisted_index < index);
            index.epoch == epoch
        });
        assert!(2 * ahead_of_the_disk > writes, "{ahead_of_the_disk} of {writes}");
        leader.get("key").assert_value("value");
        stall(stalled, Duration::ZERO);
        cluster.settle();
    }
}

#[test]
fn the_leader_takes_on_the_storage_pressure_of_a_follower_while_that_is_in_the_active_set() {
    let cluster = Cluster::of(3).shim().alone().start();
    let (leader, followers) = cluster.settle();
    let (slow, pressure) = (followers[0], || leader.metric("ratchet_storage_pressure"));
    slow.shim().hang_tables(true);

    // Writes until both nodes have stayed at full pressure for half a second with no write. Any
    // pressure of the leader's own would have ended by then.
    let (value, mut keys) = (vec![b'v'; 2 << 20], 0..100);
    let mut written_at = Instant::now();
    while written_at.elapsed() < Duration::from_millis(500) {
        wait_until("the follower is active", || leader.status().active_set.contains(&slow.id));
        if pressure() < 1.0 || slow.metric("ratchet_storage_pressure") < 1.0 {
            let key = keys.next().expect("the follower's write buffers hold less than this");
            leader.put(&format!("{key}?durability=disk"), &value).acknowledged();
            written_at = Instant::now();
        }
    }

    slow.shim().delay_fsync(Duration::from_secs(10));
    leader.put("unlogged", "by the follower").acknowledged();
    wait_until("the follower no longer counts", || pressure() == 0.0);
    assert!(!leader.log().contains("no longer slowing"), "it counted until its time was up");
}

#[test]
fn a_leader_is_elected_although_every_fsync_stalls() {
    let cluster = Cluster::of(3).default_timeouts().shim().start();
    let (leader, followers) = cluster.settle();
    stall(&followers, STALL);
    leader.kill();
    wait_until("a write reaches the disks", || {
        followers[0].put("key?durability=disk", "value").status == 200
    });
}

#[test]
fn writes_become_durable_over_links_that_are_slower_than_the_heartbeat() {
    let cluster = Cluster::of(3).default_timeouts().start();
    let (leader, _) = cluster.settle();
    cluster.delay_all(Duration::from_millis(40));
    // Idle for long enough that only heartbeats keep Raft's own lease alive.
    holds_for(Duration::from_secs(1), "the leader stays", || leader.status().active);

    let index = leader.put("key", "value").acknowledged();
    wait_until("it is durable", || is_durable(leader, index));
}

#[test]
fn a_leader_whose_disk_hangs_stops_and_makes_way() {
    let cluster = Cluster::of(3).shim().start();
    let (leader, followers) = cluster.settle();
    stall(&[leader], Duration::from_secs(3600));
    leader.put("key?durability=disk", "value").acknowledged();

    holds_for(Duration::from_secs(15), "it bears with the disk", || !leader.has_exited());
    leader.assert_halts("has not finished a write");
    cluster.settle();
    followers[0].get("key").assert_value("value");
}

#[test]
fn a_node_warns_when_its_timeouts_are_too_short_for_a_round_trip() {
    let cluster = Cluster::of(3).flag("--mark-out-timeout", "100ms").start();
    let (leader, followers) = cluster.settle();
    cluster.delay(followers[0], followers[1], Duration::from_millis(80));
    let warning = format!("a round trip to node {} takes", followers[1].id);
    wait_until("it warns", || followers[0].log().contains(&warning));
    assert!(followers[0].log().contains("set --mark-out-timeout to at least"));
    assert!(!leader.log().contains("a round trip"));
}
