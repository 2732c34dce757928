//! Expiry is a delete in cluster time, which no single wall clock can hurry.

use std::time::Duration;

use ratchet_sim::cad::{Action, Durability, NodeId, Time, Timestamp, Transaction};

use crate::stage::{ALL, Stage, key};

const NOON: Timestamp = Timestamp(1 << 50);
const A_DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// The key `b` has just been given ten seconds.
fn stage() -> Stage {
    let mut stage = Stage::new(3);
    stage.walls.extend([1, 2, 3].map(|id| (id, NOON)));
    stage.run(100, ALL);
    let put = Action::Put { value: "brief".into(), ttl: Some(Duration::from_secs(10)) };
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
