//! `ratchet lock`

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use ratchet_harness::{Cluster, Index, Script, Shell, holds_for, wait_until};
use rustix::process::Signal;

use crate::assert_mentions;

/// The command ignores SIGTERM, and has a grandchild that has left its session and its parent.
const STUBBORN: &str = r#"exec ratchet lock name --ttl 4s -- bash -c '
    trap "echo got TERM" TERM
    (trap "" TERM; setsid sleep 60 & echo $! > pids)
    echo $$ >> pids; echo running
    while true; do sleep 0.1; done'"#;

fn is_running(pid: &str) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

fn assert_stopped(cluster: &Cluster, mut script: Script) {
    assert_mentions(&script.exits_with(8), &["lock was lost"]);
    assert_mentions(&script.0.stdout(), &["got TERM"]);
    let pids = fs::read_to_string(cluster.sandbox.path("pids")).unwrap();
    assert_eq!(pids.lines().map(is_running).collect::<Vec<_>>(), [false, false]);
}

#[test]
fn holders_take_turns_with_rising_fencing_indexes() {
    let cluster = Cluster::of(3).start();
    let shell = Shell::new(&cluster);
    let turn = "ratchet lock name -- sh -ec 'mkdir held; echo $RATCHET_FENCING_INDEX >> fences; (sleep 0.1; rmdir held) &'";
    for mut script in [(); 5].map(|()| shell.spawn(turn)) {
        script.exits_with(0);
    }
    let fences = shell.run("cat fences");
    let fences: Vec<Index> = fences.lines().map(|it| it.to_owned().try_into().unwrap()).collect();
    assert!(fences.len() == 5 && fences.is_sorted_by(|a, b| a < b), "{fences:?}");

    shell.run("nohup ratchet lock name -- sh -c 'kill -HUP $PPID $$; sleep 0.2'");
    shell.fail(42, "ratchet lock name -- sh -c 'exit 42'");
    assert_mentions(&shell.fail(127, "ratchet lock name -- no-such-program"), &["no-such-program"]);
    shell.fail(1, "ratchet get name");
}

#[test]
fn a_lock_is_renewed_through_a_failover_and_released_after_a_signal() {
    let cluster = Cluster::of(3).start();
    let shell = Shell::new(&cluster);
    let mut holder = shell.spawn("exec ratchet lock name -- sh -c 'echo running; exec sleep 60'");
    holder.wait_for("running");
    cluster.settle().0.kill();
    holds_for(Duration::from_secs(11), "it runs", || holder.0.exit_status().is_none());
    shell.fail(3, "ratchet lock name --no-wait -- true");
    shell.fail(3, "ratchet lock name --wait 100ms -- true");
    holder.0.signal(Signal::INT);
    // Not an exit code, or the shell that ran it would go on with its script.
    assert_eq!(holder.0.wait().signal(), Some(Signal::INT.as_raw()));
    shell.run("ratchet lock name --no-wait -- true");
}

#[test]
fn the_command_and_all_that_it_started_are_stopped_if_the_key_is_deleted() {
    let cluster = Cluster::of(1).start();
    let holder = Shell::new(&cluster).spawn(STUBBORN);
    holder.wait_for("running");
    cluster.node(1).delete("name").acknowledged();
    assert_stopped(&cluster, holder);
}

#[test]
fn the_command_is_stopped_if_the_cluster_falls_silent() {
    let cluster = Cluster::of(1).start();
    let holder = Shell::new(&cluster).spawn(STUBBORN);
    holder.wait_for("running");
    cluster.node(1).pause();
    assert_stopped(&cluster, holder);
}

#[test]
fn a_holder_that_is_killed_takes_its_command_along_and_its_lock_expires() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    let mut holder =
        shell.spawn("exec ratchet lock name --ttl 3s -- sh -c 'echo $$ running; exec sleep 60'");
    holder.wait_for("running");
    let mut waiter = shell.spawn("ratchet lock name -- true");
    waiter.wait_for("waiting");
    holder.0.signal(Signal::KILL);
    let output = holder.0.stdout();
    wait_until("the command dies", || !is_running(output.split(' ').next().unwrap()));
    waiter.exits_with(0);
}
