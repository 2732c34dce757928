//! One connection's subscriptions.
//!
//! A [`Change`] to them takes effect at the index that the leader names when it is told. It is *begun* at
//! once, and *finished* when that index is durable. Several can be under way, and they finish in order.
//! Libraries send `SUBSCRIBE` and go on without its confirmation, so one that waited for the changes before
//! it would start after the very message that it is for.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::yield_now;
use tokio::time::timeout;

use super::inbox::{Delivery, Inbox};
use super::reading::Reading;
use super::reports::{Sent, TOPICS_PER_REPORT};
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Subscribe,
    Unsubscribe,
}

/// One command's change to the subscriptions, after the leader has answered or telling it has failed.
/// Pass it to [`Subscriber::finish`].
pub struct Change {
    direction: Direction,
    /// The command's topics, less those on which it is known to have no effect.
    topics: Vec<Topic>,
    /// Messages up to here belong before the change.
    index: Index,
    error: Option<SubscribeError>,
}

/// The changes to one topic that are under way.
struct Changing {
    count: usize,
    last: Direction,
}

/// Dropping it ends its subscriptions.
pub struct Subscriber {
    node: Arc<Node>,
    number: u64,
    inbox: Arc<Inbox>,
    /// Each subscription gets the messages after its index.
    topics: BTreeMap<Topic, Index>,
    counts: BTreeMap<TopicKind, usize>,
    changing: BTreeMap<Topic, Changing>,
}

impl Node {
    pub fn subscriber(self: &Arc<Self>) -> Subscriber {
        let (local, inbox) = (&mut *self.subscriptions.local.lock(), Arc::<Inbox>::default());
        local.last_inbox += 1;
        local.inboxes.insert(local.last_inbox, inbox.clone());
        let (topics, counts, changing) = Default::default();
        Subscriber { node: self.clone(), number: local.last_inbox, inbox, topics, counts, changing }
    }

    /// Returns the index at which a change takes effect. `first` is the report of its first topics.
    async fn announce(
        self: &Arc<Self>,
        direction: Direction,
        topics: &[Topic],
        first: Result<Sent, Failure>,
    ) -> Result<Index, Failure> {
        let (deadline, mut index) = (&mut RequestDeadline::new(self, Origin::Client), Index::ZERO);
        let mut first = Some(first);
        for some in topics.chunks(TOPICS_PER_REPORT) {
            index = loop {
                let sent = first.take().unwrap_or_else(|| self.send_report(some));
                match async { self.await_report(sent?, deadline).await }.await {
                    Err(Failure::Unavailable) if direction == Direction::Subscribe => {
                        deadline.pause().await?
                    }
                    outcome => break outcome?,
                }
            };
        }
        if direction == Direction::Unsubscribe {
            // The publishers of the messages up to there have counted this subscriber.
            let mut delivered = self.subscriptions.delivered.subscribe();
            let caught_up = delivered.wait_for(|&delivered| delivered >= index);
            let _ = timeout(self.settings.config.election_timeout, caught_up).await;
        }
        Ok(index)
    }
}

impl Subscriber {
    pub fn count(&self, kind: TopicKind) -> usize {
        self.counts.get(&kind).copied().unwrap_or(0)
    }

    pub fn is_empty(&self) -> bool {
        self.topics.is_empty() && self.changing.is_empty()
    }

    pub fn has(&self, topic: &Topic) -> bool {
        self.topics.contains_key(topic)
    }

    pub fn names(&self, kind: TopicKind) -> Vec<Bytes> {
        self.topics.keys().filter(|it| it.kind == kind).map(|it| it.name.clone()).collect()
    }

    /// Begins to subscribe or to unsubscribe, and tells the leader. The returned future awaits its answer.
    pub async fn begin(
        &mut self,
        direction: Direction,
        topics: &[Topic],
    ) -> impl Future<Output = Change> + use<> {
        let (node, index) = (self.node.clone(), *self.node.subscriptions.delivered.borrow());
        let mut change = Change { direction, topics: Vec::new(), index, error: None };
        for (at, some) in topics.chunks(TOPICS_PER_REPORT).enumerate() {
            if at > 0 {
                yield_now().await;
            }
            change.error = self.begin_some(direction, some, &mut change.topics).err();
            if change.error.is_some() {
                break;
            }
        }
        // Here and not in the future, so that changes reach the leader in their order of arrival.
        let first =
            change.topics.chunks(TOPICS_PER_REPORT).next().filter(|_| change.error.is_none());
        let first = first.map(|topics| node.send_report(topics));
        async move {
            if let Some(first) = first {
                match node.announce(direction, &change.topics, first).await {
                    Ok(index) => change.index = index,
                    Err(failure) => change.error = Some(SubscribeError::Failed(failure)),
                }
            }
            change
        }
    }

