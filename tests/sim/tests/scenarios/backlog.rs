//! What a leader has acknowledged and not yet committed stays small, and does not stay long.

use std::iter;

use ratchet_sim::cad::{NodeId, SizeClass, WriteStep};
use ratchet_sim::data::{Abort, Operation, Transaction};
use ratchet_sim::types::Durability;
use ratchet_sim::types::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use crate::redis::pipeline;
use crate::stage::{ALL, Stage, key, write};

fn put(length: usize) -> Transaction {
    Transaction::of(key("large"), Operation::Put { value: vec![0; length].into(), ttl: None })
}

fn roomy_stage() -> Stage {
    Stage::with(3, |config| config.max_pending_bytes = 32 << 20)
}

impl Stage {
    /// Node 1's heartbeats reach the others, if it sends any, and its entries never do.
    fn run_without_entries(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / 5 {
            self.wait(5);
            ALL.iter().for_each(|&id| self.tick(id));
            self.cut(1);
            if self.sends_heartbeats() {
                let now = self.now;
                ALL[1..].iter().for_each(|&id| self.confirm(1, id, now));
            }
            self.exchange(ALL);
        }
    }

    fn sends_heartbeats(&mut self) -> bool {
        let now = self.now;
        self.replica(1).may_send_heartbeat(now)
    }

    /// The voters that node 1 blames for a stall, if it reports one.
    fn stalled_by(&mut self) -> Option<Vec<NodeId>> {
        let now = self.now;
        self.replica(1).status(now).stall.map(|stall| stall.behind)
    }

    fn has_room(&mut self, class: SizeClass) -> bool {
        let now = self.now;
        self.replica(1).has_room(now, class)
    }

    /// Writes values of 64 KiB for as long as there is room. Returns how many.
    fn fill_the_window(&mut self) -> usize {
        let mut count = 0;
        while self.has_room(SizeClass::Large) {
            self.write(1, &put(64 << 10), Durability::Disk);
            count += 1;
        }
        count
    }
}

#[test]
fn a_transaction_that_fits_as_a_request_and_not_as_an_entry_is_refused() {
    let mut stage = roomy_stage();
    let sets = (0..1100).map(|number| format!("SET {number:0MAX_KEY_BYTES$} x; "));
    let commands = format!("{}SETRANGE a {} x", sets.collect::<String>(), MAX_VALUE_BYTES - 1);
    let decision = stage.decide(1, &pipeline(&commands), Durability::Memory);
    assert_eq!((decision.outcome, decision.written), (Err(Abort::TooLarge), None));
    assert_eq!(stage.get(1, "a"), "old");
}

#[test]
fn a_large_update_shares_its_batch_with_no_other() {
    let mut stage = roomy_stage();
    for length in [1, 1, MAX_VALUE_BYTES, 1] {
        stage.write(1, &put(length), Durability::Disk);
    }
    let now = stage.now;
    let sizes = iter::from_fn(|| {
        let batch = stage.replica(1).cut(now)?;
        stage.machine(1).append(batch.clone());
        Some(batch.updates.len())
    });
    assert_eq!(sizes.collect::<Vec<_>>(), [2, 1, 1]);
}

#[test]
fn a_leader_whose_entries_do_not_get_through_stops_taking_writes_until_they_do() {
    let mut stage = Stage::new(3);
    stage.write(1, &write("b", None), Durability::Disk);
    stage.run_without_entries(550);
    assert_eq!((stage.takes_writes(1), stage.stalled_by()), (true, None));
    stage.run_without_entries(100);
    assert_eq!((stage.takes_writes(1), stage.stalled_by()), (false, Some(vec![2, 3])));
    assert_eq!(stage.get(1, "a"), "old");

    stage.round(&[1, 2]);
    assert_eq!((stage.takes_writes(1), stage.stalled_by()), (true, None));
}

#[test]
fn a_write_that_waits_for_the_flush_interval_is_no_stall() {
    let mut stage = Stage::new(3);
    stage.put(1, "b", "new");
    stage.run_without_entries(4000);
    assert!(stage.takes_writes(1) && stage.sends_heartbeats());
}

#[test]
fn a_stalled_leader_gives_way_and_carries_on_if_nobody_takes_over() {
    let mut stage = Stage::new(3);
    stage.write(1, &write("b", None), Durability::Disk);
    stage.run_without_entries(2900);
    assert!(stage.sends_heartbeats());
    stage.run_without_entries(200);
    for _ in 0..10 {
        assert!(!stage.sends_heartbeats());
        stage.run_without_entries(100);
    }
    stage.run_without_entries(200);
    assert!(stage.sends_heartbeats());
}

#[test]
fn a_stalled_leader_does_not_give_way_while_a_voter_catches_up() {
    let mut stage = Stage::new(3);
    stage.write(1, &write("b", None), Durability::Disk);
    for _ in 0..10 {
        stage.run_without_entries(1000);
        stage.replica(1).on_replicated(2);
        assert!(stage.sends_heartbeats());
    }
}

#[test]
fn a_leader_does_not_give_way_to_a_majority_that_has_just_come_back() {
    let mut stage = Stage::new(3);
    stage.write(1, &write("b", None), Durability::Disk);
    stage.run(3100, &[1]);
    let now = stage.now;
    stage.confirm(1, 2, now);
    stage.run_without_entries(50);
    assert!(stage.sends_heartbeats());
}

#[test]
fn large_writes_wait_for_every_follower_with_a_lease_and_small_ones_do_not() {
    let mut stage = roomy_stage();
    assert_eq!(stage.fill_the_window(), 32);
    assert!(stage.has_room(SizeClass::Small));
    (0..5).for_each(|_| stage.round(&[1, 2]));
    assert!(!stage.has_room(SizeClass::Large));
    stage.round(ALL);
    assert_eq!(stage.fill_the_window(), 32);
}

#[test]
fn writers_wait_for_a_smaller_backlog_once_it_has_grown_old() {
    let mut stage = roomy_stage();
    stage.write(1, &put(600 << 10), Durability::Disk);
    stage.wait(20);
    assert!(stage.has_room(SizeClass::Large));
    stage.wait(5);
    assert!(!stage.has_room(SizeClass::Large));
}

#[test]
fn a_short_command_that_rewrites_a_long_value_does_not_pass_for_a_small_write() {
    let mut stage = roomy_stage();
    let (now, command) = (stage.now, pipeline(&format!("SETRANGE b {} x", 1 << 20)));
    let step = stage.machine(1).write_as(SizeClass::Small, now, &command, Durability::Memory);
    assert!(matches!(step, WriteStep::Outgrown(weight) if weight > 1 << 20), "{step:?}");
    assert_eq!(stage.get(1, "b"), "404");
}

#[test]
fn writers_do_not_wait_out_the_removal_of_a_silent_follower() {
    let mut stage = roomy_stage();
    stage.fill_the_window();
    stage.run(105, &[1, 2]);
    assert_eq!(stage.active_set(1), [1, 2, 3]);
    assert!(stage.has_room(SizeClass::Large));
}
