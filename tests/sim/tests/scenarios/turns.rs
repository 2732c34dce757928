//! Long work in the writer's turn: other writers wait, and all else goes on.

use ratchet_sim::cad::{TurnStep, Write, WritersTurn};
use ratchet_sim::data::Replied;
use ratchet_sim::types::Durability;

use crate::expiry::{NOON, overdue_stage};
use crate::redis::{pipeline, replies};
use crate::stage::{ALL, Decision, Stage, address};

fn stage() -> Stage {
    let mut stage = Stage::new(3);
    stage.walls.extend([1, 2, 3].map(|id| (id, NOON)));
    stage.run(100, ALL);
    stage
}

impl Stage {
    fn begin_turn(&mut self) -> WritersTurn {
        let now = self.now;
        self.replica(1).begin_turn(now).unwrap()
    }

    fn turn_step(&mut self, turn: &WritersTurn) -> TurnStep {
        let now = self.now;
        self.replica(1).turn_step(now, turn)
    }

    fn stage_part(&mut self, turn: &mut WritersTurn) -> bool {
        let (now, part) = (self.now, Write::put(address("part"), "bytes".into(), None));
        self.replica(1).stage(now, turn, vec![part])
    }

    /// Runs the commands on node 1's stored state, and commits them after `meanwhile`.
    fn work(
        &mut self,
        turn: &mut WritersTurn,
        commands: &str,
        meanwhile: impl FnOnce(&mut Self),
    ) -> Option<Decision<Replied>> {
        let TurnStep::Run(moment) = self.turn_step(turn) else { panic!("it may not run") };
        let (findings, evaluation) = self.machine(1).evaluate(&pipeline(commands), moment);
        meanwhile(self);
        let now = self.now;
        self.replica(1).commit_turn(now, turn, findings, evaluation, Durability::Memory)
    }

    /// Runs the commands in a turn of their own, without waiting for earlier writes.
    fn work_at_once(&mut self, commands: &str) -> Decision<Replied> {
        let (mut turn, now) = (self.begin_turn(), self.now);
        let (findings, evaluation) = self.machine(1).evaluate_in_turn(&pipeline(commands), turn);
        let decision =
            self.replica(1).commit_turn(now, &mut turn, findings, evaluation, Durability::Memory);
        self.replica(1).end_turn(&turn);
        decision.unwrap()
    }
}

#[test]
fn long_work_waits_until_the_stored_state_has_every_earlier_write() {
    let mut stage = stage();
    stage.put(1, "count", "5");
    let mut turn = stage.begin_turn();
    assert_eq!(stage.turn_step(&turn), TurnStep::Wait);
    stage.round(ALL);
    let decision = stage.work(&mut turn, "INCR count", |_| ()).unwrap();
    assert_eq!(replies(&decision), "6");
    stage.assert_waits_for_the_active_set(&decision);
}

#[test]
fn during_long_work_other_writers_wait_and_leases_and_reads_go_on() {
    let mut stage = stage();
    let mut turn = stage.begin_turn();
    let decision = stage.work(&mut turn, "SET a long", |stage| {
        stage.run(2000, ALL);
        assert!(!stage.takes_writes(1));
        assert_eq!([1, 2, 3].map(|id| stage.get(id, "a")), ["old"; 3]);
    });
    assert!(decision.is_some());
    stage.replica(1).end_turn(&turn);
    assert!(stage.takes_writes(1));
}

#[test]
fn long_work_is_dropped_if_another_node_has_led_meanwhile() {
    let mut stage = stage();
    let mut turn = stage.begin_turn();
    let decision = stage.work(&mut turn, "APPEND a !", |stage| {
        stage.elect(&[2, 1, 3]);
        stage.run(100, &[2, 1, 3]);
        stage.reveal("newer", &[2, 1, 3]);
        stage.elect(ALL);
        stage.run(100, ALL);
    });
    assert!(decision.is_none());
    assert_eq!((stage.turn_step(&turn), stage.get(1, "a")), (TurnStep::Lost, "newer".into()));
}

#[test]
fn long_work_that_meets_an_overdue_key_runs_again_once_that_is_deleted() {
    let mut stage = overdue_stage();
    let mut turn = stage.begin_turn();
    assert!(stage.work(&mut turn, "EXISTS b; SET c 1", |_| ()).is_none());
    assert_eq!(stage.turn_step(&turn), TurnStep::Wait);
    stage.round(ALL);
    assert_eq!(replies(&stage.work(&mut turn, "EXISTS b; SET c 1", |_| ()).unwrap()), "0 OK");
}

#[test]
fn no_other_write_comes_between_the_stages_of_long_work() {
    let mut stage = stage();
    let mut turn = stage.begin_turn();
    assert!(stage.stage_part(&mut turn));
    assert_eq!(stage.turn_step(&turn), TurnStep::Wait);
    stage.round(ALL);
    assert!(!stage.takes_writes(1));
    assert!(stage.work(&mut turn, "SET a head", |_| ()).is_some());
    assert!(stage.stage_part(&mut turn));
}

#[test]
fn a_head_is_never_written_once_a_staged_part_may_be_lost() {
    let mut stage = stage();
    let mut turn = stage.begin_turn();
    let decision = stage.work(&mut turn.clone(), "SET a head", |stage| {
        assert!(stage.stage_part(&mut turn));
        stage.elect(&[2, 1, 3]);
        stage.run(100, &[2, 1, 3]);
        stage.elect(ALL);
        stage.run(100, ALL);
    });
    assert!(decision.is_none() && !stage.stage_part(&mut turn));
    assert_eq!([stage.get(1, "part"), stage.get(1, "a")], ["404", "old"]);
}

#[test]
fn long_work_sees_a_pending_write_and_its_reply_waits_for_that() {
    let mut stage = stage();
    stage.put(1, "lock", "theirs");
    let decision = stage.work_at_once("SET lock mine NX; GET lock");
    assert_eq!(replies(&decision), "404 theirs");
    stage.assert_waits_for_the_active_set(&decision);
}

#[test]
fn even_a_plain_put_in_a_turn_waits_for_a_flush_before_it() {
    let mut stage = stage();
    stage.call("FLUSHDB");
    let decision = stage.work_at_once("SET a new");
    stage.assert_waits_for_the_active_set(&decision);
}
