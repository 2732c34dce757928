//! Changes of the members, and of who leads.
//!
//! Each step looks at the members as they are and names the next move, so a change can be repeated,
//! and another leader can finish it.
//!
//! - **A newcomer** starts as a learner. It gets no lease until the entry that adds it is committed,
//!   or the next leader might not know to wait for it.
//! - **Votes** change through Raft's joint consensus, and the leader's lease needs a majority of
//!   both sets meanwhile. A majority of the new set must first answer a request sent after the
//!   change was asked for; having answered a moment before is no sign of life.
//! - **A node that leaves** becomes a learner first. It is then marked out, and only once its lease
//!   is surely over is its removal proposed, since no leader waits for a node that is no member.
//! - **The leader** never loses its vote. It hands over first, as in a planned stop. Raft may
//!   still elect a node whose vote is being taken; that one hands over before any other step.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Common, Replica, State};
use crate::cad::leader::Leader;
use crate::cad::{MAX_MEMBERS, Members, NodeId, Time};
use crate::types::Index;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Change {
    /// As a learner.
    Add(NodeId),
    Promote(NodeId),
    Demote(NodeId),
    Remove(NodeId),
    /// `new` takes over any vote that `old` has, in one step, and `old` is removed.
    Replace {
        old: NodeId,
        new: NodeId,
    },
    Lead(NodeId),
    /// Only ends a change of voters that was left halfway.
    Finish,
}

/// A change in progress.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Changing {
    change: Change,
    /// When this leader took it up, and what was committed then.
    asked: Option<(Time, Index)>,
}

