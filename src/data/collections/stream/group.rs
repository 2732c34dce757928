//! A consumer group: how far it has read, its consumers, and what they have not acknowledged.
//!
//! An entry that was delivered and not acknowledged is *pending*. The group has a tree of the pending
//! entries by id, and each consumer has a tree of the ids that are its own.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Extent, Id, put_record, ranks_of, record, records, remove_key};
use crate::data::collections::{Pager, Tree, Walk};
use crate::data::{Abort, Miss};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Group {
    pub last_delivered_id: Id,
    /// How many entries the stream ever had up to that id, if that is known.
    pub entries_read: Option<u64>,
    pending: Tree,
    consumers: Tree,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Consumer {
    pub seen_at_millis: u64,
    pending: Tree,
}

/// What is known of a pending entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivery {
    pub consumer: Bytes,
    pub at_millis: u64,
    pub count: u64,
}

impl Consumer {
    pub fn pending_count(&self) -> u64 {
        self.pending.len()
    }
}

impl Group {
    pub fn new(last_delivered_id: Id, entries_read: Option<u64>) -> Self {
        Self { last_delivered_id, entries_read, ..Self::default() }
    }

    pub(super) fn trees(&self, pager: &mut Pager) -> Result<Vec<Tree>, Miss> {
        let of_consumers = self.consumers(pager)?.into_iter().map(|(_, it)| it.pending);
        Ok(of_consumers.chain([self.pending.clone(), self.consumers.clone()]).collect())
    }

    /// Moves on to the next entry of the stream.
    pub fn advance(&mut self, extent: &Extent, id: Id) {
        self.entries_read = match self.entries_read {
            Some(read) if !extent.has_gap_from(id) => Some(read + 1),
            _ => extent.added_up_to(id),
        };
        self.last_delivered_id = id;
    }

    /// How many entries the group has yet to read, if that can be told without counting them.
    pub fn lag(&self, extent: &Extent) -> Option<i64> {
        let (id, added) = (self.last_delivered_id, extent.history.entries_added);
        let counted = self.entries_read.filter(|_| added > 0 && !extent.has_gap_from(id));
        Some((added as i64).wrapping_sub(counted.or(extent.added_up_to(id))? as i64))
    }

    pub fn consumer_count(&self) -> u64 {
        self.consumers.len()
    }

    pub fn consumers(&self, pager: &mut Pager) -> Result<Vec<(Bytes, Consumer)>, Miss> {
        records(&self.consumers, pager, Walk::ALL)
    }

    pub fn consumer_at(
        &self,
        pager: &mut Pager,
        rank: u64,
    ) -> Result<Option<(Bytes, Consumer)>, Miss> {
        Ok(records(&self.consumers, pager, Walk::over(rank..rank.saturating_add(1)))?.pop())
    }

    pub fn consumer(&self, pager: &mut Pager, name: &[u8]) -> Result<Option<Consumer>, Miss> {
        record(&self.consumers, pager, name)
    }

    /// Notes that a consumer was seen, and creates it if it is new.
    pub fn see(&mut self, pager: &mut Pager, name: &[u8], now_millis: u64) -> Result<(), Miss> {
        self.edit_consumer(pager, name, |consumer, _| {
            consumer.seen_at_millis = now_millis;
            Ok(())
        })
    }

    /// Returns how many entries the consumer had pending. They are forgotten with it.
    pub fn remove_consumer(&mut self, pager: &mut Pager, name: &[u8]) -> Result<u64, Miss> {
        let Some(Consumer { pending, .. }) = self.consumer(pager, name)? else { return Ok(0) };
        for key in pending.collect(pager, Walk::ALL, |item| item.key)? {
            remove_key(&mut self.pending, pager, &key)?;
        }
        pending.for_each_part(pager, &mut |pager, part| pager.delete(part))?;
        remove_key(&mut self.consumers, pager, name).map(|_| pending.len())
    }

    fn edit_consumer(
        &mut self,
        pager: &mut Pager,
        name: &[u8],
        edit: impl FnOnce(&mut Consumer, &mut Pager) -> Result<(), Miss>,
    ) -> Result<(), Miss> {
        let mut consumer = self.consumer(pager, name)?.unwrap_or_default();
        edit(&mut consumer, pager)?;
        put_record(&mut self.consumers, pager, name, &consumer)
    }

    pub fn pending_count(&self) -> u64 {
        self.pending.len()
    }

    /// The pending entry at a rank.
    pub fn pending_id(&self, pager: &mut Pager, rank: u64) -> Result<Option<Id>, Miss> {
        Ok(self.pending.get(pager, rank)?.map(|item| Id::from_key(&item.key)))
    }

    /// The first `count` pending entries from `first` to `last`, of one consumer or of all.
    pub fn pending(
        &self,
        pager: &mut Pager,
        consumer: Option<&Consumer>,
        (first, last): (Id, Id),
        count: u64,
    ) -> Result<Vec<(Id, Delivery)>, Miss> {
        let tree = consumer.map_or(&self.pending, |consumer| &consumer.pending);
        let ranks = ranks_of(tree, pager, first, last)?;
        let walk = Walk::over(ranks.start..ranks.end.min(ranks.start.saturating_add(count)));
        if consumer.is_none() {
            let deliveries = records(tree, pager, walk)?.into_iter();
            return Ok(deliveries.map(|(key, delivery)| (Id::from_key(&key), delivery)).collect());
        }
        let ids = tree.collect(pager, walk, |item| Id::from_key(&item.key))?;
        pager.view.hold(ids.len() * 256)?;
        let with_delivery = |id| Ok((id, self.delivery(pager, id)?.ok_or(Abort::Damaged)?));
        ids.into_iter().map(with_delivery).collect()
    }

    pub fn delivery(&self, pager: &mut Pager, id: Id) -> Result<Option<Delivery>, Miss> {
        record(&self.pending, pager, &id.key())
    }

    /// Makes an entry pending for `delivery`'s consumer, and for no other.
    pub fn deliver(&mut self, pager: &mut Pager, id: Id, delivery: &Delivery) -> Result<(), Miss> {
        let owner = self.delivery(pager, id)?.map(|earlier| earlier.consumer);
        if owner.as_ref() != Some(&delivery.consumer) {
            owner.map(|owner| self.disown(pager, &owner, id)).transpose()?;
            self.edit_consumer(pager, &delivery.consumer, |consumer, pager| {
                put_record(&mut consumer.pending, pager, &id.key(), &())
            })?;
        }
        put_record(&mut self.pending, pager, &id.key(), delivery)
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, pager: &mut Pager, id: Id) -> Result<bool, Miss> {
        let Some(delivery) = self.delivery(pager, id)? else { return Ok(false) };
        self.disown(pager, &delivery.consumer, id)?;
        remove_key(&mut self.pending, pager, &id.key())
    }

    fn disown(&mut self, pager: &mut Pager, name: &[u8], id: Id) -> Result<(), Miss> {
        self.edit_consumer(pager, name, |consumer, pager| {
            remove_key(&mut consumer.pending, pager, &id.key()).map(drop)
        })
    }
}
