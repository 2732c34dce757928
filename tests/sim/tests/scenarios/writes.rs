//! Only a bounded tail can be lost, and a planned stop loses nothing.

use ratchet_sim::cad::{Acknowledgement, StopStep};
use ratchet_sim::types::Durability;

use crate::stage::{ALL, Stage, millis, write};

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
    assert!(!stage.takes_writes(1));
    stage.round(&[1, 2]);
    assert_eq!(stage.replica(1).stop(now), StopStep::HandOver(2));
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
