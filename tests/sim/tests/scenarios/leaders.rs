//! The leader's own lease, and the change of leader.

use ratchet_sim::cad::StopStep;

use crate::stage::{ALL, Stage, millis};

/// Read leases that outlast an election.
fn long_leases(size: u64) -> Stage {
    Stage::with(size, |config| {
        (config.mark_out_timeout, config.removal_timeout) = (millis(1000), millis(2000));
    })
}

#[test]
fn a_cut_off_leader_stops_serving_before_any_promise_to_it_ends() {
    let mut stage = Stage::new(3);
    stage.wait(265);
    assert!(stage.serves(1));
    // A voter whose clock is a tenth faster is free after 273 ms.
    stage.wait(7);
    assert!(!stage.serves(1));
}

#[test]
fn a_cut_off_leader_stops_taking_writes() {
    let mut stage = Stage::new(3);
    assert!(stage.takes_writes(1));
    stage.wait(300);
    assert!(!stage.takes_writes(1));
}

#[test]
fn a_leader_without_a_majority_grants_nothing() {
    let mut stage = Stage::new(5);
    stage.run(400, &[1, 2]);
    assert!(!stage.serves(2));
}

#[test]
fn a_reply_that_was_held_up_does_not_renew_the_leaders_lease() {
    let mut stage = Stage::new(3);
    let sent_at = stage.now;
    stage.wait(1000);
    stage.confirm(1, 2, sent_at);
    assert!(!stage.serves(1));
}

#[test]
fn a_new_leader_waits_out_the_leases_of_the_old_one() {
    let mut stage = long_leases(5);
    stage.run(300, &[1, 2]);
    stage.elect(&[3, 4, 5]);
    stage.round(&[3, 4, 5]);
    assert_eq!(stage.get(2, "a"), "old");
    assert!(stage.reveal("new", &[3, 4, 5]) >= 2000);
    assert!(!stage.serves(2));
}

#[test]
fn a_new_leader_need_not_wait_for_members_that_have_entered_its_epoch() {
    let mut stage = long_leases(3);
    stage.wait(300);
    stage.elect(&[2, 3]);
    stage.round(&[2, 1, 3]);
    assert_eq!(stage.reveal("new", &[2, 1, 3]), 0);
}

#[test]
fn a_new_leader_need_not_wait_for_the_one_that_it_replaces() {
    let mut stage = long_leases(3);
    stage.wait(300);
    stage.elect(&[2, 3]);
    stage.round(&[2, 3]);
    assert_eq!(stage.reveal("new", &[2, 3]), 0);
    assert!(!stage.serves(1));
}

#[test]
fn a_new_leader_waits_for_an_earlier_leader_that_has_since_followed() {
    let mut stage = long_leases(5);
    stage.wait(300);
    stage.elect(&[2, 1, 3, 4, 5]);
    stage.run(600, &[2, 1, 3, 4, 5]);
    stage.wait(300);
    // Node 2 confirms the epoch, so any wait is for node 1.
    stage.elect(&[3, 2, 4, 5]);
    stage.round(&[3, 2, 4, 5]);
    assert_eq!(stage.get(1, "a"), "old");
    assert!(stage.reveal("new", &[3, 2, 4, 5]) >= 2000);
    assert!(!stage.serves(1));
}

#[test]
fn entering_an_epoch_drops_the_lease() {
    let mut stage = Stage::with(3, |config| {
        (config.mark_out_timeout, config.removal_timeout) = (millis(1000), millis(2000));
        config.active_set_size = 2;
    });
    assert!(stage.serves(2));
    stage.wait(300);
    stage.elect(&[3, 1]);
    stage.round(&[3, 1, 2]);
    // Node 1 takes the free place, so the new leader tells node 2 the news but grants it nothing.
    stage.run(5, &[3, 1]);
    stage.run(5, &[3, 1, 2]);
    assert_eq!(stage.reveal("new", &[3, 1]), 0);
    assert!(!stage.serves(2));
}

#[test]
fn a_new_leader_serves_and_acknowledges_nothing_before_it_has_applied_its_log() {
    let mut stage = Stage::new(3);
    stage.wait(300);
    stage.elect(&[2, 1, 3]);
    let now = stage.now;
    stage.confirm(2, 1, now);
    stage.confirm(2, 3, now);
    assert!(!stage.serves(2) && !stage.takes_writes(2));
    stage.round(&[2, 1, 3]);
    assert!(stage.serves(2) && stage.takes_writes(2));
}

#[test]
fn a_restarted_voter_holds_back_its_vote_for_as_long_as_it_may_have_promised() {
    let mut stage = Stage::new(3);
    stage.restart(2);
    let start = stage.now;
    assert!(!stage.replica(2).may_vote(start + millis(299)));
    assert!(stage.replica(2).may_vote(start + millis(300)));
}

#[test]
fn a_leader_gives_up_its_lease_for_good_before_it_hands_over() {
    let mut stage = Stage::new(3);
    let now = stage.now;
    assert!(matches!(stage.replica(1).stop(now), StopStep::HandOver(2 | 3)));
    stage.run(50, ALL);
    assert!(!stage.serves(1));
}

#[test]
fn a_leader_without_a_majority_falls_silent_by_turns() {
    let mut stage = Stage::new(5);
    let mut heartbeats_after = |milliseconds| {
        stage.run(milliseconds, &[1, 2]);
        let now = stage.now;
        stage.replica(1).may_send_heartbeat(now)
    };
    assert_eq!([1000, 1000, 1000].map(&mut heartbeats_after), [true, false, true]);
}

#[test]
fn the_followers_of_a_silent_leader_campaign_one_at_a_time_once_their_promises_have_ended() {
    let mut stage = Stage::new(3);
    let mut turns = Vec::new();
    for elapsed in (10..1000).step_by(10) {
        stage.wait(10);
        let now = stage.now;
        let due =
            [1, 2, 3].into_iter().filter(|&id| stage.replica(id).turn_to_succeed(now).is_some());
        turns.extend(due.map(|id| (id, elapsed)));
    }
    let expected = [(2, 300..350), (3, 350..400)].into_iter();
    let expected = expected.flat_map(|(id, times)| times.step_by(10).map(move |at| (id, at)));
    assert_eq!(turns, expected.collect::<Vec<_>>());
}
