//! Five nodes under load and faults, judged by the history checker. `scripts/chaos` runs the same
//! faults in a random mix.

use ratchet_checker::{Guarantee, Operation, check, check_nothing_lost};
use ratchet_harness::nemesis::Fault::{self, *};
use ratchet_harness::nemesis::{Outcome, Round, eventual_reads_went_backward};
use ratchet_harness::{Fsync, Node, Workload, disks_are_available};

fn play(round: Round, faults: &[Fault]) -> Outcome {
    let round = Round { disks: faults.iter().any(|fault| fault.needs_disks()), ..round };
    let outcome = round.play(&round.cluster().start(), faults.iter().copied());
    assert!(outcome.served() > 200);
    assert_eq!(outcome.served_to_applications > 200, round.applications);
    assert_eq!(outcome.expired > 0, round.applications);
    assert_eq!(outcome.large_values_read > 0, round.large_values);
    assert_eq!(outcome.elements_popped > 20, round.collections);
    assert_eq!(outcome.data_set_reads > 0, round.data_set_keys > 0);
    assert_eq!(outcome.deadlines_met > 0, round.deadlines_per_second > 0);
    outcome
}

fn plain() -> Round {
    Round { seed: 1, ..Round::default() }
}

fn with_applications(seed: u64) -> Round {
    Round { seed, applications: true, ..plain() }
}

fn survive(faults: &[Fault]) -> Vec<Operation> {
    play(plain(), faults).history
}

#[test]
fn the_whole_interface_and_many_deadlines_through_crashes_and_restarts() {
    let round = Round { deadlines_per_second: 500, ..with_applications(1) };
    play(round, &[KillMinority, KillAll, FailingFsync, RollingRestart]);
}

#[test]
fn the_whole_interface_through_pauses_and_partitions() {
    play(with_applications(2), &[PauseLeader, OneWayPartition, LeaderAndOneAgainstTheRest]);
}

#[test]
fn the_whole_interface_through_wrong_clocks_and_power_cuts() {
    if disks_are_available() {
        play(with_applications(3), &[WallClockJumps, SlowFsync, PowerCutAll]);
    }
}

#[test]
fn collections_and_blocked_clients_through_crashes_pauses_and_partitions() {
    let faults = [KillMinority, KillAll, PauseLeader, LeaderAndOneAgainstTheRest, RollingRestart];
    play(Round { collections: true, ..plain() }, &faults);
}

#[test]
fn large_values_through_kill_9_of_one_node_a_minority_and_all() {
    play(Round { large_values: true, ..plain() }, &[KillOne, KillMinority, KillAll]);
}

#[test]
fn a_large_data_set_through_slow_hanging_and_failing_lookups() {
    play(
        Round { data_set_keys: 20_000, ..plain() },
        &[SlowLookups, HangingLookups, FailingLookups],
    );
}

#[test]
fn mistakes_in_founding_never_make_a_second_cluster() {
    survive(&[StraysNameAMember, WipedMinority, WipedMajority, WipedMajorityFirst]);
}

#[test]
fn pauses_of_a_follower_and_of_the_leader() {
    survive(&[PauseFollower, PauseLeader]);
}

#[test]
fn a_rolling_restart_loses_nothing() {
    check_nothing_lost(&survive(&[RollingRestart])).unwrap();
}

#[test]
fn partitions_send_eventual_reads_backward_and_no_others() {
    let history = survive(&[Partition, OneWayPartition, LeaderAndOneAgainstTheRest]);
    assert!(eventual_reads_went_backward(&history));
}

#[test]
fn slow_and_failing_fsyncs() {
    survive(&[SlowFsync, FailingFsync]);
}

#[test]
fn jumps_of_the_wall_clock() {
    survive(&[WallClockJumps]);
}

#[test]
fn a_full_disk() {
    if disks_are_available() {
        survive(&[FullDisk]);
    }
}

#[test]
fn power_cuts() {
    if disks_are_available() {
        play(Round { collections: true, ..plain() }, &[PowerCutMinority, PowerCutAll]);
    }
}

#[test]
fn a_power_cut_exposes_an_fsync_that_lies() {
    if !disks_are_available() {
        return;
    }
    let cluster = Round { disks: true, ..with_applications(1) }.cluster().start();
    let nodes = cluster.started();
    let history = Workload::record(&cluster, 1, |workload| {
        nodes.iter().for_each(|node| node.shim().set_fsync(Fsync::Lies));
        workload.assert_served_by(&nodes);
        Node::cut_power(&nodes);
        cluster.start_all();
    });
    let violation = check(&history).unwrap_err();
    // Which of the two depends on whether the last write to be lost was read, or a `disk` write.
    assert!(matches!(violation.guarantee, Guarantee::G1 | Guarantee::G3), "{violation}");
}
