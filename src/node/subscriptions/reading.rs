//! How far delivery has read the log, and the messages in what it reads.

use std::collections::BTreeMap;

use crate::cad::{Stored, Write};
use crate::data::catalog::{CATALOG, Location, NOTIFICATIONS, holds_keys};
use crate::data::events::{EventClass, Notifications};
use crate::data::messages::Message;
use crate::store::State;
use crate::types::{Database, Index, Key};

#[derive(Clone)]
pub struct Reading {
    pub next_slot: u64,
    /// As of the last write that was read. The stored one may be ahead of that, and by a different
    /// amount on each node, which would then announce different expiries.
    catalog: BTreeMap<Key, Stored>,
}

impl Reading {
    /// Starts after all that is applied. Also returns the last index of that.
    pub fn from_end_of(state: &State) -> (Self, Index) {
        let (next_slot, index, catalog) = state.catalog_at_end();
        (Self { next_slot, catalog }, index)
    }

    /// The messages that a write carries, or those that announce it as an expiry. Must be called for
    /// every write, in order.
    pub fn read(&mut self, index: Index, write: &Write) -> Vec<Message> {
        let key = &write.address.key;
        if write.address.space == CATALOG {
            self.catalog.remove(key);
            self.catalog.extend(write.outcome(index).map(|stored| (key.clone(), stored)));
        }
        if !write.is_expiry() || !holds_keys(write.address.space) {
            return Message::all_in(write);
        }
        let notifications = Notifications::of(self.catalog.get(&NOTIFICATIONS.key));
        if !notifications.announces(EventClass::Expired) {
            return Vec::new();
        }
        let holds_it = |&database: &Database| {
            let entry = self.catalog.get(&Location::address(database).key);
            Location::new(database, entry).space == write.address.space
        };
        // The keys of a database that was flushed still expire, and are no news.
        let database = Database::all().find(holds_it);
        database.map(|it| notifications.messages(it, "expired", key.as_bytes())).unwrap_or_default()
    }
}
