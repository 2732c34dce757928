//! What a replica shows of itself: to operators, and to the requests that wait on it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{ReadStep, Replica, State};
use crate::cad::{Members, NodeId, Roll, Time, Timestamp};
use crate::types::Index;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Leader,
    Follower,
    /// Has no vote, with or without a leader.
    Learner,
    /// Knows of no live leader.
    Candidate,
}

/// A leader's commit has stopped advancing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stall {
    pub committed_index: Index,
    /// The other voters that have nothing later on disk.
    pub behind: Vec<NodeId>,
    pub giving_way: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    pub role: Role,
    pub leader: Option<NodeId>,
    pub epoch: u64,
    pub members: Members,
    pub active: bool,
    pub active_set: Vec<NodeId>,
    pub last_index: Index,
    pub persisted_index: Index,
    pub durable_index: Index,
    pub stall: Option<Stall>,
    pub cluster_time: Timestamp,
    /// In microseconds, of the members that have been heard from lately.
    pub clock_offsets: BTreeMap<NodeId, i64>,
    pub round_trips: BTreeMap<NodeId, Duration>,
}

/// What a request waits for. Each is a part of [`Progress`]; a change of leadership, or the mere
/// passing of time, can also end the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Durable,
    /// Both durable and applied.
    Settled,
    Majority,
    /// Room in a window, which opens as writes are committed, persisted and applied.
    Room,
    /// A leader, a lease, or room in the pending set.
    Leadership,
    /// The end of another command's writer's turn.
    Turn,
}

/// Compared before and after an event, this tells which requests to wake.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    durable_index: Index,
    settled_index: Index,
    committed_index: Index,
    replicated_index: Index,
    epoch: u64,
    reachable_leader: Option<NodeId>,
    active: bool,
    writable: bool,
    turn_is_taken: bool,
    /// The node is stopping, or handing its leadership over.
    leaving: bool,
}

impl Progress {
    pub fn may_end(&self, earlier: &Self, wait: Wait) -> bool {
        let leadership = |p: &Self| (p.epoch, p.reachable_leader, p.active, p.writable);
        let majority = |p: &Self| (p.committed_index, p.replicated_index);
        let backlog = |p: &Self| (p.committed_index, p.durable_index, p.settled_index);
        leadership(self) != leadership(earlier)
            || match wait {
                Wait::Durable => self.durable_index != earlier.durable_index,
                Wait::Settled => self.settled_index != earlier.settled_index,
                Wait::Majority => majority(self) != majority(earlier),
                Wait::Room => backlog(self) != backlog(earlier),
                Wait::Leadership => false,
                Wait::Turn => self.turn_is_taken != earlier.turn_is_taken,
            }
    }

    /// Whether the node has stopped serving reads since `earlier`, with no new epoch or plan behind it.
    pub fn lease_lapsed_since(&self, earlier: &Self) -> bool {
        earlier.active && !self.active && self.epoch == earlier.epoch && !self.leaving
    }
}

impl Replica {
    pub fn progress(&self, now: Time) -> Progress {
        let common = &self.common;
        Progress {
            durable_index: common.durable_index,
            settled_index: self.settled_index(),
            committed_index: common.committed_index,
            replicated_index: match &self.state {
                State::Leading(leader) => leader.replicated_index,
                _ => Index::ZERO,
            },
            epoch: common.epoch,
            reachable_leader: self.reachable_leader(now),
            active: self.is_active(now),
            writable: self.can_sequence(now),
            turn_is_taken: self.is_turn_taken(),
            leaving: common.stopping.is_some()
                || matches!(&self.state, State::Leading(leader) if leader.lease.is_given_up()),
        }
    }

    pub(super) fn note_last_taken(&mut self) {
        if let State::Leading(leader) = &self.state {
            let last = Some(leader.sequencer.last_index()).filter(|it| it.counter > 0);
            self.last_taken = last.or(self.last_taken);
        }
    }

    /// How many of the writes that this node took have turned out lost since the last call.
    pub fn take_losses(&mut self) -> u64 {
        let losses = self.last_taken.and_then(|last| self.common.history.losses(last));
        self.last_taken.take_if(|_| losses.is_some());
        losses.unwrap_or(0)
    }

    /// The node that leads, as far as this one can tell now.
    pub fn leader(&self, now: Time) -> Option<NodeId> {
        match &self.state {
            State::Leading(leader) if leader.lease.holds(now) => Some(self.common.config.id),
            _ => self.reachable_leader(now),
        }
    }

    pub fn roll(&self, now: Time) -> ReadStep<Roll> {
        let common = &self.common;
        let leader = match &self.state {
            State::Leading(leader) if leader.is_established(now, common) => leader,
            _ => return self.read_elsewhere(now),
        };
        let ids = common.config.members.ids().into_iter();
        ReadStep::Answer(Roll {
            leader: common.config.id,
            last_index: leader.sequencer.last_index(),
            durable_index: common.durable_index,
            members: ids.map(|id| leader.attendance(now, common, id)).collect(),
        })
    }

    /// The other voters that are fit to take over. None, unless this node leads.
    pub fn healthy_voters(&self, now: Time) -> Vec<NodeId> {
        let (State::Leading(leader), common) = (&self.state, &self.common) else {
            return Vec::new();
        };
        let voters = common.config.peers().filter(|&id| common.config.members.is_voter(id));
        voters
            .filter(|&id| leader.is_established(now, common) && leader.is_healthy(now, common, id))
            .collect()
    }

    /// `None` too for a leader that has lost its majority, which has a plainer cause to report.
    fn stall(&self, now: Time) -> Option<Stall> {
        let (State::Leading(leader), common) = (&self.state, &self.common) else { return None };
        let (committed_index, giving_way) = (common.committed_index, self.is_giving_way(now));
        let is_behind = |&id: &NodeId| {
            common.config.members.is_voter(id) && leader.persisted_index(id) <= committed_index
        };
        let behind = || common.config.peers().filter(is_behind).collect();
        let stalled = leader.stall.is_stalled(now) && (leader.lease.holds(now) || giving_way);
        stalled.then(|| Stall { committed_index, behind: behind(), giving_way })
    }

    pub fn status(&self, now: Time) -> Status {
        let common = &self.common;
        let leader = self.leader(now);
        let (role, active_set) = match (&self.state, leader) {
            (State::Leading(state), Some(_)) => (Role::Leader, state.active_set(&common.config)),
            (State::Following(state), Some(_)) => (Role::Follower, state.active_set.clone()),
            _ => (Role::Candidate, Vec::new()),
        };
        let members = common.config.members.clone();
        Status {
            role: if members.is_voter(common.config.id) { role } else { Role::Learner },
            members,
            leader,
            epoch: common.epoch,
            active: self.is_active(now),
            active_set,
            last_index: self.last_index(),
            persisted_index: common.persisted_index,
            durable_index: common.durable_index,
            stall: self.stall(now),
            cluster_time: self.cluster_time(now),
            clock_offsets: common.wall_clocks.offsets(now),
            round_trips: common.wall_clocks.round_trips(now),
        }
    }
}
