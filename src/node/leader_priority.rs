//! Brings the leadership to the voter with the highest `--leader-priority`.
//!
//! Priorities play no part in elections, so they cannot delay a failover or weaken a lease. Whoever wins
//! later hands over as an operator's `members transfer` would, which loses no write.
//!
//! The successor must first stay healthy throughout a *probation*. A node has a *setback* whenever a new
//! epoch is led by one of lower priority: it has lost the leadership, or has failed to take it. Each
//! setback after the first doubles its probation. Without that, a node that is well as a follower and fails
//! as a leader would cost the cluster a failover every few seconds. Every node counts the setbacks, since
//! any of them may lead next.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tracing::info;

use super::Node;
use super::deadline::Origin;
use crate::cad::{Change, NodeId, Replica, Time};

/// Each of these is in election timeouts.
const FIRST_PROBATION: u32 = 10;
const LONGEST_PROBATION: u32 = 1000;
/// A node's setbacks are forgotten once it has had none for this long.
const MEMORY: u32 = 4 * LONGEST_PROBATION;

pub async fn run(node: Arc<Node>) {
    let mut candidates = Candidates::new(node.settings.config.election_timeout);
    let priority_of = |id| node.leader_priority_of(id).unwrap_or(i32::MIN);
    loop {
        sleep(candidates.election_timeout).await;
        let Some(sighting) = node.replica.update(|replica, now| Sighting::of(replica, now)) else {
            candidates.healthy_since.clear();
            continue;
        };
        if let Some(successor) = candidates.review(&sighting, priority_of) {
            info!("handing over to node {successor}, which has a higher --leader-priority");
            // Whatever comes of it, the next review sees who leads.
            let _ = node.change_for(Origin::Peer, Change::Lead(successor), None).await;
        }
    }
}

/// The cluster, as this node sees it at one instant.
struct Sighting {
    now: Time,
    epoch: u64,
    leader: NodeId,
    voters: BTreeSet<NodeId>,
    /// Empty unless this node is the leader.
    healthy: Vec<NodeId>,
}

impl Sighting {
    /// `None` if there is no leader.
    fn of(replica: &Replica, now: Time) -> Option<Self> {
        let (status, healthy) = (replica.status(now), replica.healthy_voters(now));
        let voters = status.members.new_voters();
        Some(Self { now, epoch: status.epoch, leader: status.leader?, voters, healthy })
    }
}

/// What this node remembers of the voters, from one review to the next.
struct Candidates {
    election_timeout: Duration,
    epoch: Option<u64>,
    /// How many each has had, and when it had the last.
    setbacks: BTreeMap<NodeId, (u32, Time)>,
    healthy_since: BTreeMap<NodeId, Time>,
}

impl Candidates {
    fn new(election_timeout: Duration) -> Self {
        let (epoch, setbacks, healthy_since) = Default::default();
        Self { election_timeout, epoch, setbacks, healthy_since }
    }

    /// Returns the node to hand over to.
    fn review(&mut self, seen: &Sighting, priority_of: impl Fn(NodeId) -> i32) -> Option<NodeId> {
        let (now, mut earlier) = (seen.now, mem::take(&mut self.healthy_since));
        let outranks = |id: &&NodeId| priority_of(**id) > priority_of(seen.leader);
        self.setbacks.retain(|_, &mut (_, at)| now < at + MEMORY * self.election_timeout);
        if self.epoch.replace(seen.epoch).is_some_and(|last| last != seen.epoch) {
            earlier.clear();
            for &id in seen.voters.iter().filter(outranks) {
                let count = self.setbacks.get(&id).map_or(0, |&(count, _)| count);
                self.setbacks.insert(id, (count.saturating_add(1), now));
            }
        }
        let with_start = |&id| (id, earlier.get(&id).copied().unwrap_or(now));
        self.healthy_since = seen.healthy.iter().filter(outranks).map(with_start).collect();
        let proven =
            self.healthy_since.iter().filter(|&(&id, &since)| now >= since + self.probation(id));
        let best = proven.map(|(&id, _)| id).max_by_key(|&id| priority_of(id))?;
        self.healthy_since.clear();
        Some(best)
    }

    fn probation(&self, id: NodeId) -> Duration {
        let doublings = self.setbacks.get(&id).map_or(0, |(count, _)| count - 1);
        let timeouts = FIRST_PROBATION.saturating_mul(2_u32.saturating_pow(doublings));
        self.election_timeout * timeouts.min(LONGEST_PROBATION)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(1);

    /// Node 1 leads nodes 2 and 3.
    struct Stage {
        candidates: Candidates,
        seen: Sighting,
        priorities: [i32; 3],
    }

    impl Stage {
        fn new(priorities: [i32; 3]) -> Self {
            let (voters, healthy) = ([1, 2, 3].into(), vec![2, 3]);
            let seen = Sighting { now: Time::ZERO, epoch: 1, leader: 1, voters, healthy };
            Self { candidates: Candidates::new(TIMEOUT), seen, priorities }
        }

        /// The election timeouts until the next hand-over, and the successor.
        fn run(&mut self, timeouts: u32) -> Option<(u32, NodeId)> {
            (0..timeouts).find_map(|count| {
                self.seen.now = self.seen.now + TIMEOUT;
                let priority_of = |id: NodeId| self.priorities[id as usize - 1];
                Some((count, self.candidates.review(&self.seen, priority_of)?))
            })
        }
    }

    #[test]
    fn only_a_higher_priority_takes_the_leadership_and_the_highest_does() {
        assert_eq!(Stage::new([0, 0, 0]).run(100), None);
        assert_eq!(Stage::new([5, 5, -1]).run(100), None);
        assert_eq!(Stage::new([0, 2, 1]).run(100), Some((10, 2)));
    }

    #[test]
    fn a_moment_of_trouble_starts_the_probation_again() {
        let mut stage = Stage::new([0, 1, 0]);
        assert_eq!(stage.run(9), None);
        stage.seen.healthy = vec![3];
        assert_eq!(stage.run(1), None);
        stage.seen.healthy = vec![2, 3];
        assert_eq!(stage.run(100), Some((10, 2)));
    }

    #[test]
    fn a_node_that_never_keeps_the_leadership_waits_ever_longer_until_that_is_forgotten() {
        let mut stage = Stage::new([0, 1, 0]);
        let waits = [(); 10].map(|()| {
            stage.seen.epoch += 1;
            stage.run(10_000).unwrap().0
        });
        assert_eq!(waits, [10, 10, 20, 40, 80, 160, 320, 640, 1000, 1000]);
        stage.seen.healthy.clear();
        assert_eq!(stage.run(MEMORY), None);
        stage.seen.healthy = vec![2];
        assert_eq!(stage.run(100), Some((10, 2)));
    }
}
