//! The faults that a cluster under load must live through. Each lasts until the majority that is
//! left has served, and ends with all nodes serving again.

use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use ratchet_checker::{Guarantee, Operation, Violation};

use super::workload::FIRST_STRONG_KEY;
use super::{Builder, Cluster, Fsync, Node, Role, Workload, wait_for, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    KillOne,
    KillMinority,
    KillAll,
    PauseFollower,
    PauseLeader,
    RollingRestart,
    Partition,
    /// The leader or a follower either hears nothing or is not heard.
    OneWayPartition,
    LeaderAndOneAgainstTheRest,
    SlowFsync,
    FailingFsync,
    WallClockJumps,
    FullDisk,
    PowerCutMinority,
    PowerCutAll,
}

impl Fault {
    pub const ALL: [Self; 15] = {
        use Fault::*;
        [
            KillOne,
            KillMinority,
            KillAll,
            PauseFollower,
            PauseLeader,
            RollingRestart,
            Partition,
            OneWayPartition,
            LeaderAndOneAgainstTheRest,
            SlowFsync,
            FailingFsync,
            WallClockJumps,
            FullDisk,
            PowerCutMinority,
            PowerCutAll,
        ]
    };

    pub fn needs_disks(self) -> bool {
        self >= Self::FullDisk
    }
}

/// Five nodes, with a tail worth losing and a log short enough to need snapshots.
pub fn victim(disks: bool) -> Builder {
    let builder = Cluster::of(5).redis().shim().flag("--flush-interval", "50ms");
    let builder = builder.flag("--log-retention", "8KiB").flag("--request-timeout", "1s");
    if disks { builder.disks() } else { builder }
}

/// Inflicts the faults that `next` names, one after another, and returns what the clients saw.
pub fn torment(cluster: &Cluster, seed: u64, next: impl Iterator<Item = Fault>) -> Vec<Operation> {
    Workload::record(cluster, seed, |workload| {
        let mut nemesis = Nemesis { cluster, workload, random: Rng::with_seed(seed) };
        for fault in next {
            nemesis.linger();
            nemesis.inflict(fault);
            cluster.start_all();
            workload.assert_served_by(&cluster.started());
        }
    })
}

/// For [`Applications`](super::Applications), whose last watch needs the whole log. Its disks
/// therefore cannot take [`Fault::FullDisk`].
pub fn victim_with_history(disks: bool) -> Builder {
    victim(disks).flag("--log-retention", "64MiB")
}

pub fn judge(history: &[Operation]) -> Result<(), Violation> {
    ratchet_checker::check(history)?;
    let strong: Vec<_> = history.iter().copied().filter(|it| it.key >= FIRST_STRONG_KEY).collect();
    ratchet_checker::check_linearizable(&strong)
}

/// Key by key, since the checker stops at the first violation, and such reads also break G1 and G4.
pub fn eventual_reads_went_backward(history: &[Operation]) -> bool {
    (0..FIRST_STRONG_KEY).any(|key| {
        let of_key = history.iter().filter(|operation| operation.key == key);
        let history: Vec<_> = of_key.map(|operation| operation.as_if_monotonic()).collect();
        ratchet_checker::check(&history).is_err_and(|it| it.guarantee == Guarantee::G2)
    })
}

struct Nemesis<'a> {
    cluster: &'a Cluster,
    workload: &'a Workload,
    random: Rng,
}

impl<'a> Nemesis<'a> {
    fn linger(&mut self) {
        sleep(Duration::from_millis(self.random.u64(200..700)));
    }

    fn endure(&mut self, majority: &[&Node]) {
        self.workload.assert_served_by(majority);
        self.linger();
    }

