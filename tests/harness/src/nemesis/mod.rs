//! The faults that a cluster under load must live through. Each lasts until the majority that is
//! left has served, and ends with all nodes serving again.

mod founding;
mod lookups;
mod round;

use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;

use super::{Cluster, Fsync, Node, Role, Workload, wait_for, wait_until};

pub use round::{Outcome, Round, eventual_reads_went_backward, judge};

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
    SlowLookups,
    HangingLookups,
    FailingLookups,
    /// Empty nodes are started with `--peers` that name a live member.
    StraysNameAMember,
    /// One or two founders are restarted empty, with their old flags.
    WipedMinority,
    WipedMajority,
    /// All nodes go down, and an empty majority is the first to come back.
    WipedMajorityFirst,
    FullDisk,
    PowerCutMinority,
    PowerCutAll,
}

impl Fault {
    pub const ALL: [Self; 22] = {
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
            SlowLookups,
            HangingLookups,
            FailingLookups,
            StraysNameAMember,
            WipedMinority,
            WipedMajority,
            WipedMajorityFirst,
            FullDisk,
            PowerCutMinority,
            PowerCutAll,
        ]
    };

    pub fn needs_disks(self) -> bool {
        self >= Self::FullDisk
    }
}

struct Nemesis<'a> {
    cluster: &'a Cluster,
    workload: &'a Workload,
    random: Rng,
    /// How many it has made, so that each gets a new name.
    empty_directories: u32,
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
            Fault::SlowLookups => self.slow_lookups(one, others),
            Fault::HangingLookups => self.hanging_lookups(minority, majority),
            Fault::FailingLookups => self.failing_lookups(one, others),
            Fault::StraysNameAMember => self.strays_name_a_member(one, others),
            Fault::WipedMinority => {
                let (wiped, intact) = nodes.split_at(self.random.usize(1..=minority.len()));
                self.wipe(wiped);
                self.endure(intact);
            }
            Fault::WipedMajority => self.wipe(&nodes[..majority.len()]),
            Fault::WipedMajorityFirst => self.wipe_and_start_first(majority, minority),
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
