//! Changes of the members, and what counts as a majority meanwhile.

use ratchet_sim::cad::Change::{self, Add, Demote, Finish, Lead, Promote, Remove, Replace};
use ratchet_sim::cad::ChangeStep::{self, Done, HandOver, Propose, Refuse, Wait};
use ratchet_sim::cad::{Acknowledgement, ChangeRefusal, Changing, Members, NodeId};
use ratchet_sim::types::Durability;

use crate::stage::{ALL, Stage, write};
use crate::transactions::incr;

const FOUR: &[NodeId] = &[1, 2, 3, 4];

fn members(voters: &[&[NodeId]], learners: &[NodeId]) -> Members {
    let set = |ids: &[NodeId]| ids.iter().copied().collect();
    Members { voters: voters.iter().copied().map(set).collect(), learners: set(learners) }
}

impl Stage {
    /// A proposal gets as far as the leader's own log.
    fn step(&mut self, leader: NodeId, changing: &mut Changing) -> ChangeStep {
        let (now, machine) = (self.now, self.machine(leader));
        let step = machine.replica.change(now, changing);
        if let Propose(epoch, members) = &step {
            machine.append_members(now, *epoch, members.clone().into());
        }
        step
    }

    /// Asks for the change, and runs the nodes until their leader makes its next move.
    #[track_caller]
    fn order(&mut self, change: Change, nodes: &[NodeId]) -> ChangeStep {
        let mut changing = Changing::new(change);
        for _ in 0..200 {
            match self.step(nodes[0], &mut changing) {
                Wait => self.run(5, nodes),
                step => return step,
            }
        }
        panic!("{change:?} waits for ever");
    }
}

/// The learners follow the voters in number, and all hold leases.
fn with_learners(voters: u64, learners: u64) -> Stage {
    let mut stage = Stage::new(voters);
    for id in voters + 1..=voters + learners {
        let all = Vec::from_iter(1..=id);
        stage.start(id);
        stage.order(Add(id), &all);
        stage.run(100, &all);
        assert!(stage.serves(id));
    }
    stage
}

/// The voters are 1, 2 and 3, and are about to be 1, 2 and 4.
fn halfway() -> Stage {
    let mut stage = with_learners(3, 1);
    stage.order(Replace { old: 3, new: 4 }, FOUR);
    stage.round(FOUR);
    stage
}

fn keeps_its_lease(mut stage: Stage, nodes: &[NodeId]) -> bool {
    stage.run(300, nodes);
    stage.serves(nodes[0])
}

fn acknowledges_as_replicated(mut stage: Stage, nodes: &[NodeId]) -> bool {
    let decision = stage.decide(1, &write("b", None), Durability::Replicated);
    stage.cut(1);
    nodes[1..].iter().for_each(|&id| stage.receive(1, id));
    stage.exchange(nodes);
    stage.replica(1).acknowledgement(&decision) == Acknowledgement::Due
}

#[test]
fn a_newcomer_starts_as_a_learner() {
    let mut stage = Stage::new(3);
    assert_eq!(stage.order(Add(4), ALL), Propose(1, members(&[ALL], &[4])));
    assert_eq!(stage.order(Add(4), ALL), Done);
}

#[test]
fn a_newcomer_gets_no_lease_until_the_entry_that_adds_it_is_committed() {
    let mut stage = Stage::new(3);
    stage.start(4);
    stage.order(Add(4), ALL);
    stage.run(100, &[1, 4]);
    assert!(!stage.serves(4));
    stage.run(100, &[1, 2, 4]);
    assert!(stage.serves(4));
}

#[test]
fn no_step_is_taken_until_the_last_is_committed() {
    let mut stage = Stage::new(3);
    stage.order(Add(4), ALL);
    assert_eq!([4, 5].map(|id| stage.step(1, &mut Changing::new(Add(id)))), [Wait, Wait]);
    stage.round(ALL);
    assert_eq!(stage.step(1, &mut Changing::new(Add(4))), Done);
}

#[test]
fn votes_change_through_both_sets_of_voters() {
    let mut stage = with_learners(3, 1);
    assert_eq!(stage.order(Promote(4), FOUR), Propose(1, members(&[ALL, FOUR], &[])));
    assert_eq!(stage.order(Promote(4), FOUR), Propose(1, members(&[FOUR], &[])));
    assert_eq!(stage.order(Promote(4), FOUR), Done);
}