    /// In random order, but with the leader first or last.
    fn line_up(&mut self, leader_first: bool) -> Vec<&'a Node> {
        let mut nodes = self.cluster.started();
        self.random.shuffle(&mut nodes);
        let leads = |node: &&Node| node.status().role == Role::Leader;
        let leader = wait_for("a leader", || nodes.iter().position(leads));
        let place = if leader_first { 0 } else { nodes.len() - 1 };
        nodes.swap(leader, place);
        nodes
    }

    fn inflict(&mut self, fault: Fault) {
        let leader_first = match fault {
            Fault::PauseFollower | Fault::Partition => false,
            Fault::PauseLeader | Fault::LeaderAndOneAgainstTheRest => true,
            _ => self.random.u32(..3) > 0,
        };
        let (cluster, nodes) = (self.cluster, self.line_up(leader_first));
        let (one, others) = (nodes[0], &nodes[1..]);
        let (minority, majority) = nodes.split_at(nodes.len() / 2);
        match fault {
            Fault::KillOne => {
                one.kill();
                self.endure(others);
            }
            Fault::KillMinority => {
                minority.iter().for_each(|node| node.kill());
                self.endure(majority);
            }
            Fault::PowerCutMinority => {
                Node::cut_power(minority);
                self.endure(majority);
            }
            Fault::KillAll | Fault::PowerCutAll => {
                if fault == Fault::KillAll {
                    cluster.kill_all()
                } else {
                    Node::cut_power(&nodes)
                }
                // Any majority must have all that was read.
                majority.iter().for_each(|node| node.start());
                self.endure(majority);
            }
            Fault::PauseFollower | Fault::PauseLeader => {
                one.pause();
                self.endure(others);
                one.resume();
            }
            Fault::RollingRestart => {
                for node in &nodes {
                    node.terminate();
                    node.start();
                    self.workload.assert_served_by(&[node]);
                }
            }
            Fault::Partition | Fault::LeaderAndOneAgainstTheRest => {
                cluster.partition(minority, majority);
                self.endure(majority);
                // The minority's own clients mostly sit in requests that cannot be served.
                self.workload.peek(one);
                cluster.heal_all();
            }
            Fault::OneWayPartition => {
                let deaf = self.random.bool();
                for &other in others {
                    if deaf { cluster.cut(other, one) } else { cluster.cut(one, other) }
                }
                self.endure(others);
                cluster.heal_all();
            }
            Fault::SlowFsync => {
                let slow = &nodes[..self.random.choice([1, 2, nodes.len()]).unwrap()];
                slow.iter().for_each(|node| node.shim().delay_fsync(Duration::from_millis(200)));
                self.endure(majority);
                slow.iter().for_each(|node| node.shim().delay_fsync(Duration::ZERO));
            }
            Fault::FailingFsync => {
                one.shim().set_fsync(Fsync::Fails);
                one.assert_halts("Input/output error");
                one.shim().set_fsync(Fsync::Works);
                self.endure(others);
            }
            Fault::WallClockJumps => {
                // A clock that goes back matters most to a node whose lease is running out.
                cluster.isolate(one);
                for node in &nodes {
                    let back = node.id == one.id || self.random.bool();
                    let seconds = self.random.i64(1..400_000_000);
                    node.shim().offset_wall_clock(if back { -seconds } else { seconds });
                }
                self.endure(others);
                cluster.heal_all();
                nodes.iter().for_each(|node| node.shim().offset_wall_clock(0));
                // If every node crashed while it still believed a majority of wrong clocks, keys
                // could expire early.
                wait_until("the nodes notice", || {
                    let members = nodes.iter().flat_map(|node| node.status().members);
                    members
                        .map(|it| it.clock_offset_ms)
                        .all(|it| it.is_some_and(|it| it.abs() < 500.0))
                });
            }
            Fault::FullDisk => {
                one.disk().fill();
                // RocksDB has reserved some space ahead.
                wait_until("the disk runs out", || {
                    let reply = others[0].put("ballast?durability=disk", vec![0; 1 << 20]);
                    assert!(matches!(reply.status, 200 | 503 | 504), "{reply:?}");
                    one.has_exited()
                });
                one.assert_halts("No space left");
                self.endure(others);
                one.disk().make_room();
            }
        }
    }
}
