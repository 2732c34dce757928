//! Reads the log on behalf of all this node's subscribers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::yield_now;

use super::inbox::Published;
use super::{Listeners, Subscriptions};
use crate::cad::{Wait, Write};
use crate::data::catalog::{self, Location, holds_keys};
use crate::data::events::{EventClass, Notifications};
use crate::data::glob::Glob;
use crate::data::messages::{Message, TopicKind};
use crate::node::watch::Gone;
use crate::node::{Node, clock};
use crate::store::{Entry, State};
use crate::types::Database;

/// For the messages in all inboxes together.
const MAX_QUEUED_BYTES: usize = 256 << 20;
/// After this long without a leader, subscribers are better off trying another node.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
/// Clients share this thread, so it yields after about this many comparisons of bytes.
const WORK_PER_TURN: usize = 200_000;
/// What a delivery, or the parsing of one byte of a pattern, costs in those units.
const WORK_PER_STEP: usize = 50;

pub async fn run(node: Arc<Node>) {
    let (subscriptions, mut led_at) = (&node.subscriptions, clock::now());
    loop {
        let Some(slot) = subscriptions.next_slot() else {
            subscriptions.first_subscription.notified().await;
            led_at = clock::now();
            continue;
        };
        let settling = node.replica.progress(Wait::Settled);
        match node.durable_entries(slot).await {
            Ok(entries) if entries.is_empty() => {
                settling.await;
                let (now, leader) = node.replica.update(|replica, now| (now, replica.leader(now)));
                led_at = leader.map_or(led_at, |_| now);
                if now.since(led_at) >= LONGEST_SILENCE {
                    subscriptions.cut_all("this node has no leader");
                }
            }
            Ok(entries) => subscriptions.deliver(&node.state, &entries).await,
            Err(Gone) => {
                subscriptions.cut_all("this node has skipped a part of the log");
                // Whoever subscribes from now on starts after the gap.
                subscriptions.local.lock().next_slot = Some(node.state.applied_end().0);
                settling.await;
            }
        }
    }
}

impl Subscriptions {
    /// `None` while nobody subscribes, so that a node without subscribers pays nothing.
    fn next_slot(&self) -> Option<u64> {
        let local = &mut *self.local.lock();
        local.next_slot.take_if(|_| local.listeners.is_empty());
        local.next_slot
    }

    async fn deliver(&self, state: &State, entries: &[Entry]) {
        let (listeners, mut work) = (self.local.lock().listeners.clone(), Work::default());
        for entry in entries {
            for (index, write) in entry.batch().iter().flat_map(|batch| batch.iter()) {
                for message in messages_of(state, write) {
                    let published = Published::new(index, message, &self.queued_bytes);
                    fan_out(&listeners, &published, &mut work).await;
                    self.shed_load();
                }
            }
            self.local.lock().next_slot = Some(entry.position.slot + 1);
            entry.batch().map(|batch| self.delivered.send_replace(batch.last_index()));
        }
        tokio::task::consume_budget().await;
    }

    /// Cuts off the subscribers that are furthest behind, until the rest fit in memory.
    fn shed_load(&self) {
        while self.queued_bytes.load(Relaxed) > MAX_QUEUED_BYTES {
            let local = self.local.lock();
            let slowest = local.inboxes.values().max_by_key(|inbox| inbox.weight());
            let Some(slowest) = slowest.filter(|inbox| inbox.weight() > 0) else { return };
            slowest.cut("too many messages are waiting on this node");
        }
    }

    fn cut_all(&self, reason: &str) {
        self.local.lock().inboxes.values().for_each(|inbox| inbox.cut(reason));
    }
}

/// Those that the write carries, or those that announce it as an expiry.
fn messages_of(state: &State, write: &Write) -> Vec<Message> {
    if !write.is_expiry() || !holds_keys(write.address.space) {
        return Message::all_in(write);
    }
    let notifications = Notifications::of(state.in_catalog(&catalog::NOTIFICATIONS).as_ref());
    let holds_it = |&database: &Database| {
        let entry = state.in_catalog(&Location::address(database));
        Location::new(database, entry.as_ref()).space == write.address.space
    };
    // The keys of a database that was flushed still expire, and are no news.
    let database =
        notifications.announces(EventClass::Expired).then(|| Database::all().find(holds_it));
    let announce =
        |database| notifications.messages(database, "expired", write.address.key.as_bytes());
    database.flatten().map(announce).unwrap_or_default()
}

async fn fan_out(listeners: &Listeners, published: &Arc<Published>, work: &mut Work) {
    let channel = &published.message.channel;
    let patterns =
        TopicKind::Pattern.select(listeners).take_while(|_| channel.kind == TopicKind::Channel);
    let topics: Vec<_> = listeners.get_key_value(channel).into_iter().chain(patterns).collect();
    for (topic, inboxes) in topics {
        if topic.kind == TopicKind::Pattern {
            let glob = Glob::new(&topic.name);
            work.add(glob.cost(WORK_PER_STEP + channel.name.len())).await;
            if !glob.matches(&channel.name) {
                continue;
            }
        }
        inboxes.values().for_each(|inbox| inbox.push(topic, published));
        work.add(WORK_PER_STEP * inboxes.len()).await;
    }
}

/// The work since the task last yielded.
#[derive(Default)]
struct Work(usize);

impl Work {
    async fn add(&mut self, work: usize) {
        self.0 += work;
        if self.0 >= WORK_PER_TURN {
            self.0 = 0;
            yield_now().await;
        }
    }
}