impl Changing {
    pub fn new(change: Change) -> Self {
        Self { change, asked: None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum ChangeRefusal {
    #[error("node {0} is no member")]
    NoMember(NodeId),
    #[error("node {0} has no vote")]
    NoVoter(NodeId),
    #[error("node {0} is the last voter")]
    LastVoter(NodeId),
    #[error("node {0} cannot replace itself")]
    SameNode(NodeId),
    #[error("the cluster has its limit of {MAX_MEMBERS} members")]
    Full,
    #[error("the cluster has had a node {0} before")]
    Retired(NodeId),
    #[error("the leader runs alone, with no port for peers")]
    NoPeerPort,
    #[error("node {0} is down, or has not caught up")]
    Behind(NodeId),
    #[error("the voters would be {voters:?}, of which only {fit:?} are up and caught up")]
    NoMajority { voters: BTreeSet<NodeId>, fit: BTreeSet<NodeId> },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ChangeStep {
    Done,
    /// Call [`Replica::change`] again later. So too after the next two.
    Wait,
    /// To Raft's leader of this epoch, and only if the members are still as they are now.
    Propose(u64, Members),
    /// Have Raft transfer leadership to this node.
    HandOver(NodeId),
    Forward(NodeId),
    Refuse(ChangeRefusal),
}

impl Replica {
    /// The latest `members` in the log. Must come before any other node can have that entry from
    /// this one, and again once it is `committed` or has been truncated.
    pub fn on_members(&mut self, now: Time, members: Members, committed: bool) {
        let common = &mut self.common;
        common.wall_clocks.on_members(&members);
        (common.config.members, common.members_committed) = (members, committed);
        if let State::Leading(leader) = &mut self.state {
            leader.on_members(&common.config, committed);
        }
        self.advance(now);
    }

    /// A learner gets no entries of this epoch until the first is committed. It never campaigns,
    /// so with the latest log of all it could only refuse its vote: for ever, if this leader dies
    /// and the best voter has a promotion of that learner that was never committed.
    pub fn may_send_entries(&self, to: NodeId) -> bool {
        let common = &self.common;
        common.config.members.is_voter(to) || common.committed_index.epoch >= common.epoch
    }

    /// Takes the change one step further.
    pub fn change(&mut self, now: Time, changing: &mut Changing) -> ChangeStep {
        let (State::Leading(leader), common) = (&mut self.state, &mut self.common) else {
            return self.reachable_leader(now).map_or(ChangeStep::Wait, ChangeStep::Forward);
        };
        if !leader.is_established(now, common) || !common.members_committed {
            return ChangeStep::Wait;
        }
        changing.asked.take_if(|(_, index)| index.epoch != common.epoch);
        let asked = *changing.asked.get_or_insert((now, common.committed_index));
        let members = common.config.members.clone();
        let mut planner = Planner { now, asked, members, leader, common };
        planner.plan(changing.change)
    }
}

struct Planner<'a> {
    now: Time,
    asked: (Time, Index),
    members: Members,
    leader: &'a mut Leader,
    common: &'a Common,
}

impl Planner<'_> {
    fn plan(&mut self, change: Change) -> ChangeStep {
        let mut voters = self.members.new_voters();
        if self.members.is_changing() || !voters.contains(&self.common.config.id) {
            return self.finish(voters);
        }
        match change {
            Change::Finish => ChangeStep::Done,
            Change::Add(id) => self.add(id),
            Change::Replace { old, new } if old == new => {
                ChangeStep::Refuse(ChangeRefusal::SameNode(old))
            }
            Change::Promote(id)
            | Change::Demote(id)
            | Change::Lead(id)
            | Change::Replace { new: id, .. }
                if !self.members.contains(id) =>
            {
                ChangeStep::Refuse(ChangeRefusal::NoMember(id))
            }
            Change::Promote(id) if voters.insert(id) => self.vote_for(voters),
            Change::Demote(id) | Change::Remove(id) if voters.remove(&id) => self.vote_for(voters),
            Change::Replace { old, new } if voters.remove(&old) => {
                voters.insert(new);
                self.vote_for(voters)
            }
            Change::Promote(_) | Change::Demote(_) => ChangeStep::Done,
            Change::Remove(id) | Change::Replace { old: id, .. } => self.remove_learner(id),
            Change::Lead(id) if id == self.common.config.id => ChangeStep::Done,
            Change::Lead(id) if !voters.contains(&id) => {
                ChangeStep::Refuse(ChangeRefusal::NoVoter(id))
            }
            Change::Lead(id) if !self.is_fit(id) => self.object(ChangeRefusal::Behind(id)),
            Change::Lead(id) => self.hand_over(id),
        }
    }

    fn add(&self, id: NodeId) -> ChangeStep {
        let mut members = self.members.clone();
        if members.contains(id) {
            return ChangeStep::Done;
        }
        if members.ids().len() >= MAX_MEMBERS {
            return ChangeStep::Refuse(ChangeRefusal::Full);
        }
        members.learners.insert(id);
        self.propose(members)
    }

    fn remove_learner(&mut self, id: NodeId) -> ChangeStep {
        let mut members = self.members.clone();
        if !members.learners.remove(&id) {
            return ChangeStep::Done;
        }
        if !self.leader.dismiss(id) {
            return ChangeStep::Wait;
        }
        self.propose(members)
    }

    fn vote_for(&mut self, mut voters: BTreeSet<NodeId>) -> ChangeStep {
        let (own, old) = (self.common.config.id, self.members.new_voters());
        let fit: BTreeSet<_> = voters.iter().copied().filter(|&id| self.is_fit(id)).collect();
        if voters.is_empty() {
            return ChangeStep::Refuse(ChangeRefusal::LastVoter(own));
        }
        if let Some(&id) = voters.difference(&old).find(|id| !fit.contains(id)) {
            return self.object(ChangeRefusal::Behind(id));
        }
        if 2 * fit.len() <= voters.len() {
            return self.object(ChangeRefusal::NoMajority { voters, fit });
        }
        // With nobody to hand over to, the leader stays until the newcomers have their votes.
        if voters.insert(own)
            && let Some(successor) = next_after(own, &(&fit & &old))
        {
            return self.hand_over(successor);
        }
        self.propose(self.members.with_voters(vec![old, voters]))
    }

    fn finish(&mut self, voters: BTreeSet<NodeId>) -> ChangeStep {
        if voters.contains(&self.common.config.id) {
            return self.propose(self.members.with_voters(vec![voters]));
        }
        let successor = voters.into_iter().find(|&id| self.is_fit(id));
        successor.map_or(ChangeStep::Wait, |id| self.hand_over(id))
    }

    fn hand_over(&mut self, successor: NodeId) -> ChangeStep {
        if !self.leader.drain(self.now, self.common) {
            return ChangeStep::Wait;
        }
        if self.leader.lingers(self.now, self.common) {
            return ChangeStep::Wait;
        }
        self.leader.lease.give_up();
        ChangeStep::HandOver(successor)
    }

    fn is_fit(&self, id: NodeId) -> bool {
        let (asked_at, index) = self.asked;
        id == self.common.config.id
            || (self.leader.is_in_touch(asked_at, id) && self.leader.persisted_index(id) >= index)
    }

    /// Only once the nodes have had time to answer.
    fn object(&self, objection: ChangeRefusal) -> ChangeStep {
        match self.now >= self.asked.0 + self.common.config.election_timeout {
            true => ChangeStep::Refuse(objection),
            false => ChangeStep::Wait,
        }
    }

    fn propose(&self, members: Members) -> ChangeStep {
        ChangeStep::Propose(self.common.epoch, members)
    }
}

/// Leadership goes round the ids, so that two nodes that both leave do not pass it to and fro.
fn next_after(own: NodeId, ids: &BTreeSet<NodeId>) -> Option<NodeId> {
    ids.range(own..).next().or(ids.first()).copied()
}
