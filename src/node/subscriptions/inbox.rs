//! The messages that wait for one subscriber.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use crate::data::messages::{Message, Topic};
use crate::support::metrics::METRICS;
use crate::types::Index;

/// As Redis's default limit on the output of a subscriber.
const MAX_INBOX_BYTES: usize = 32 << 20;

/// Counts some memory toward a total until it is dropped.
struct Charge(Arc<AtomicUsize>, usize);

impl Charge {
    fn new(total: &Arc<AtomicUsize>, bytes: usize) -> Self {
        total.fetch_add(bytes, Relaxed);
        Self(total.clone(), bytes)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

/// A message, which all its inboxes share.
pub struct Published {
    pub index: Index,
    pub message: Message,
    charge: Charge,
}

impl Published {
    pub fn new(index: Index, message: Message, total: &Arc<AtomicUsize>) -> Arc<Self> {
        let charge = Charge::new(total, size_of::<Self>() + message.length());
        Arc::new(Self { index, message, charge })
    }
}

pub struct Delivery {
    /// The subscription that the message has reached.
    pub topic: Topic,
    pub published: Arc<Published>,
    _charge: Charge,
}

impl Delivery {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.published.charge.1
    }
}

#[derive(Default)]
pub struct Inbox {
    queue: Mutex<Queue>,
    pub filled: Notify,
    pub cut_off: CancellationToken,
}

#[derive(Default)]
struct Queue {
    deliveries: VecDeque<Delivery>,
    weight: usize,
}

impl Inbox {
    pub fn push(&self, topic: &Topic, published: &Arc<Published>) {
        let mut queue = self.queue.lock();
        if self.cut_off.is_cancelled() {
            return;
        }
        let _charge = Charge::new(&published.charge.0, size_of::<Delivery>());
        let delivery = Delivery { topic: topic.clone(), published: published.clone(), _charge };
        queue.weight += delivery.weight();
        queue.deliveries.push_back(delivery);
        let is_over = queue.weight > MAX_INBOX_BYTES;
        drop(queue);
        if is_over { self.cut("it has fallen too far behind") } else { self.filled.notify_one() }
    }

    pub fn pop_if(&self, is_due: impl Fn(&Delivery) -> bool) -> Option<Delivery> {
        let mut queue = self.queue.lock();
        let delivery = queue.deliveries.pop_front_if(|delivery| is_due(delivery))?;
        queue.weight -= delivery.weight();
        if queue.deliveries.is_empty() {
            queue.deliveries.shrink_to(16);
        }
        Some(delivery)
    }

    pub fn weight(&self) -> usize {
        self.queue.lock().weight
    }

    /// The inbox takes nothing more, so its subscriber can never see a message that follows a gap.
    pub fn cut(&self, reason: &str) {
        let mut queue = self.queue.lock();
        if !self.cut_off.is_cancelled() {
            self.cut_off.cancel();
            *queue = Queue::default();
            METRICS.dropped_subscribers.inc();
            warn!("disconnecting a subscriber, since {reason}");
        }
    }
}
