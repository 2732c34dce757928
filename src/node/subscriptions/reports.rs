//! Keeps the leader's [tally](super::tally) of this node's subscribers up to date.

use std::sync::Arc;

use super::{Local, Report};
use crate::cad::{KeyRange, NodeId, Scan, Time, Wait};
use crate::data::Abort;
use crate::data::messages::Topic;
use crate::node::deadline::{Origin, RequestDeadline};
use crate::node::messages::{Reply, Request};
use crate::node::{Failure, Node, clock};
use crate::peer::Pending;
use crate::types::{Consistency, Index};

/// The leader takes a report on the thread of Raft's heartbeats.
pub const TOPICS_PER_REPORT: usize = 500;
/// In election timeouts: how often a node reports at the least, and when the leader forgets a silent one.
const REPORTING_INTERVAL: u32 = 3;
const LONGEST_SILENCE: u32 = 10;

#[derive(Default)]
pub struct Progress {
    last_number: u64,
    /// The next report starts afresh.
    pub is_new: bool,
    /// The leader has missed a report.
    is_out_of_step: bool,
}

/// A report that is on its way.
pub enum Sent {
    /// This node leads, and has counted it at this index.
    Counted(Index),
    To(NodeId, Pending<Reply>),
}

impl Local {
    fn report(&mut self, topics: &[Topic]) -> Report {
        let count = |topic| {
            let listeners = self.listeners.get(topic).map_or(0, |inboxes| inboxes.len());
            (listeners - self.leaving.get(topic).unwrap_or(&0)) as u32
        };
        let counts = topics.iter().map(|topic| (topic.clone(), count(topic))).collect();
        self.reporting.last_number += 1;
        let starts_afresh = std::mem::take(&mut self.reporting.is_new);
        Report { number: self.reporting.last_number, starts_afresh, counts }
    }
}

impl Node {
    /// Does not wait, so the report goes ahead of any command that this node forwards later.
    pub(super) fn send_report(&self, topics: &[Topic]) -> Result<Sent, Failure> {
        let leader = self.replica.update(|replica, now| replica.leader(now));
        // Sent under the lock, so that reports arrive in the order of their numbers.
        let local = &mut *self.subscriptions.local.lock();
        let report = local.report(topics);
        let sent = match leader {
            Some(id) if id == self.id() => {
                let (index, is_in_step) = self.count_report(id, report);
                local.reporting.is_out_of_step |= !is_in_step;
                Ok(Sent::Counted(index))
            }
            Some(id) if self.speaks_only_version_1(id) => Err(Abort::NeedsUpgrade.into()),
            Some(id) => self.send(id, &Request::Subscriptions(report)).map(|it| Sent::To(id, it)),
            None => Err(Failure::Unavailable),
        };
        local.reporting.is_out_of_step |= sent.is_err();
        sent
    }

    /// Returns the leader's last index as it counted the report, once that is durable.
    pub(super) async fn report(
        self: &Arc<Self>,
        topics: &[Topic],
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Index, Failure> {
        self.await_report(self.send_report(topics)?, deadline).await
    }

    /// The second half of [`Self::report`].
    pub(super) async fn await_report(
        self: &Arc<Self>,
        sent: Sent,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Index, Failure> {
        let (leader, pending) = match sent {
            Sent::Counted(index) => return self.await_durable(index).await,
            Sent::To(leader, pending) => (leader, pending),
        };
        let reply = self.await_answer(leader, pending, deadline).await;
        let is_in_step = matches!(reply, Ok(Reply::Subscribed { is_in_step: true, .. }));
        self.subscriptions.local.lock().reporting.is_out_of_step |= !is_in_step;
        match reply? {
            Reply::Subscribed { index, .. } => Ok(index),
            _ => Err(Failure::Unavailable),
        }
    }

    /// The leader's side of [`Self::report`].
    pub(in crate::node) async fn answer_report(
        self: Arc<Self>,
        from: NodeId,
        report: Report,
    ) -> Result<Reply, Failure> {
        let (index, is_in_step) = self.count_report(from, report);
        Ok(Reply::Subscribed { index: self.await_durable(index).await?, is_in_step })
    }

    /// The index is taken first, so every message that counts the new subscribers comes after it.
    fn count_report(&self, from: NodeId, report: Report) -> (Index, bool) {
        let index = self.replica.inspect(|replica| replica.last_index());
        (index, self.subscriptions.tally.lock().on_report(clock::now(), from, report))
    }

    async fn await_durable(self: &Arc<Self>, index: Index) -> Result<Index, Failure> {
        let durable = Scan::new(KeyRange::nothing(), 0, Consistency::Monotonic, Some(index));
        self.query(Origin::Peer, durable).await.map(|_| index).or(Err(Failure::Unavailable))
    }

    async fn report_afresh(self: &Arc<Self>) -> Result<(), Failure> {
        let topics: Vec<_> = {
            let local = &mut *self.subscriptions.local.lock();
            (local.reporting.is_new, local.reporting.is_out_of_step) = (true, false);
            local.listeners.keys().cloned().collect()
        };
        for topics in topics.chunks(TOPICS_PER_REPORT) {
            self.report(topics, &mut RequestDeadline::new(self, Origin::Client)).await?;
        }
        Ok(())
    }
}

/// Reports to each new leader, and often enough that the leader knows this node to be alive.
pub async fn run(node: Arc<Node>) {
    let (timeout, subscriptions) = (node.settings.config.election_timeout, &node.subscriptions);
    let (mut reported_to, mut due_at) = (None, Time::ZERO);
    loop {
        // Until the next tick. A timer of its own would wake an idle node more often.
        node.replica.progress(Wait::Leadership).await;
        let (now, leader) = node.replica.update(|replica, now| (now, replica.leader(now)));
        let is_silent = |heard_at| now.since(heard_at) > LONGEST_SILENCE * timeout;
        let forgotten = subscriptions.tally.lock().forget_silent(is_silent);
        if !forgotten.is_empty() {
            tokio::task::spawn_blocking(|| drop(forgotten));
        }
        let (is_idle, is_out_of_step) = {
            let local = subscriptions.local.lock();
            (local.listeners.is_empty(), local.reporting.is_out_of_step)
        };
        if is_idle || leader.is_none() {
            continue;
        }
        // A failure leaves the node out of step, so it tries again at the next tick.
        let _ = match is_out_of_step {
            true => node.report_afresh().await,
            false if leader == reported_to && now < due_at => continue,
            false => {
                node.report(&[], &mut RequestDeadline::new(&node, Origin::Client)).await.map(drop)
            }
        };
        (reported_to, due_at) = (leader, now + REPORTING_INTERVAL * timeout);
    }
}
