//! The leader's count of the cluster's subscribers, for the replies of `PUBLISH` and `PUBSUB`.
//!
//! No delivery depends on it, so it is kept only in memory. A new leader starts with nothing, and the
//! nodes report to it afresh.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::subscriber::{MAX_SUBSCRIPTIONS_WEIGHT, weigh};
use crate::cad::{NodeId, Time};
use crate::data::messages::{Audience, Counts, Topic};

/// How many subscribers some topics have on one node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// One more than that of the node's last report, so that the leader notices a lost one.
    pub number: u64,
    /// The node's earlier reports no longer count.
    pub starts_afresh: bool,
    pub counts: Vec<(Topic, u32)>,
}

#[derive(Default)]
pub struct Tally {
    nodes: BTreeMap<NodeId, Reported>,
    /// Freeing these can take longer than the thread of Raft's heartbeats may pause.
    forgotten: Vec<Counts>,
}

struct Reported {
    last_number: u64,
    heard_at: Time,
    counts: Counts,
    weight: usize,
}

impl Tally {
    pub fn audience(&self) -> Audience {
        Audience(self.nodes.values().map(|node| node.counts.clone()).collect())
    }

    /// False if an earlier report is missing, and so the node should start afresh.
    pub fn on_report(&mut self, now: Time, from: NodeId, report: Report) -> bool {
        let Report { number, starts_afresh, counts } = report;
        if starts_afresh {
            let (last_number, counts) = (number.wrapping_sub(1), Counts::new());
            let fresh = Reported { last_number, heard_at: now, counts, weight: 0 };
            self.forgotten.extend(self.nodes.insert(from, fresh).map(|node| node.counts));
        }
        let is_next = |node: &&mut Reported| node.last_number.wrapping_add(1) == number;
        let Some(node) = self.nodes.get_mut(&from).filter(is_next) else { return false };
        (node.last_number, node.heard_at) = (number, now);
        for (topic, count) in counts {
            node.weight -= node.counts.remove(&topic).map_or(0, |_| weigh(&topic));
            // No correct node has more.
            if count > 0 && node.weight < MAX_SUBSCRIPTIONS_WEIGHT {
                node.weight += weigh(&topic);
                node.counts.insert(topic, count);
            }
        }
        true
    }

    /// The subscribers of a node that has died are gone too. Returns all that has been forgotten since
    /// the last call, for the caller to free on another thread.
    pub fn forget_silent(&mut self, is_silent: impl Fn(Time) -> bool) -> Vec<Counts> {
        let silent = self.nodes.extract_if(.., |_, node| is_silent(node.heard_at));
        self.forgotten.drain(..).chain(silent.map(|(_, node)| node.counts)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::data::messages::TopicKind;

    #[test]
    fn counts_add_up_until_a_node_starts_afresh_or_falls_silent() {
        let (mut tally, topic) = (Tally::default(), TopicKind::Channel.topic("news".into()));
        let mut report = |seconds, from, number, starts_afresh, count| {
            let (now, counts) =
                (Time::ZERO + Duration::from_secs(seconds), vec![(topic.clone(), count)]);
            let is_in_step = tally.on_report(now, from, Report { number, starts_afresh, counts });
            tally.forget_silent(|heard_at| now.since(heard_at).as_secs() > 3);
            (is_in_step, tally.audience().topics(topic.kind).next().map(|it| it.1))
        };
        assert_eq!(report(0, 1, 7, false, 5), (false, None));
        assert_eq!(report(0, 1, 8, true, 5), (true, Some(5)));
        assert_eq!(report(0, 2, 1, true, 2), (true, Some(7)));
        assert_eq!(report(0, 1, 9, false, 4), (true, Some(6)));
        assert_eq!(report(0, 1, 11, false, 3), (false, Some(6)));
        assert_eq!(report(1, 1, 12, true, 1), (true, Some(3)));
        assert_eq!(report(4, 1, 13, false, 0), (true, None));
    }
}
