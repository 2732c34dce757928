//! Notices that a leader's commit has stopped advancing, whatever the cause.
//!
//! The leader's lease shows only that heartbeats get through. Entries travel on another connection,
//! and can fail alone: on a link that drops large packets, say. The leader would then acknowledge
//! writes that nobody else will ever have, and its heartbeats would keep the others from electing a
//! leader that works. So it takes two steps:
//!
//! 1. Once a batch has waited two election timeouts for its commit, the leader is *stalled*, and
//!    takes no writes. That bounds in time what a leader can lose.
//! 2. After ten election timeouts in which no voter has accepted anything, it *gives way*: it sends
//!    nothing for four more, which lets the others elect a new leader. If they do not, it carries on.
//!
//! A voter that is catching up counts as progress. Giving way would restart its snapshot, and if
//! the majority needs that voter, each new leader would give way in turn.

use std::time::Duration;

use super::{Config, Time};
use crate::types::Index;

const TIMEOUTS_UNTIL_STALLED: u32 = 2;
const TIMEOUTS_UNTIL_GIVING_WAY: u32 = 10;
/// Long enough for the followers to notice the silence, and for an election that has to be repeated.
pub const TIMEOUTS_OF_SILENCE: u32 = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct StallDetector {
    /// A batch that Raft has yet to commit, and from when on that counts as a stall.
    awaited: Option<(Index, Time)>,
    /// For how long the leader has held its lease and waited, with no voter accepting anything.
    fruitless: Duration,
    silent_until: Time,
}

impl StallDetector {
    /// `proposed` is the last index that was handed to Raft.
    pub fn check(&mut self, now: Time, config: &Config, proposed: Index, committed: Index) {
        if self.awaited.is_some_and(|(index, _)| committed < index) {
            return;
        }
        let stalls_at = now + config.election_timeout * TIMEOUTS_UNTIL_STALLED;
        self.awaited = (committed < proposed).then_some((proposed, stalls_at));
        self.on_progress();
    }

    pub fn on_progress(&mut self) {
        self.fruitless = Duration::ZERO;
    }

    /// Call this only while the leader holds its lease. Time without a majority must not count, or
    /// the leader would give way at the very moment that the majority came back.
    pub fn on_tick(&mut self, now: Time, config: &Config) {
        if self.awaited.is_none() || self.is_giving_way(now) {
            return;
        }
        self.fruitless += config.tick_interval();
        if self.fruitless >= config.election_timeout * TIMEOUTS_UNTIL_GIVING_WAY {
            self.silent_until = now + config.election_timeout * TIMEOUTS_OF_SILENCE;
            self.fruitless = Duration::ZERO;
        }
    }

    pub fn is_stalled(&self, now: Time) -> bool {
        self.awaited.is_some_and(|(_, stalls_at)| now >= stalls_at)
    }

    pub fn is_giving_way(&self, now: Time) -> bool {
        now < self.silent_until
    }
}
