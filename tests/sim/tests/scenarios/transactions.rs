//! A reply that depends on stored state is a read, whatever its `durability`.

use crate::stage::Decision;
use ratchet_sim::cad::{Acknowledgement, WriteStep};
use ratchet_sim::data::{Operation, OperationResult, Test, Transaction};
use ratchet_sim::types::Durability;

use crate::stage::{ALL, Stage, key, write};

fn claim(name: &'static str) -> Transaction {
    let conditions = vec![(key(name), Test::Exists(false))];
    Transaction { conditions, ..write(name, Some("mine")) }
}

pub fn incr() -> Transaction {
    Transaction::of(key("count"), Operation::Increment { by: 1, ttl: None })
}

impl Stage {
    pub fn is_due<T>(&mut self, decision: &Decision<T>) -> bool {
        self.replica(1).acknowledgement(decision) == Acknowledgement::Due
    }

    /// Node 3 serves, so a majority without it is not enough.
    #[track_caller]
    pub fn assert_waits_for_the_active_set<T>(&mut self, decision: &Decision<T>) {
        self.round(&[1, 2]);
        assert!(!self.is_due(decision));
        self.round(ALL);
        assert!(self.is_due(decision));
    }
}

#[test]
fn a_failed_condition_waits_until_what_it_saw_is_durable() {
    let mut stage = Stage::new(3);
    stage.put(1, "b", "unread");
    let decision = stage.decide(1, &claim("b"), Durability::Memory);
    assert!(!decision.outcome.as_ref().unwrap().succeeded);
    stage.assert_waits_for_the_active_set(&decision);
}

#[test]
fn a_condition_that_holds_waits_until_what_it_saw_is_durable() {
    let mut stage = Stage::new(3);
    stage.write(1, &write("a", None), Durability::Memory);
    let decision = stage.decide(1, &claim("a"), Durability::Memory);
    assert!(decision.outcome.as_ref().unwrap().succeeded);
    stage.assert_waits_for_the_active_set(&decision);
}

#[test]
fn a_refused_increment_waits_until_the_value_that_it_saw_is_durable() {
    let mut stage = Stage::new(3);
    stage.put(1, "count", "many");
    let decision = stage.decide(1, &incr(), Durability::Memory);
    assert!(decision.outcome.is_err());
    stage.assert_waits_for_the_active_set(&decision);
}

#[test]
fn a_counter_is_shown_only_once_the_increment_is_durable() {
    let mut stage = Stage::new(3);
    let decision = stage.decide(1, &incr(), Durability::Memory);
    stage.assert_waits_for_the_active_set(&decision);
}

#[test]
fn a_condition_on_durable_state_costs_no_wait() {
    let mut stage = Stage::new(3);
    assert!(stage.decide(1, &claim("b"), Durability::Memory).is_due_at_once());
}

#[test]
fn increments_of_one_counter_share_a_flush() {
    let mut stage = Stage::new(3);
    let decisions = [(); 3].map(|()| stage.decide(1, &incr(), Durability::Disk));
    stage.round(ALL);
    for (value, decision) in (1..).zip(decisions) {
        assert!(stage.is_due(&decision));
        assert_eq!(decision.outcome.unwrap().results, [OperationResult::Incremented(value)]);
    }
}

#[test]
fn a_new_leader_tests_no_condition_against_a_write_that_was_lost() {
    let mut stage = Stage::new(5);
    stage.forward(2, &write("b", Some("lost")), Durability::Memory);
    stage.elect(&[2, 3, 4]);
    stage.round(&[2, 3, 4]);
    // Node 5 may still serve, so the mark on `b` stays until it has been removed.
    assert!(stage.takes_writes(2));
    assert!(matches!(stage.try_write(2, &claim("b"), Durability::Disk), WriteStep::Wait(_)));
    stage.run(600, &[2, 3, 4]);
    assert!(stage.decide(2, &claim("b"), Durability::Disk).outcome.unwrap().succeeded);
}