#[test]
fn another_leader_finishes_a_change_that_was_left_halfway() {
    let mut stage = halfway();
    stage.wait(300);
    stage.elect(&[2, 3, 4]);
    assert_eq!(stage.order(Finish, &[2, 3, 4]), Propose(2, members(&[&[1, 2, 4]], &[3])));
}

#[test]
fn the_leaders_lease_needs_a_majority_of_both_sets() {
    let majorities = [[1, 3], [1, 4], [1, 2]];
    assert_eq!(majorities.map(|nodes| keeps_its_lease(halfway(), &nodes)), [false, false, true]);
}

#[test]
fn a_replicated_write_needs_a_majority_of_both_sets() {
    let acknowledged = |nodes: [NodeId; 2]| acknowledges_as_replicated(halfway(), &nodes);
    assert_eq!([[1, 3], [1, 4], [1, 2]].map(acknowledged), [false, false, true]);
}

#[test]
fn learners_do_not_count_for_the_leaders_lease() {
    assert!(!keeps_its_lease(with_learners(3, 2), &[1, 4, 5]));
    assert!(keeps_its_lease(with_learners(3, 2), &[1, 2]));
}

#[test]
fn learners_do_not_count_for_a_replicated_write() {
    assert!(!acknowledges_as_replicated(with_learners(3, 2), &[1, 4, 5]));
    assert!(acknowledges_as_replicated(with_learners(3, 2), &[1, 2]));
}

#[test]
fn a_learner_is_waited_for_while_it_holds_a_lease() {
    let mut stage = with_learners(3, 1);
    assert!(stage.reveal("new", ALL) > 400);
    assert!(!stage.serves(4));
    assert_eq!(stage.reveal("newer", ALL), 0);
}

#[test]
fn a_new_leader_waits_out_the_lease_of_a_learner() {
    let mut stage = with_learners(3, 1);
    stage.wait(300);
    stage.elect(&[2, 1, 3]);
    stage.round(&[2, 1, 3]);
    assert!(stage.reveal("new", &[2, 1, 3]) >= 500);
}

#[test]
fn votes_change_only_if_a_majority_of_the_new_set_answers_after_the_order() {
    let mut stage = Stage::new(3);
    // Node 2 answered a moment ago, and has all of the log.
    let objection = ChangeRefusal::NoMajority { voters: [1, 2].into(), fit: [1].into() };
    assert_eq!(stage.order(Demote(3), &[1, 3]), Refuse(objection));
}

#[test]
fn a_learner_gets_no_vote_until_it_has_caught_up() {
    let mut stage = with_learners(3, 1);
    stage.reveal("new", ALL);
    let mut changing = Changing::new(Promote(4));
    assert_eq!(stage.step(1, &mut changing), Wait);
    stage.run(300, ALL);
    let now = stage.now;
    stage.confirm(1, 4, now);
    stage.ask(4, 1);
    assert_eq!(stage.step(1, &mut changing), Refuse(ChangeRefusal::Behind(4)));
}

#[test]
fn a_learner_that_cannot_call_the_leader_gets_no_vote() {
    let mut stage = with_learners(3, 1);
    stage.wait(5);
    let mut changing = Changing::new(Promote(4));
    assert_eq!(stage.step(1, &mut changing), Wait);
    stage.run(300, ALL);
    let now = stage.now;
    stage.confirm(1, 4, now);
    assert_eq!(stage.step(1, &mut changing), Refuse(ChangeRefusal::Behind(4)));
    stage.ask(4, 1);
    assert!(matches!(stage.step(1, &mut changing), Propose(..)));
}

#[test]
fn a_voter_that_leaves_becomes_a_learner_first() {
    let mut stage = Stage::new(3);
    assert_eq!(stage.order(Remove(3), ALL), Propose(1, members(&[ALL, &[1, 2]], &[])));
    assert_eq!(stage.order(Remove(3), ALL), Propose(1, members(&[&[1, 2]], &[3])));
    assert_eq!(stage.order(Remove(3), ALL), Propose(1, members(&[&[1, 2]], &[])));
    assert_eq!(stage.order(Remove(3), ALL), Done);
}

#[test]
fn a_removal_is_proposed_only_once_the_lease_is_over() {
    let mut stage = with_learners(3, 1);
    assert_eq!(stage.order(Remove(4), ALL), Propose(1, members(&[ALL], &[])));
    assert!(!stage.serves(4));
}

#[test]
fn a_node_that_is_being_removed_gets_no_new_lease() {
    let mut stage = with_learners(3, 1);
    assert_eq!(stage.step(1, &mut Changing::new(Remove(4))), Wait);
    stage.run(1000, FOUR);
    assert!(!stage.serves(4));
}

