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
//! - **New voters.** The majority is that of the latest members in the log, which overlaps any that
//!   could elect another. A learner makes the same promise, which counts once it has a vote.
//! - **The only voter** elects itself at once, whatever it has promised. So a node that was elected
//!   while its own vote was being taken gets no lease from it.
//! - **Planned stops.** A voter that is stopping still keeps its promise, but will not be there to
//!   persist new writes. Writes need a majority that is staying.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Config, Members, NodeId, Time};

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
    id: NodeId,
    members: Members,
    followers: BTreeMap<NodeId, Voter>,
    expires_at: Time,
    writable_until: Time,
    given_up: bool,
}

impl LeaderLease {
    pub fn new(config: &Config) -> Self {
        let mut lease = Self {
            duration: config.election_timeout - config.election_timeout / 10,
            id: config.id,
            members: Members::default(),
            followers: BTreeMap::new(),
            expires_at: Time::ZERO,
            writable_until: Time::ZERO,
            given_up: false,
        };
        lease.on_members(config);
        lease
    }

    pub fn on_members(&mut self, config: &Config) {
        let mut known = std::mem::take(&mut self.followers);
        self.followers.extend(config.peers().map(|id| (id, known.remove(&id).unwrap_or_default())));
        self.members = config.members.clone();
        self.recount();
    }

    pub fn holds(&self, now: Time) -> bool {
        !self.given_up && now < self.expires_at
    }

    pub fn expires_at(&self) -> Time {
        self.expires_at
    }

    pub fn allows_writes(&self, now: Time) -> bool {
        self.holds(now) && now < self.writable_until
    }

    pub fn is_staying(&self, now: Time, id: NodeId) -> bool {
        self.followers.get(&id).is_some_and(|voter| now < voter.staying_until)
    }

    /// Whether the node has said so in reply to a request that was sent after `since`.
    pub fn is_staying_since(&self, since: Time, id: NodeId) -> bool {
        self.is_staying(since + self.duration, id)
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

    pub fn is_given_up(&self) -> bool {
        self.given_up
    }

    fn recount(&mut self) {
        if matches!(&self.members.voters[..], [set] if set.len() == 1 && !set.contains(&self.id)) {
            (self.expires_at, self.writable_until) = (Time::ZERO, Time::ZERO);
            return;
        }
        let reached = |until: fn(&Voter) -> Time| {
            let follower = |id| self.followers.get(&id).map_or(Time::ZERO, until);
            let time = |id| if id == self.id { Time::NEVER } else { follower(id) };
            self.members.reached(time).unwrap_or(Time::ZERO)
        };
        (self.expires_at, self.writable_until) =
            (reached(|voter| voter.promised_until), reached(|voter| voter.staying_until));
    }
}
