//! Five nodes under load and faults, judged by the history checker. `scripts/chaos` runs the same
//! faults in a random mix.

use ratchet_checker::{Guarantee, Operation, check, check_nothing_lost};
use ratchet_harness::nemesis::Fault::{self, *};
use ratchet_harness::nemesis::{
    eventual_reads_went_backward, judge, torment, victim, victim_with_history,
};
use ratchet_harness::{Applications, Fsync, Node, Workload, disks_are_available};

fn survive(faults: &[Fault]) -> Vec<Operation> {
    let cluster = victim(faults.iter().any(|fault| fault.needs_disks())).start();
    let history = torment(&cluster, 1, faults.iter().copied());
    judge(&history).unwrap();
    assert!(history.iter().filter(|operation| operation.succeeded()).count() > 200);
    history
}

fn survive_with_applications(seed: u64, faults: &[Fault]) {
    let cluster = victim_with_history(faults.iter().any(|fault| fault.needs_disks())).start();
    let run = || torment(&cluster, seed, faults.iter().copied());
    let (history, record) = Applications::record(&cluster, seed, run);
    judge(&history).unwrap();
    assert!(record.judge().unwrap() > 0, "no key expired");
    assert!(record.served() > 200);
}

#[test]
fn the_whole_interface_through_crashes_and_restarts() {
    survive_with_applications(1, &[KillMinority, KillAll, FailingFsync, RollingRestart]);
}

#[test]
fn the_whole_interface_through_pauses_and_partitions() {
    survive_with_applications(2, &[PauseLeader, OneWayPartition, LeaderAndOneAgainstTheRest]);
}

#[test]
fn the_whole_interface_through_wrong_clocks_and_power_cuts() {
    if disks_are_available() {
        survive_with_applications(3, &[WallClockJumps, SlowFsync, PowerCutAll]);
    }
}

#[test]
fn kill_9_of_one_node_a_minority_and_all() {
    survive(&[KillOne, KillMinority, KillAll]);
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
        survive(&[PowerCutMinority, PowerCutAll]);
    }
}

#[test]
fn a_power_cut_exposes_an_fsync_that_lies() {
    if !disks_are_available() {
        return;
    }
    let cluster = victim_with_history(true).start();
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
