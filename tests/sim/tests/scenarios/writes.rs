//! Only a bounded tail can be lost, and a planned stop loses nothing.

use ratchet_sim::cad::{Acknowledgement, StopStep};
use ratchet_sim::types::Durability;

use crate::stage::{ALL, Stage, millis, write};
use crate::transactions::incr;

#[test]
fn a_refused_batch_is_offered_again_before_any_later_one() {
    let mut stage = Stage::new(3);
    let now = stage.now;
    let first = stage.write(1, &write("b", None), Durability::Disk);
    let refused = stage.replica(1).cut(now).unwrap();
    stage.write(1, &write("c", None), Durability::Disk);
    assert_eq!(stage.replica(1).cut(now), None);

    stage.replica(1).on_refused(now, first);
    assert_eq!(stage.replica(1).cut(now + millis(10)), Some(refused));
}

#[test]
fn no_write_is_taken_while_raft_refuses_batches() {
    let mut stage = Stage::new(3);
    let now = stage.now;
    let index = stage.write(1, &write("b", None), Durability::Disk);
    stage.replica(1).cut(now).unwrap();
    stage.replica(1).on_refused(now, index);
    assert!(!stage.takes_writes(1));
    stage.run(10, ALL);
    assert!(stage.takes_writes(1));
}

#[test]
fn writers_wait_while_too_much_is_not_durable() {
    let mut stage = Stage::with(3, |config| config.max_pending_bytes = 1000);
    assert_eq!((0..100).filter(|_| stage.takes_writes(1)).count(), 4);
    stage.round(ALL);
    assert!(stage.takes_writes(1));
}

#[test]
fn a_replicated_write_waits_for_a_majoritys_memory_and_a_disk_write_for_its_disks() {
    let mut stage = Stage::new(3);
    let levels = [Durability::Replicated, Durability::Disk];
    let decisions = levels.map(|level| stage.decide(1, &write("b", None), level));
    let due = |stage: &mut Stage| {
        decisions.each_ref().map(|it| stage.replica(1).acknowledgement(it) == Acknowledgement::Due)
    };
    stage.cut(1);
    stage.exchange(ALL);
    assert_eq!(due(&mut stage), [false, false]);

    stage.receive(1, 2);
    stage.exchange(ALL);
    assert_eq!(due(&mut stage), [true, false]);
    stage.replicate(1, 2);
    assert_eq!(due(&mut stage), [true, true]);
}

#[test]
fn a_stopping_leader_waits_until_its_last_write_is_committed() {
    let mut stage = Stage::new(3);
    let now = stage.now;
    stage.put(1, "b", "new");
    assert_eq!(stage.replica(1).stop(now), StopStep::Wait);
    assert!(!stage.takes_writes(1) && !stage.replica(1).has_committed_all());
    stage.round(&[1, 2]);
    assert!(stage.replica(1).has_committed_all());
    assert_eq!(stage.replica(1).stop(now), StopStep::HandOver(2));
}

#[test]
fn a_stopping_leader_lingers_until_a_reply_is_due_or_two_seconds_pass_or_its_lease_lapses() {
    let lingering = || {
        let mut stage = Stage::with(3, |config| config.removal_timeout = millis(10_000));
        let decision = stage.decide(1, &incr(), Durability::Memory);
        stage.round(&[1, 2]);
        assert_eq!(stop(&mut stage), StopStep::Wait);
        (stage, decision)
    };
    let (mut stage, decision) = lingering();
    stage.round(ALL);
    assert!(stage.is_due(&decision));
    assert!(matches!(stop(&mut stage), StopStep::HandOver(_)));

    let (mut stage, _) = lingering();
    stage.run(1900, &[1, 2]);
    assert_eq!(stop(&mut stage), StopStep::Wait);
    stage.run(200, &[1, 2]);
    assert_eq!(stop(&mut stage), StopStep::HandOver(2));

    let (mut stage, _) = lingering();
    stage.wait(1900);
    assert_eq!(stop(&mut stage), StopStep::Stop);
}

fn stop(stage: &mut Stage) -> StopStep {
    let now = stage.now;
    stage.replica(1).stop(now)
}

#[test]
fn stopping_followers_stay_for_earlier_writes_and_are_not_counted_on_for_later_ones() {
    let mut stage = Stage::new(3);
    let now = stage.now;
    stage.put(1, "b", "new");
    for id in [2, 3] {
        assert_eq!(stage.replica(id).stop(now), StopStep::Wait);
        stage.tick(id);
    }
    stage.exchange(ALL);
    assert_eq!(stage.replica(2).stop(now), StopStep::Wait);
    assert!(!stage.takes_writes(1));

    stage.round(ALL);
    assert_eq!([2, 3].map(|id| stage.replica(id).stop(now)), [StopStep::Stop; 2]);
}

#[test]
fn a_leader_that_hears_of_a_later_epoch_commits_its_tail_before_it_steps_down() {
    let mut stage = Stage::new(3);
    let (now, index) = (stage.now, stage.put(1, "b", "new"));
    assert!(!stage.replica(1).on_outvoted(now, index.epoch));
    assert!(!stage.takes_writes(1));
    stage.round(&[1, 2]);
    assert!(stage.replica(1).on_outvoted(now, index.epoch));
}

#[test]
fn a_leader_takes_writes_again_if_the_node_of_a_later_epoch_falls_silent() {
    let mut stage = Stage::new(3);
    let (now, index) = (stage.now, stage.put(1, "b", "new"));
    assert!(!stage.replica(1).on_outvoted(now, index.epoch));
    stage.run(300, &[1, 2]);
    assert!(stage.takes_writes(1));
}
