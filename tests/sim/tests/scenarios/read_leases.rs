//! When a follower may serve, and when the leader may stop waiting for it.

use ratchet_sim::types::Durability;

use crate::stage::{ALL, Stage, write};

#[test]
fn a_grant_that_was_held_up_does_not_revive_a_removed_follower() {
    let mut stage = Stage::new(3);
    stage.wait(25);
    let grant = stage.ask(3, 1);
    stage.run(600, &[1, 2]);
    stage.reveal("new", &[1, 2]);
    stage.hand(1, 3, grant);
    assert!(!stage.serves(3));
}

#[test]
fn each_grant_puts_off_the_removal() {
    for renewing in [0, 100, 200, 300, 400] {
        let mut stage = Stage::new(3);
        stage.run(renewing, ALL);
        stage.run(470, &[1, 2]);
        assert_eq!(stage.active_set(1), ALL, "after {renewing} ms of renewals");
    }
}

#[test]
fn a_lease_ends_although_no_timer_has_fired() {
    let mut stage = Stage::new(3);
    assert!(stage.serves(3));
    stage.wait(100);
    assert!(!stage.serves(3));
}

#[test]
fn a_newcomer_is_waited_for_from_the_moment_of_its_grant() {
    let mut stage = Stage::new(3);
    stage.run(600, &[1, 2]);
    let grant = stage.ask(3, 1);

    stage.put(1, "a", "new");
    assert_eq!(stage.get(1, "a"), "waits");
    stage.round(&[1, 2]);
    stage.hand(1, 3, grant);
    assert_eq!([stage.get(1, "a"), stage.get(3, "a")], ["waits", "old"]);
}

#[test]
fn a_newcomer_serves_only_once_it_has_reached_the_floor() {
    let mut stage = Stage::new(3);
    stage.run(600, &[1, 2]);
    stage.reveal("new", &[1, 2]);

    let grant = stage.ask(3, 1);
    stage.hand(1, 3, grant);
    assert_eq!(stage.active_set(1), ALL);
    assert!(!stage.serves(3));
    stage.round(ALL);
    assert_eq!(stage.get(3, "a"), "new");
}

#[test]
fn a_follower_that_renews_but_lags_is_marked_out_and_returns_once_it_keeps_up() {
    let mut stage = Stage::new(3);
    stage.write(1, &write("a", Some("new")), Durability::Disk);
    for _ in 0..40 {
        stage.run(5, &[1, 2]);
        stage.tick(3);
        stage.exchange(&[1, 3]);
    }
    // Well before the removal timeout, since it has confirmed.
    assert_eq!([stage.get(1, "a"), stage.get(3, "a")], ["new", "forwards"]);

    stage.run(400, ALL);
    assert!(!stage.serves(3));
    stage.run(200, ALL);
    assert_eq!(stage.get(3, "a"), "new");
}

#[test]
fn marking_out_voids_the_grants_that_are_on_their_way() {
    let mut stage = Stage::new(3);
    stage.write(1, &write("a", Some("new")), Durability::Disk);
    stage.round(&[1, 2]);
    stage.run(80, &[1, 2]);
    let grant = stage.ask(3, 1);

    stage.run(25, &[1, 2]);
    let order = stage.ask(3, 1);
    stage.hand(1, 3, order);
    stage.deliver(3, 1);
    assert_eq!(stage.get(1, "a"), "new");
    stage.hand(1, 3, grant);
    assert!(!stage.serves(3));
}

#[test]
fn the_active_set_keeps_to_its_size() {
    let mut stage = Stage::with(3, |config| config.active_set_size = 2);
    assert_eq!([stage.get(2, "a"), stage.get(3, "a")], ["old", "forwards"]);
    stage.run(600, &[1, 3]);
    assert_eq!(stage.active_set(1), [1, 3]);
    assert_eq!(stage.get(3, "a"), "old");
}
