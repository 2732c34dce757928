//! The durability check, and what stands in for the pending set where it is missing.

use crate::stage::Read;
use ratchet_sim::last_index;
use ratchet_sim::types::{Consistency, Durability};

use crate::stage::{ALL, Stage, address, key, monotonic, write};

/// Committed and applied on nodes 1 and 2, but not durable: node 3 serves, and lacks it.
pub fn delete_without_node_3(stage: &mut Stage) {
    stage.write(1, &write("a", None), Durability::Disk);
    stage.round(&[1, 2]);
}

#[test]
fn not_found_waits_until_the_delete_is_durable() {
    let mut stage = Stage::new(3);
    delete_without_node_3(&mut stage);
    assert_eq!([1, 2, 3].map(|id| stage.get(id, "a")), ["waits", "waits", "old"]);
    stage.round(ALL);
    assert_eq!([1, 2, 3].map(|id| stage.get(id, "a")), ["404", "404", "404"]);
}

#[test]
fn a_follower_stops_serving_the_old_value_before_it_acknowledges_the_new() {
    let mut stage = Stage::new(3);
    delete_without_node_3(&mut stage);
    stage.receive(1, 3);
    assert_eq!(stage.get(3, "a"), "old", "reads need not wait out the fsync");
    stage.machine(3).flush(usize::MAX);
    assert_eq!(stage.get(3, "a"), "waits");
}

#[test]
fn a_read_of_a_hot_key_returns_the_version_that_it_met() {
    let mut stage = Stage::new(3);
    let mut read = monotonic("a");
    stage.put(1, "a", "met");
    assert_eq!(stage.resume(1, &mut read), "waits");
    stage.round(ALL);
    stage.put(1, "a", "later");
    assert_eq!(stage.resume(1, &mut read), "met");
}

#[test]
fn a_write_that_is_applied_between_the_check_and_the_fetch_is_not_revealed() {
    let mut stage = Stage::new(3);
    let mut read = monotonic("a");
    stage.machine(2).is_cold = true;
    assert_eq!(stage.resume(2, &mut read), "fetches");
    delete_without_node_3(&mut stage);
    assert_eq!(stage.machine(2).get(&address("a")), None);
    assert_eq!(stage.resume(2, &mut read), "waits");
}

#[test]
fn a_restarted_node_serves_only_once_all_that_it_held_is_durable() {
    let mut stage = Stage::new(3);
    delete_without_node_3(&mut stage);
    stage.restart(2);
    stage.run(60, &[1, 2]);
    assert_eq!(stage.active_set(1), ALL);
    assert!(!stage.serves(2));
    stage.round(ALL);
    assert_eq!(stage.get(2, "a"), "404");
}

#[test]
fn a_node_serves_from_a_snapshot_only_once_all_of_it_is_durable() {
    let mut stage = Stage::new(3);
    delete_without_node_3(&mut stage);
    let (now, snapshot) = (stage.now, stage.machine(1).log.clone());
    stage.replica(3).before_snapshot(last_index(&snapshot));
    let history = stage.machine(3).install(now, &snapshot);
    assert!(!stage.serves(3));
    stage.replica(3).on_snapshot(history);
    assert!(!stage.serves(3));
    stage.round(ALL);
    assert_eq!(stage.get(3, "a"), "404");
}

#[test]
fn a_follower_does_not_miss_a_write_that_it_forwarded() {
    let mut stage = Stage::new(3);
    stage.forward(2, &write("b", Some("new")), Durability::Memory);
    assert_eq!([stage.get(2, "b"), stage.get(3, "b")], ["forwards", "404"]);
}

#[test]
fn a_follower_does_not_miss_a_write_that_it_forwarded_before_a_restart() {
    let mut stage = Stage::new(3);
    stage.forward(2, &write("b", Some("new")), Durability::Memory);
    stage.restart(2);
    stage.run(60, ALL);
    assert_eq!(stage.get(2, "b"), "new");
}

#[test]
fn a_follower_that_forwards_more_than_it_can_mark_stops_serving_instead() {
    let mut stage = Stage::with(3, |config| config.max_pending_bytes = 1000);
    for _ in 0..10 {
        stage.forward(3, &write("b", None), Durability::Disk);
        stage.cut(1);
        stage.replicate(1, 2);
        // Node 3 persists, but hears of no commit, and so applies nothing.
        let (now, log) = (stage.now, stage.machine(1).log.clone());
        stage.machine(3).accept(now, 0, &log);
        stage.machine(3).flush(usize::MAX);
        stage.confirm(1, 3, now);
    }
    assert!(!stage.serves(3));
    stage.round(ALL);
    assert!(stage.serves(3));
}

#[test]
fn after_tells_a_kept_write_from_a_lost_one() {
    let mut stage = Stage::new(3);
    let kept = stage.write(1, &write("a", Some("kept")), Durability::Disk);
    stage.round(&[1, 2]);
    let lost = stage.put(1, "a", "unread");
    stage.restart(1);
    stage.elect(&[2, 3]);
    stage.run(100, &[2, 1, 3]);

    let after = |index| Read::new(key("a"), Consistency::Monotonic, Some(index));
    assert_eq!([kept, lost].map(|index| stage.resume(3, &mut after(index))), ["kept", "lost"]);
}
