//! The leader's own lease: the time for which no other leader can exist.
//!
//! A voter that accepts a Raft request promises not to elect anyone else for the election timeout.
//! The leader acknowledges writes, serves reads and grants read leases only while a majority's
//! promises hold.
//!
//! - **Pauses.** A promise counts from when its request was *sent*. The reply may have waited in a
//!   socket for any length of time.
//! - **Drift.** The leader counts a tenth less than the voter does.
//! - **Restarts.** A voter forgets its promise, so it holds back its vote after a start
//!   ([`Replica::may_vote`](super::Replica::may_vote)).
//! - **Hand-over.** That election ignores promises, so the leader first gives up its lease for the
//!   rest of the epoch.
//! - **Planned stops.** A voter that is stopping still keeps its promise, but will not be there to
//!   persist new writes. Writes need a majority that is staying.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Config, NodeId, Time};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Voter {
    promised_until: Time,
    staying_until: Time,
    /// Replies to requests sent before this say nothing about staying.
    announced_stop_at: Option<Time>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LeaderLease {
    duration: Duration,
    majority: usize,
    followers: BTreeMap<NodeId, Voter>,
    expires_at: Time,
    writable_until: Time,
    given_up: bool,
}

impl LeaderLease {
    pub fn new(config: &Config) -> Self {
        let mut lease = Self {
            duration: config.election_timeout - config.election_timeout / 10,
            majority: config.majority(),
            followers: config.peers().map(|id| (id, Voter::default())).collect(),
            expires_at: Time::ZERO,
            writable_until: Time::ZERO,
            given_up: false,
        };
        lease.recount();
        lease
    }

    pub fn holds(&self, now: Time) -> bool {
        !self.given_up && now < self.expires_at
    }

    pub fn allows_writes(&self, now: Time) -> bool {
        self.holds(now) && now < self.writable_until
    }

    pub fn is_staying(&self, now: Time, id: NodeId) -> bool {
        self.followers.get(&id).is_some_and(|voter| now < voter.staying_until)
    }

    pub fn on_confirmed(&mut self, id: NodeId, sent_at: Time, stopping: bool) {
        let Some(voter) = self.followers.get_mut(&id) else { return };
        let until = sent_at + self.duration;
        voter.promised_until = voter.promised_until.max(until);
        if !stopping && voter.announced_stop_at < Some(sent_at) {
            voter.staying_until = voter.staying_until.max(until);
        }
        self.recount();
    }

    pub fn on_stopping(&mut self, now: Time, id: NodeId) {
        let Some(voter) = self.followers.get_mut(&id) else { return };
        voter.staying_until = Time::ZERO;
        voter.announced_stop_at = Some(now);
        self.recount();
    }

    pub fn give_up(&mut self) {
        self.given_up = true;
    }

    fn recount(&mut self) {
        let voters = || self.followers.values();
        let promised = voters().map(|voter| voter.promised_until);
        let staying = voters().map(|voter| voter.staying_until);
        self.expires_at = reached_by(self.majority, Time::NEVER, promised);
        self.writable_until = reached_by(self.majority, Time::NEVER, staying);
    }
}

/// The highest value that `majority` nodes have reached, where the leader has reached the most.
pub fn reached_by<T>(majority: usize, leader: T, followers: impl Iterator<Item = T>) -> T
where
    T: Ord + Copy,
{
    let mut values: Vec<T> = followers.map(|value| value.min(leader)).chain([leader]).collect();
    values.sort_unstable();
    values[values.len() - majority]
}
