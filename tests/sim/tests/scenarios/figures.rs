//! Figures 1 to 5 of "Strong and Efficient Consistency with Consistency-Aware Durability".

use crate::stage::Read;
use ratchet_sim::types::Consistency;

use crate::stage::{ALL, Stage, key};

#[test]
fn figure_1_eventual_durability_takes_back_what_was_read() {
    let mut stage = Stage::new(3);
    let eventual = || Read::new(key("a"), Consistency::Eventual, None);
    stage.put(1, "a", "new");
    assert_eq!(stage.resume(1, &mut eventual()), "new");

    stage.restart(1);
    stage.elect(&[2, 3]);
    stage.run(100, &[2, 1, 3]);
    assert_eq!(stage.resume(2, &mut eventual()), "old");
}

#[test]
fn figure_2_a_write_is_acknowledged_first_and_made_durable_in_the_background() {
    let mut stage = Stage::new(3);
    let index = stage.put(1, "b", "new");
    stage.run(4995, ALL);
    assert!(stage.durable_index(1) < index);
    stage.run(5, ALL);
    assert_eq!(stage.durable_index(1), index);
}

#[test]
fn figure_3_a_read_that_fails_the_durability_check_makes_the_whole_state_durable() {
    let mut stage = Stage::new(3);
    stage.put(1, "b", "new");
    stage.put(1, "c", "new");
    assert_eq!(stage.get(1, "a"), "old");
    assert_eq!(stage.get(1, "b"), "waits");
    stage.round(ALL);
    assert_eq!([stage.get(1, "b"), stage.get(1, "c")], ["new", "new"]);
}

#[test]
fn figure_4_a_majority_is_not_enough_while_a_follower_that_serves_lacks_the_write() {
    let mut stage = Stage::new(5);
    stage.put(1, "a", "new");
    assert_eq!(stage.get(1, "a"), "waits");
    stage.round(&[1, 2, 3, 4]);
    assert_eq!(
        [stage.get(1, "a"), stage.get(2, "a"), stage.get(5, "a")],
        ["waits", "waits", "old"]
    );

    stage.round(&[1, 2, 3, 4, 5]);
    assert_eq!([stage.get(1, "a"), stage.get(5, "a")], ["new", "new"]);
}

#[test]
fn figure_5_a_follower_marks_itself_out_before_the_leader_removes_it() {
    let (mut stage, rest) = (Stage::new(5), &[1, 2, 3, 4]);
    stage.put(1, "a", "new");
    assert_eq!(stage.get(1, "a"), "waits");
    stage.run(50, rest);
    assert_eq!([stage.get(1, "a"), stage.get(5, "a")], ["waits", "old"]);
    stage.run(50, rest);
    assert_eq!([stage.get(1, "a"), stage.get(5, "a")], ["waits", "forwards"]);
    stage.run(400, rest);
    assert_eq!(stage.get(1, "a"), "new");
    assert_eq!(stage.active_set(1), rest);
}
