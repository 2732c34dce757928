//! The order in which the followers of a leader that has crashed campaign.
//!
//! A voter is free once its promise has run out, but Raft then waits for a random time, so that the
//! votes do not split. Taking turns does that without the wait. This decides only when Raft is asked
//! to campaign. Raft still keeps every promise, and its own timer still runs.

use super::{Replica, State};
use crate::cad::{NodeId, Time};

impl Replica {
    /// The leader that has fallen silent, if it is now this node's turn to try to succeed it. The turn
    /// lasts for two ticks or more, since the voters' promises run out at slightly different times.
    pub fn turn_to_succeed(&self, now: Time) -> Option<NodeId> {
        let (State::Following(follower), config) = (&self.state, &self.common.config) else {
            return None;
        };
        let free_for = now.since(self.common.led_at?).checked_sub(config.election_timeout)?;
        let length = (config.election_timeout / 6).max(2 * config.tick_interval());
        let turn = usize::try_from(free_for.as_nanos() / length.as_nanos()).ok()?;
        let mut heirs = config.members.new_voters().into_iter().filter(|&id| id != follower.leader);
        (heirs.nth(turn) == Some(config.id)).then_some(follower.leader)
    }
}
