//! Expiry is a delete in cluster time, which no single wall clock can hurry.

use std::time::Duration;

use crate::stage::Read;
use ratchet_sim::cad::{Acknowledgement, KeyRange, NodeId, Scan, Time, Timestamp};
use ratchet_sim::data::{Operation, Test, Transaction};
use ratchet_sim::types::{Consistency, Durability};

use crate::scans::scan;
use crate::stage::{ALL, Stage, key, monotonic, write};

pub const NOON: Timestamp = Timestamp(1 << 50);
const A_DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// The key `b` has just been given ten seconds.
fn stage() -> Stage {
    let mut stage = Stage::new(3);
    stage.walls.extend([1, 2, 3].map(|id| (id, NOON)));
    stage.run(100, ALL);
    let put = Operation::Put { value: "brief".into(), ttl: Some(Duration::from_secs(10)) };
    stage.write(1, &Transaction::of(key("b"), put), Durability::Disk);
    stage.round(ALL);
    stage
}

#[track_caller]
fn assert_expires_in(stage: &mut Stage, milliseconds: u64, nodes: &[NodeId]) {
    stage.run(milliseconds - 50, nodes);
    assert_eq!(stage.get(nodes[0], "b"), "brief");
    stage.run(100, nodes);
    stage.get(nodes[0], "b");
    stage.round(nodes);
    assert_eq!(stage.get(nodes[0], "b"), "404");
}

#[test]
fn a_jump_of_the_leaders_clock_expires_nothing_early() {
    let mut stage = stage();
    stage.walls.insert(1, NOON + A_DAY);
    assert_expires_in(&mut stage, 10_000, ALL);
}

#[test]
fn a_jump_of_every_clock_changes_no_deadline() {
    for wall in [NOON + A_DAY, NOON + Duration::from_millis(900), Timestamp(0)] {
        let mut stage = stage();
        stage.walls.extend([1, 2, 3].map(|id| (id, wall)));
        assert_expires_in(&mut stage, 10_000, ALL);
    }
}

#[test]
fn a_failover_does_not_restart_a_ttl_even_if_the_new_leaders_clock_is_behind() {
    let mut stage = stage();
    stage.walls.insert(2, Timestamp(0));
    stage.run(4000, ALL);
    // Until the last reading of node 1's clock is stale, and no median is left to trust.
    stage.wait(2000);
    stage.elect(&[2, 3]);
    assert_expires_in(&mut stage, 4000, &[2, 3]);
}

#[test]
fn a_ttl_runs_on_while_every_node_is_down_by_the_median_clock() {
    let mut stage = stage();
    stage.wait(6000);
    stage.walls.insert(1, NOON + A_DAY);
    ALL.iter().for_each(|&id| stage.restart(id));
    stage.elect(ALL);
    assert_expires_in(&mut stage, 4000, ALL);
}

#[test]
fn a_key_that_is_written_again_just_before_its_deadline_stays() {
    let mut stage = stage();
    stage.run(9950, ALL);
    // Not yet applied when the old deadline comes.
    stage.put(1, "b", "lasting");
    stage.run(6000, ALL);
    assert_eq!(stage.get(1, "b"), "lasting");
}

/// `b` is overdue on every node's clock, and the sweep has not come to it.
pub fn overdue_stage() -> Stage {
    let mut stage = stage();
    stage.run(9990, ALL);
    stage.wait(15);
    stage
}

#[test]
fn a_read_of_an_overdue_key_waits_until_its_delete_is_durable() {
    let mut stage = overdue_stage();
    assert_eq!([2, 1].map(|id| stage.get(id, "b")), ["forwards", "waits"]);
    stage.round(ALL);
    assert_eq!([2, 1].map(|id| stage.get(id, "b")), ["404", "404"]);
}

#[test]
fn a_scan_over_an_overdue_key_waits_until_its_delete_is_durable() {
    let mut stage = overdue_stage();
    assert_eq!([2, 1].map(|id| stage.list(id, &mut scan(""))), ["forwards", "waits"]);
    stage.round(ALL);
    assert_eq!(stage.list(2, &mut scan("")), "a=old");
}

#[test]
fn an_eventual_read_or_scan_hides_an_overdue_key_at_once() {
    let mut stage = overdue_stage();
    assert_eq!(stage.resume(2, &mut Read::new(key("b"), Consistency::Eventual, None)), "404");
    let mut scan = Scan::new(KeyRange::default(), 9, Consistency::Eventual, None);
    assert_eq!(stage.list(2, &mut scan), "a=old");
}

#[test]
fn a_condition_finds_an_overdue_key_gone_and_says_so_once_that_is_durable() {
    for exists in [true, false] {
        let mut stage = overdue_stage();
        let conditions = vec![(key("b"), Test::Exists(exists))];
        let decision =
            stage.decide(1, &Transaction { conditions, ..write("c", None) }, Durability::Memory);
        assert_eq!(decision.outcome.as_ref().unwrap().succeeded, !exists);
        assert_ne!(stage.replica(1).acknowledgement(&decision), Acknowledgement::Due);
        stage.round(ALL);
        assert_eq!(stage.replica(1).acknowledgement(&decision), Acknowledgement::Due);
    }
}

#[test]
fn a_key_that_keeps_expiring_does_not_starve_its_readers() {
    let (mut stage, mut read) = (stage(), monotonic("b"));
    let put = Operation::Put { value: "fleeting".into(), ttl: Some(Duration::from_millis(1)) };
    stage.write(1, &Transaction::of(key("b"), put), Durability::Memory);
    assert_eq!(stage.resume(1, &mut read), "waits");
    stage.wait(5);
    stage.round(ALL);
    assert_eq!(stage.resume(1, &mut read), "fleeting");
}

#[test]
fn a_read_that_had_to_fetch_goes_by_the_time_at_which_it_began() {
    let (mut stage, mut read) = (stage(), monotonic("b"));
    stage.machine(1).is_cold = true;
    assert_eq!(stage.resume(1, &mut read), "fetches");
    let put = Operation::Put { value: "fleeting".into(), ttl: Some(Duration::from_millis(1)) };
    stage.write(1, &Transaction::of(key("b"), put), Durability::Disk);
    stage.round(ALL);
    stage.wait(5);
    assert_eq!(stage.resume(1, &mut read), "fleeting");
}

/// The time from which the node would count down a time to live is the true one.
#[track_caller]
fn assert_shows_the_time(stage: &mut Stage, id: NodeId) {
    let now = stage.now;
    let (shown, time) = (stage.replica(id).cluster_time(now), NOON + now.since(Time::ZERO));
    assert!(shown.0.abs_diff(time.0) < 1000, "{shown:?}, at {time:?}");
}

#[test]
fn a_new_node_shows_the_time_before_the_leader_has_told_it() {
    let mut stage = Stage::new(3);
    stage.walls.insert(2, NOON);
    stage.run(100, ALL);
    assert_shows_the_time(&mut stage, 2);
}

#[test]
fn a_restarted_node_shows_the_time_however_old_its_last_stamp_is() {
    let mut stage = stage();
    stage.run(6000, ALL);
    stage.restart(2);
    stage.tick(2);
    assert_shows_the_time(&mut stage, 2);

    // One peer is enough to outvote its own clock.
    stage.walls.insert(2, NOON + A_DAY);
    stage.wait(25);
    stage.tick(2);
    stage.deliver(2, 3);
    stage.deliver(3, 2);
    assert_shows_the_time(&mut stage, 2);
}
