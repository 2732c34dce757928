//! This node's subscribers, and the delivery of [published messages](crate::data::messages) to them.
//!
//! Like a watch, delivery reads the durable part of the node's own log, so it goes on through a change
//! of leader without a gap. A subscriber that would miss a message is cut off instead.
//!
//! A subscription starts at an index. The leader names its last one, and answers once that is durable.
//! So a subscriber gets no message that was published before it subscribed, and a read that it makes
//! afterwards shows every write whose message it will not get.
//!
//! | Module | Job |
//! |---|---|
//! | [`subscriber`] | one connection's subscriptions |
//! | [`delivery`], [`reading`] | read the log, and fill the inboxes |
//! | [`reports`], [`tally`] | tell the leader how many subscribers each topic has |
//! | [`inbox`] | the messages that wait for one subscriber |

pub(super) mod delivery;
mod inbox;
mod reading;
pub(super) mod reports;
mod subscriber;
mod tally;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use imbl::OrdMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use self::inbox::Inbox;
use self::reading::Reading;
pub use self::subscriber::{Change, Direction, Received, SubscribeError, Subscriber};
pub use self::tally::Report;
use self::tally::Tally;
use crate::data::messages::{Audience, Topic};
use crate::types::Index;

/// The inboxes of each topic, by their numbers. A copy takes no time, so delivery holds no lock.
type Listeners = OrdMap<Topic, OrdMap<u64, Arc<Inbox>>>;

#[derive(Default)]
pub struct Subscriptions {
    local: Mutex<Local>,
    /// Used while this node leads.
    tally: Mutex<Tally>,
    /// Every message up to here is in its inboxes.
    delivered: watch::Sender<Index>,
    /// The memory of the messages in all the inboxes.
    queued_bytes: Arc<AtomicUsize>,
    first_subscription: Notify,
}

#[derive(Default)]
struct Local {
    listeners: Listeners,
    /// How many of each topic's listeners are unsubscribing. The leader no longer counts them.
    leaving: BTreeMap<Topic, usize>,
    inboxes: BTreeMap<u64, Arc<Inbox>>,
    last_inbox: u64,
    /// Roughly the memory that the subscriptions take.
    weight: usize,
    /// `None` while nobody subscribes.
    reading: Option<Reading>,
    reporting: reports::Progress,
}

impl Local {
    fn end_leaving(&mut self, topic: &Topic) {
        if let Some(others @ 1..) = self.leaving.remove(topic).map(|count| count - 1) {
            self.leaving.insert(topic.clone(), others);
        }
    }
}

impl Subscriptions {
    pub fn audience(&self) -> Audience {
        self.tally.lock().audience()
    }
}
