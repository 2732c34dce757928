//! The leader's count of the cluster's subscribers, for the replies of `PUBLISH` and `PUBSUB`.
//!
//! No delivery depends on it, so it is kept only in memory. A new leader starts with nothing, and the
//! nodes report to it afresh.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

use super::subscriber::{MAX_SUBSCRIPTIONS_WEIGHT, weigh};
use crate::cad::{NodeId, Time};
use crate::data::messages::{Audience, Topic};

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
    /// The sum of the nodes' counts.
    audience: Audience,
}

struct Reported {
    last_number: u64,
    heard_at: Time,
    counts: HashMap<Topic, u32>,
    weight: usize,
}

impl Tally {
    pub fn audience(&self) -> Audience {
        self.audience.clone()
    }

    /// False if an earlier report is missing, and so the node should start afresh.
    pub fn on_report(&mut self, now: Time, from: NodeId, report: Report) -> bool {
        let Report { number, starts_afresh, counts } = report;
        if starts_afresh {
            self.forget(from);
            let (last_number, counts) = (number.wrapping_sub(1), HashMap::new());
            self.nodes.insert(from, Reported { last_number, heard_at: now, counts, weight: 0 });
        }
        let is_next = |node: &&mut Reported| node.last_number.wrapping_add(1) == number;
        let Some(node) = self.nodes.get_mut(&from).filter(is_next) else { return false };
        (node.last_number, node.heard_at) = (number, now);
        for (topic, count) in counts {
            let earlier = node.counts.remove(&topic);
            node.weight -= earlier.map_or(0, |_| weigh(&topic));
            // No correct node has more.
            let count = if node.weight < MAX_SUBSCRIPTIONS_WEIGHT { count } else { 0 };
            if count > 0 {
                node.weight += weigh(&topic);
                node.counts.insert(topic.clone(), count);
            }
            adjust(&mut self.audience, topic, earlier.unwrap_or(0), count);
        }
        true
    }

    /// The subscribers of a node that has died are gone too.
    pub fn forget_silent(&mut self, is_silent: impl Fn(Time) -> bool) {
        let silent = self.nodes.iter().filter(|(_, node)| is_silent(node.heard_at));
        for id in silent.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.forget(id);
        }
    }

    fn forget(&mut self, id: NodeId) {
        for (topic, count) in self.nodes.remove(&id).into_iter().flat_map(|node| node.counts) {
            adjust(&mut self.audience, topic, count, 0);
        }
    }
}

fn adjust(audience: &mut Audience, topic: Topic, earlier: u32, count: u32) {
    match audience.get(&topic).copied().unwrap_or(0) + u64::from(count) - u64::from(earlier) {
        0 => audience.remove(&topic),
        sum => audience.insert(topic, sum),
    };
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
            (is_in_step, tally.audience().get(&topic).copied())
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
