//! A planned stop, which loses no acknowledged write even if every node stops at once.
//!
//! A leader takes no more writes, waits until the last is committed, and a short while more for replies
//! that need a write to be durable. Then it gives up its lease and hands over.
//!
//! A follower gives up its read lease, and asks the leader for permission to stop. The leader no longer counts
//! that follower toward a majority for new writes, and gives permission once the earlier writes are committed.

use super::{Replica, State};
use crate::cad::{NodeId, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopStep {
    /// Call [`Replica::stop`] again later.
    Wait,
    /// Have Raft transfer leadership to this node, and then wait.
    HandOver(NodeId),
    Stop,
}

impl Replica {
    /// A follower has refused a request of `epoch` for a later one. Returns whether Raft may hear
    /// of it yet. A node can come back from a planned stop with the term of a failed campaign, and
    /// while the lease holds there is time to commit the tail before stepping down.
    pub fn on_outvoted(&mut self, now: Time, epoch: u64) -> bool {
        match &mut self.state {
            State::Leading(leader) if epoch == self.common.epoch && leader.lease.holds(now) => {
                leader.drain(now, &self.common)
            }
            _ => true,
        }
    }

    /// Takes the stop one step further. A leader without a majority waits for ever, so the caller
    /// sets a limit.
    pub fn stop(&mut self, now: Time) -> StopStep {
        let common = &mut self.common;
        if common.stopping.is_none() {
            common.stopping = Some(common.read_lease.session());
            common.read_lease.mark_out();
            self.next_tick_at = now;
        }
        // Long enough for a hand-over, after which the new leader likes to hear that this node
        // holds no lease.
        let patience = 2 * common.config.election_timeout;
        let leaderless = common.led_at.is_none_or(|led_at| now.since(led_at) >= patience);

        match &mut self.state {
            State::Leading(leader) => {
                let last_index = leader.sequencer.last_index();
                if !common.is_safe(last_index) {
                    leader.sequencer.hurry(last_index);
                    return StopStep::Wait;
                }
                if leader.lingers(now, common) {
                    return StopStep::Wait;
                }
                let was_leading = leader.lease.holds(now);
                leader.lease.give_up();
                match leader.successor(now, &common.config) {
                    Some(successor) if was_leading => StopStep::HandOver(successor),
                    Some(_) if !leaderless => StopStep::Wait,
                    _ => StopStep::Stop,
                }
            }
            State::Following(follower) if follower.may_stop => StopStep::Stop,
            _ if leaderless => StopStep::Stop,
            _ => StopStep::Wait,
        }
    }

    /// Whether this node leads, and has committed every write that it took.
    pub fn has_committed_all(&self) -> bool {
        let State::Leading(leader) = &self.state else { return false };
        self.common.is_safe(leader.sequencer.last_index())
    }
}