    /// A new listener is in place before the leader is told, so delivery has started by the index that
    /// the leader names. One that is leaving stays in place until it has the messages up to that index.
    fn begin_some(
        &mut self,
        direction: Direction,
        topics: &[Topic],
        begun: &mut Vec<Topic>,
    ) -> Result<(), SubscribeError> {
        let (subscriptions, (reading, applied)) =
            (&self.node.subscriptions, Reading::from_end_of(&self.node.state));
        let local = &mut *subscriptions.local.lock();
        for topic in topics {
            let last = self.changing.get(topic).map(|changing| changing.last);
            if last.is_none() && self.has(topic) == (direction == Direction::Subscribe) {
                continue;
            }
            if last.is_none() && direction == Direction::Subscribe {
                let weight = Some(local.weight + weigh(topic));
                local.weight = weight
                    .filter(|&it| it <= MAX_SUBSCRIPTIONS_WEIGHT)
                    .ok_or(SubscribeError::TooMany)?;
                local.reporting.is_new |= local.listeners.is_empty();
                let inboxes = local.listeners.entry(topic.clone()).or_default();
                inboxes.insert(self.number, self.inbox.clone());
                if local.reading.is_none() {
                    local.reading = Some(reading.clone());
                    subscriptions.delivered.send_replace(applied);
                    subscriptions.first_subscription.notify_one();
                }
            }
            if last == Some(Direction::Unsubscribe) {
                local.end_leaving(topic);
            }
            if direction == Direction::Unsubscribe {
                *local.leaving.entry(topic.clone()).or_default() += 1;
            }
            let count = self.changing.get(topic).map_or(0, |changing| changing.count) + 1;
            self.changing.insert(topic.clone(), Changing { count, last: direction });
            begun.push(topic.clone());
        }
        Ok(())
    }

    /// The caller has taken the messages that come before the change. Returns the topics that it has
    /// changed. Subscribing works for all of them or for none. Unsubscribing works without a leader too,
    /// which then counts the subscriptions for a while longer.
    pub fn finish(&mut self, change: Change) -> Result<Vec<Topic>, SubscribeError> {
        let Change { direction, topics, index, error } = change;
        let (mut changed, mut ended) = (Vec::new(), Vec::new());
        for topic in topics {
            let (had, count) = (self.has(&topic), self.counts.entry(topic.kind).or_default());
            match direction {
                Direction::Subscribe if !had && error.is_none() => {
                    self.topics.insert(topic.clone(), index);
                    *count += 1;
                }
                Direction::Unsubscribe if had => {
                    self.topics.remove(&topic);
                    *count -= 1;
                }
                _ => {}
            }
            let has = self.has(&topic);
            changed.extend((has != had).then(|| topic.clone()));
            let changing = self.changing.get_mut(&topic).expect("the change has begun");
            changing.count -= 1;
            match (changing.count, has) {
                (0, true) => drop(self.changing.remove(&topic)),
                (0, false) => ended.push(topic),
                _ => {}
            }
        }
        self.stop_listening(&ended, error.is_some());
        error.filter(|_| direction == Direction::Subscribe).map_or(Ok(changed), Err)
    }

    /// The subscriber must listen to each of the topics.
    fn stop_listening(&mut self, topics: &[Topic], tells_leader: bool) {
        for some in topics.chunks(TOPICS_PER_REPORT) {
            let mut local = self.node.subscriptions.local.lock();
            for topic in some {
                local.weight -= weigh(topic);
                if self.changing.remove(topic).is_some_and(|it| it.last == Direction::Unsubscribe) {
                    local.end_leaving(topic);
                }
                let inboxes = local.listeners.entry(topic.clone()).or_default();
                inboxes.remove(&self.number);
                if inboxes.is_empty() {
                    local.listeners.remove(topic);
                }
            }
            drop(local);
            if tells_leader {
                let _ = self.node.send_report(some);
            }
        }
    }

    /// The next message, if one is waiting. While changes are under way, pass the first of them: a message
    /// that comes after it may be for a subscription that is not confirmed yet.
    pub fn next(&self, before: Option<&Change>) -> Option<Received> {
        // A subscription that was reported again can have a higher index than a later one.
        let is_joining = |topic: &Topic| !self.has(topic) && self.changing.contains_key(topic);
        let is_due = |delivery: &Delivery| {
            before.is_none_or(|change| {
                delivery.published.index <= change.index
                    && (change.direction == Direction::Unsubscribe || !is_joining(&delivery.topic))
            })
        };
        loop {
            let delivery = self.inbox.pop_if(is_due)?;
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
        let joining = self.changing.keys().filter(|topic| !self.has(topic));
        self.stop_listening(&self.topics.keys().chain(joining).cloned().collect::<Vec<_>>(), true);
        self.node.subscriptions.local.lock().inboxes.remove(&self.number);
    }
}