#[test]
fn a_leader_hands_over_rather_than_lose_its_vote() {
    for change in [Demote(1), Remove(1), Replace { old: 1, new: 4 }] {
        assert_eq!(with_learners(3, 1).order(change, FOUR), HandOver(2));
    }
}

#[test]
fn two_leaders_that_leave_do_not_hand_over_to_each_other() {
    let mut stage = Stage::new(3);
    assert_eq!(stage.order(Remove(1), ALL), HandOver(2));
    stage.elect(&[2, 1, 3]);
    assert_eq!(stage.order(Remove(2), &[2, 1, 3]), HandOver(3));
    stage.elect(&[3, 1, 2]);
    assert_eq!(stage.order(Remove(3), &[3, 1, 2]), HandOver(1));
}

#[test]
fn a_lone_voter_stays_until_its_replacement_has_a_vote() {
    let (mut stage, change) = (with_learners(1, 1), Replace { old: 1, new: 2 });
    assert_eq!(stage.order(change, &[1, 2]), Propose(1, members(&[&[1], &[1, 2]], &[])));
    assert_eq!(stage.order(change, &[1, 2]), Propose(1, members(&[&[1, 2]], &[])));
    assert_eq!(stage.order(change, &[1, 2]), HandOver(2));
}

#[test]
fn a_transfer_waits_until_the_last_write_is_committed() {
    let mut stage = Stage::new(3);
    stage.put(1, "b", "new");
    assert_eq!(stage.order(Lead(3), ALL), HandOver(3));
    assert!(!stage.takes_writes(1));
    stage.elect(&[3, 1, 2]);
    stage.round(&[3, 1, 2]);
    assert_eq!(stage.get(3, "b"), "new");
}

#[test]
fn a_transfer_waits_for_a_reply_that_needs_its_write_to_be_durable() {
    let mut stage = Stage::new(3);
    let decision = stage.decide(1, &incr(), Durability::Memory);
    assert_eq!(stage.order(Lead(3), &[1, 3]), HandOver(3));
    assert!(stage.is_due(&decision));
}

#[test]
fn a_leader_gives_up_its_lease_before_a_transfer() {
    let mut stage = Stage::new(3);
    assert_eq!(stage.order(Lead(3), ALL), HandOver(3));
    assert!(!stage.serves(1));
}

#[test]
fn a_leader_that_only_the_old_set_has_hands_over_rather_than_finish() {
    let mut stage = halfway();
    stage.wait(300);
    stage.elect(&[3, 2, 4]);
    assert_eq!(stage.order(Finish, &[3, 2, 4]), HandOver(2));
}

/// The entry that takes the last voter's vote reaches that node alone, and node 1 crashes before it
/// has flushed it. The longest log is then that of a learner, which Raft elects.
fn led_by_a_learner(size: u64) -> Stage {
    let (mut stage, all) = (Stage::new(size), Vec::from_iter(1..=size));
    stage.order(Demote(size), &all);
    stage.order(Demote(size), &all);
    stage.receive(1, size);
    stage.restart(1);
    stage.wait(300);
    let nodes = Vec::from_iter(all.into_iter().rev());
    stage.elect(&nodes);
    stage.round(&nodes);
    stage
}

#[test]
fn a_leader_that_was_elected_without_a_vote_hands_over_before_it_is_removed() {
    let mut stage = led_by_a_learner(3);
    assert!(stage.takes_writes(3));
    assert_eq!(stage.order(Remove(3), &[3, 2, 1]), HandOver(1));
}

#[test]
fn a_leader_has_no_lease_from_the_only_voter() {
    let mut stage = led_by_a_learner(2);
    // Node 1 needs nobody's vote, so Raft does not hold it to its promise.
    stage.elect(&[1]);
    stage.round(&[1]);
    assert_eq!(stage.reveal("new", &[1]), 0);
    assert!(!stage.serves(2) && !stage.takes_writes(2));
}

#[test]
fn a_new_leader_sends_a_learner_no_entries_until_its_first_is_committed() {
    let mut stage = with_learners(3, 1);
    stage.elect(&[2, 3, 4]);
    stage.cut(2);
    assert_eq!([3, 4].map(|id| stage.replica(2).may_send_entries(id)), [true, false]);
    stage.replicate(2, 3);
    assert!(stage.replica(2).may_send_entries(4));
}
