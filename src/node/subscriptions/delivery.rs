//! Reads the log on behalf of all this node's subscribers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::yield_now;

use super::inbox::Published;
use super::reading::Reading;
use super::{Listeners, Subscriptions};
use crate::cad::Wait;
use crate::data::glob::Glob;
use crate::data::messages::TopicKind;
use crate::node::watch::Gone;
use crate::node::{Node, clock};
use crate::store::Entry;

/// For the messages in all inboxes together.
const MAX_QUEUED_BYTES: usize = 256 << 20;
/// After this long without a leader, subscribers are better off trying another node.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
/// Clients share this thread, so it yields after about this many comparisons of bytes.
const WORK_PER_TURN: usize = 200_000;
/// What a delivery, or a look at a pattern, costs in those units.
const WORK_PER_STEP: usize = 50;

pub async fn run(node: Arc<Node>) {
    let (subscriptions, mut led_at) = (&node.subscriptions, clock::now());
    loop {
        let Some(reading) = subscriptions.reading() else {
            subscriptions.first_subscription.notified().await;
            led_at = clock::now();
            continue;
        };
        let settling = node.replica.progress(Wait::Settled);
        match node.durable_entries(reading.next_slot).await {
            Ok(entries) if entries.is_empty() => {
                settling.await;
                let (now, leader) = node.replica.update(|replica, now| (now, replica.leader(now)));
                led_at = leader.map_or(led_at, |_| now);
                if now.since(led_at) >= LONGEST_SILENCE {
                    subscriptions.cut_all("this node has no leader");
                }
            }
            Ok(entries) => subscriptions.deliver(reading, &entries).await,
            Err(Gone) => {
                subscriptions.cut_all("this node has skipped a part of the log");
                // Whoever subscribes from now on starts after the gap.
                let (reading, _) = Reading::from_end_of(&node.state);
                subscriptions.local.lock().reading = Some(reading);
                settling.await;
            }
        }
    }
}

impl Subscriptions {
    /// `None` while nobody subscribes, so that a node without subscribers pays nothing.
    fn reading(&self) -> Option<Reading> {
        let local = &mut *self.local.lock();
        local.reading.take_if(|_| local.listeners.is_empty());
        local.reading.clone()
    }

    async fn deliver(&self, mut reading: Reading, entries: &[Entry]) {
        let (listeners, mut work) = (self.local.lock().listeners.clone(), Work::default());
        for entry in entries {
            for (index, write) in entry.batch().iter().flat_map(|batch| batch.iter()) {
                for message in reading.read(index, write) {
                    let published = Published::new(index, message, &self.queued_bytes);
                    fan_out(&listeners, &published, &mut work).await;
                    self.shed_load();
                }
            }
            reading.next_slot = entry.position.slot + 1;
            entry.batch().map(|batch| self.delivered.send_replace(batch.last_index()));
        }
        self.local.lock().reading = Some(reading);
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

async fn fan_out(listeners: &Listeners, published: &Arc<Published>, work: &mut Work) {
    let channel = &published.message.channel;
    let patterns =
        TopicKind::Pattern.select(listeners).take_while(|_| channel.kind == TopicKind::Channel);
    let topics: Vec<_> = listeners.get_key_value(channel).into_iter().chain(patterns).collect();
    for (topic, inboxes) in topics {
        if topic.kind == TopicKind::Pattern {
            let glob = Glob::new(&topic.name);
            work.add(WORK_PER_STEP + glob.parsing_cost() + glob.cost(channel.name.len())).await;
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
