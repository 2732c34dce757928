//! One connection's subscriptions.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use itertools::Itertools;
use tokio::time::timeout;

use super::inbox::Inbox;
use super::reading::Reading;
use super::reports::TOPICS_PER_REPORT;
use crate::data::messages::{Message, Topic, TopicKind};
use crate::node::deadline::{Origin, RequestDeadline};
use crate::node::{Failure, Node};
use crate::types::Index;

/// For all the subscriptions of a node, which is about 200,000 with short names.
pub const MAX_SUBSCRIPTIONS_WEIGHT: usize = 128 << 20;

/// Roughly the memory that a subscription takes.
pub fn weigh(topic: &Topic) -> usize {
    512 + 2 * topic.name.len()
}

pub enum SubscribeError {
    /// The node has no room for more subscriptions.
    TooMany,
    Failed(Failure),
}

pub struct Received {
    /// The subscription that the message has reached.
    pub topic: Topic,
    pub message: Message,
}

/// Dropping it ends its subscriptions.
pub struct Subscriber {
    node: Arc<Node>,
    number: u64,
    inbox: Arc<Inbox>,
    /// Each subscription gets the messages after its index.
    topics: BTreeMap<Topic, Index>,
    counts: BTreeMap<TopicKind, usize>,
}

impl Node {
    pub fn subscriber(self: &Arc<Self>) -> Subscriber {
        let (local, inbox) = (&mut *self.subscriptions.local.lock(), Arc::<Inbox>::default());
        local.last_inbox += 1;
        local.inboxes.insert(local.last_inbox, inbox.clone());
        let (topics, counts) = Default::default();
        Subscriber { node: self.clone(), number: local.last_inbox, inbox, topics, counts }
    }
}

impl Subscriber {
    pub fn count(&self, kind: TopicKind) -> usize {
        self.counts.get(&kind).copied().unwrap_or(0)
    }

    pub fn is_empty(&self) -> bool {
        self.topics.is_empty()
    }

    pub fn has(&self, topic: &Topic) -> bool {
        self.topics.contains_key(topic)
    }

    pub fn names(&self, kind: TopicKind) -> Vec<Bytes> {
        self.topics.keys().filter(|it| it.kind == kind).map(|it| it.name.clone()).collect()
    }

    /// Subscribes to all of the topics, or to none.
    pub async fn subscribe(&mut self, topics: &[Topic]) -> Result<(), SubscribeError> {
        let new: Vec<_> = topics.iter().filter(|it| !self.has(it)).unique().cloned().collect();
        let node = self.node.clone();
        let deadline = &mut RequestDeadline::new(&node, Origin::Client);
        for some in new.chunks(TOPICS_PER_REPORT) {
            if let Err(error) = self.subscribe_some(some, deadline).await {
                self.remove(&new);
                return Err(error);
            }
        }
        Ok(())
    }

    async fn subscribe_some(
        &mut self,
        topics: &[Topic],
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<(), SubscribeError> {
        // First, so that delivery is sure to have started by the index that the leader names.
        self.add(topics)?;
        let start = loop {
            match self.node.report(topics, deadline).await {
                Err(Failure::Unavailable) => {
                    deadline.pause().await.map_err(SubscribeError::Failed)?
                }
                outcome => break outcome.map_err(SubscribeError::Failed)?,
            }
        };
        self.topics.extend(topics.iter().map(|topic| (topic.clone(), start)));
        Ok(())
    }

    /// Waits until the inbox has every message that has been published so far. Call this before
    /// unsubscribing, since their publishers have counted this subscriber. Without a leader it gives up.
    pub async fn catch_up(&self) {
        let mut delivered = self.node.subscriptions.delivered.subscribe();
        let caught_up = async {
            let last = self.node.sync(None).await.ok()?;
            delivered.wait_for(|&index| index >= last).await.ok().map(drop)
        };
        let _ = timeout(self.node.settings.config.election_timeout, caught_up).await;
    }

    /// It works without a leader too, which then counts the subscriptions for a while longer.
    pub async fn unsubscribe(&mut self, topics: &[Topic]) {
        if self.remove(topics) {
            // The leader answers this after the reports before it.
            let _ =
                self.node.report(&[], &mut RequestDeadline::new(&self.node, Origin::Client)).await;
        }
    }

    fn add(&mut self, topics: &[Topic]) -> Result<(), SubscribeError> {
        let (subscriptions, (reading, applied)) =
            (&self.node.subscriptions, Reading::from_end_of(&self.node.state));
        let local = &mut *subscriptions.local.lock();
        let weight = Some(local.weight + topics.iter().map(weigh).sum::<usize>());
        local.weight =
            weight.filter(|&it| it <= MAX_SUBSCRIPTIONS_WEIGHT).ok_or(SubscribeError::TooMany)?;
        local.reporting.is_new |= local.listeners.is_empty();
        if local.reading.is_none() {
            local.reading = Some(reading);
            subscriptions.delivered.send_replace(applied);
            subscriptions.first_subscription.notify_one();
        }
        for topic in topics {
            local
                .listeners
                .entry(topic.clone())
                .or_default()
                .insert(self.number, self.inbox.clone());
            self.topics.insert(topic.clone(), applied);
            *self.counts.entry(topic.kind).or_default() += 1;
        }
        Ok(())
    }

    /// Returns whether the subscriber had any of the topics.
    fn remove(&mut self, topics: &[Topic]) -> bool {
        let own: Vec<_> =
            topics.iter().filter(|it| self.topics.remove(it).is_some()).cloned().collect();
        for some in own.chunks(TOPICS_PER_REPORT) {
            let mut local = self.node.subscriptions.local.lock();
            for topic in some {
                local.weight -= weigh(topic);
                *self.counts.entry(topic.kind).or_default() -= 1;
                let inboxes = local.listeners.entry(topic.clone()).or_default();
                inboxes.remove(&self.number);
                if inboxes.is_empty() {
                    local.listeners.remove(topic);
                }
            }
            drop(local);
            let _ = self.node.send_report(some);
        }
        !own.is_empty()
    }

    /// The next message, if one is waiting.
    pub fn next(&self) -> Option<Received> {
        loop {
            let delivery = self.inbox.pop()?;
            let published = &delivery.published;
            if self.topics.get(&delivery.topic).is_some_and(|&start| start < published.index) {
                return Some(Received {
                    message: published.message.clone(),
                    topic: delivery.topic,
                });
            }
        }
    }

    /// Ends when a message may be waiting.
    pub async fn filled(&self) {
        if self.inbox.weight() == 0 {
            self.inbox.filled.notified().await;
        }
    }

    pub fn is_cut_off(&self) -> bool {
        self.inbox.cut_off.is_cancelled()
    }

    /// Ends once the subscriber has missed a message, and so must be disconnected.
    pub async fn cut_off(&self) {
        self.inbox.cut_off.cancelled().await;
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.remove(&self.topics.keys().cloned().collect::<Vec<_>>());
        self.node.subscriptions.local.lock().inboxes.remove(&self.number);
    }
}
